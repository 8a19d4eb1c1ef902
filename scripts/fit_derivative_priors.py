"""Fit the generalised Laplacian priors of the method `derivative`, on any folder of photos.

    python scripts/fit_derivative_priors.py PHOTOS

Each photo is measured as composed and transposed, so that the priors suit frames in any sensor
orientation. The fit is by maximum likelihood, with the mean held at zero.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.stats import gennorm

from vigpipe.errors import NoEstimateError
from vigpipe.methods import Statistics, derivative
from vigpipe.methods.derivative_blocks import (
    block_derivatives,
    complete_blocks,
    derivative_names,
)
from vigpipe.optics.thumbnail import make_thumbnail
from vigpipe.optics.transfer import Encoding

TARGET = Path(derivative.__file__).with_name(derivative.PRIORS_FILE)
BLOCK_COUNT = 20_000
"""Of each type and step, as in the paper."""


def measure_photos(folder: Path) -> list[Statistics]:
    measured = []
    for path in sorted(folder.iterdir()):
        with Image.open(path) as photo:
            thumbnail = make_thumbnail(np.asarray(photo.convert("RGB")), Encoding("srgb"))
        try:
            cells = derivative.measure(thumbnail)
        except NoEstimateError as error:
            print(f"left out {path.name}: {error}")
        else:
            measured += [cells, {name: plane.T for name, plane in cells.items()}]
    return measured


def fit_priors(measured: list[Statistics]) -> dict[str, dict[str, float]]:
    derivatives = block_derivatives(np.array([cells["log_luminance"] for cells in measured]))
    complete = complete_blocks(np.array([cells["usable"] for cells in measured]))
    rng, priors = np.random.default_rng(0), {}
    for name, means, known in zip(derivative_names(), derivatives, complete, strict=True):
        sample = rng.permutation(means[known])[:BLOCK_COUNT]
        exponent, _, scale = gennorm.fit(sample, 0.7, floc=0, scale=np.median(np.abs(sample)))
        priors[name] = {"scale": float(f"{scale:.3g}"), "exponent": round(float(exponent), 2)}
    return priors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("photos", type=Path)
    priors = fit_priors(measure_photos(parser.parse_args().photos))
    TARGET.write_text(json.dumps(priors, indent=1) + "\n")
    print(f"wrote {len(priors)} priors to {TARGET}")


if __name__ == "__main__":
    main()
