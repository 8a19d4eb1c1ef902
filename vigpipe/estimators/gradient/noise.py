"""How far to trust each pair of cells, by a small network (`scripts/fit_noise_model.py`)."""

import json
from dataclasses import dataclass
from importlib.resources import files

import numpy as np
from numba import njit

from vigpipe.estimators.gradient.cells import Cells
from vigpipe.estimators.gradient.pairs import Layout, layout_of, pair_features
from vigpipe.estimators.gradient.slopes import gradient, typical_slopes
from vigpipe.optics.arrays import Floats

_FITTED = json.loads(files(__package__).joinpath("noise.json").read_text())
_LAYERS = [[np.array(part, np.float32) for part in layer] for layer in _FITTED["layers"]]

LIGHTING_STOPS = np.array(_FITTED["lighting_stops"])
"""How much of each of `optics.trends` a scene's own lighting holds, however smooth the scene."""


@dataclass(frozen=True, eq=False)
class Pairs:
    """One image's evidence, in float32, for the pairs of its `Layout`."""

    layout: Layout
    difference: Floats
    """How much darker the second cell is than the first, in stops."""
    slopes: Floats
    """The image's `typical_slopes`."""
    trust: Floats
    """The pair's weight if all agrees with the fit, per stop². Zero if it cannot be used."""
    tolerances: Floats
    """(misfit, pair): the misfit that halves its weight, of its difference and of each slope."""

    def weights(self, loss: Floats) -> Floats:
        """For a step of robust, reweighted least squares, around a loss at the cells."""
        loss, weights = loss.astype(np.float32, copy=False), np.empty_like(self.trust)
        slopes = self.slopes - gradient(loss)
        for down, across, run in self.layout.runs:
            _weigh(self.difference, loss, slopes, self.tolerances, down, across, run.start, weights)
        return weights * self.trust


def weigh_pairs(cells: Cells) -> Pairs:
    layout, stops = layout_of(cells.brightness.shape), cells.stops
    slopes = typical_slopes(stops)
    values = pair_features(cells, slopes)
    for depth, (weights, bias) in enumerate(_LAYERS):
        values = weights @ (np.maximum(values, 0, out=values) if depth else values)
        values += bias[:, None]
    values = np.exp(np.clip(values, -15, 12))
    trust = values[0] * layout.both(cells.usable)
    return Pairs(layout, layout.differences(stops), slopes, trust, values[1:])


@njit(cache=True, nogil=True, error_model="numpy")
def _weigh(
    difference: Floats,
    loss: Floats,
    slopes: Floats,
    tolerances: Floats,
    down: int,
    across: int,
    pair: int,
    out: Floats,
) -> None:
    crosswise = int(down > 0)
    around = slopes[0, crosswise], slopes[1, crosswise], slopes[1, 1 - crosswise]
    for y in range(loss.shape[0] - down):
        for x in range(loss.shape[1] - across):
            y2, x2 = y + down, x + across
            doubt = 1 + ((difference[pair] - loss[y2, x2] + loss[y, x]) / tolerances[0, pair]) ** 2
            for index in range(len(around)):
                slope = (around[index][y, x] + around[index][y2, x2]) / 2
                doubt += (slope / tolerances[1 + index, pair]) ** 2
            out[pair] = 1 / doubt
            pair += 1
