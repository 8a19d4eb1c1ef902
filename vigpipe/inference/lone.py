"""The error bars of one scene, which has no others to check them against.

`scripts/calibrate_lone.py` measures them on photos that the noise model never saw.
"""

import json
from importlib.resources import files

from vigpipe.inference.likelihood import Likelihood, Variances

VARIANCE = json.loads(files(__package__).joinpath("lone.json").read_text())["variance"]
"""The variance of a lone image's true error, over what the noise model predicts."""


def calibrated(likelihood: Likelihood) -> Likelihood:
    return likelihood.inflated(Variances(VARIANCE, VARIANCE, VARIANCE))
