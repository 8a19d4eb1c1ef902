"""How far to trust each pair of cells, by a small network (`scripts/fit_noise_model.py`)."""

import json
from dataclasses import dataclass
from importlib.resources import files

import numpy as np

from vigpipe.estimators.gradient.cells import Cells
from vigpipe.estimators.gradient.pairs import Layout, layout_of, pair_features
from vigpipe.optics.arrays import Floats

_FITTED = json.loads(files(__package__).joinpath("noise.json").read_text())
_LAYERS = [[np.array(part, np.float32) for part in layer] for layer in _FITTED["layers"]]

LIGHTING_STOPS = np.array(_FITTED["lighting_stops"])
"""How much of each of `optics.trends` a scene's own lighting holds, however smooth the scene."""


@dataclass(frozen=True, eq=False)
class Pairs:
    """One image's evidence: a float32 value for each pair of its `Layout`."""

    layout: Layout
    difference: Floats
    """How much darker the second cell is than the first, in stops."""
    trust: Floats
    """The pair's weight if it agrees with the fit, per stop². Zero if it cannot be used."""
    tolerance: Floats
    """The misfit, in stops, that halves its weight."""

    def weights(self, misfit: Floats) -> Floats:
        """For a step of reweighted least squares under a Cauchy loss."""
        return self.trust / (1 + (misfit / self.tolerance) ** 2)


def weigh_pairs(cells: Cells) -> Pairs:
    layout, values = layout_of(cells.brightness.shape), pair_features(cells)
    for depth, (weights, bias) in enumerate(_LAYERS):
        values = weights @ (np.maximum(values, 0, out=values) if depth else values)
        values += bias[:, None]
    trust, tolerance = np.exp(np.clip(values, -15, 12))
    return Pairs(
        layout, layout.differences(cells.stops), trust * layout.both(cells.usable), tolerance
    )
