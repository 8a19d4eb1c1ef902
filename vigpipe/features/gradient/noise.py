"""How far to trust each pair of cells, by a small network (`scripts/fit_noise_model.py`)."""

import json
from dataclasses import dataclass
from importlib.resources import files

import numpy as np
from numba import njit

from vigpipe.features.gradient.cells import Cells
from vigpipe.features.gradient.pairs import Layout, layout_of, pair_features
from vigpipe.features.gradient.slopes import gradient, typical_slopes
from vigpipe.optics.arrays import Floats, Integers

_FITTED = json.loads(files(__package__).joinpath("noise.json").read_text())
_LAYERS = [[np.array(part, np.float32) for part in layer] for layer in _FITTED["layers"]]
_PAIRS_IN_CACHE = 2048

LIGHTING_STOPS = np.array(_FITTED["lighting_stops"])
"""How much of each of `optics.trends` a scene's own lighting holds, however smooth the scene."""


@dataclass(frozen=True, eq=False)
class Pairs:
    """One image's evidence, in float32, for the pairs of its `Layout`."""

    layout: Layout
    stops: Floats
    """The cells' darkness."""
    difference: Floats
    """How much darker the second cell is than the first, in stops."""
    slopes: Floats
    """The image's `typical_slopes`."""
    trust: Floats
    """The pair's weight if all agrees with the fit, per stop². Zero if it cannot be used."""
    strictness: Floats
    """(misfit, pair): 1 over the misfit that halves its weight, in its difference or a slope."""

    def weights(self, loss: Floats) -> Floats:
        """For a step of robust, reweighted least squares, around a loss at the cells."""
        loss, doubt = loss.astype(np.float32, copy=False), np.ones_like(self.trust)
        runs = np.array([(down, across, run.start) for down, across, run in self.layout.runs])
        _weigh(doubt, self.strictness, self.stops - loss, (self.slopes - gradient(loss)) / 2, runs)
        return self.trust / doubt


def weigh_pairs(cells: Cells) -> Pairs:
    layout, stops = layout_of(cells.brightness.shape), cells.stops
    slopes = typical_slopes(stops)
    features = pair_features(cells, slopes)
    starts = range(0, features.shape[1], _PAIRS_IN_CACHE)
    logs = np.hstack([_network(features[:, at : at + _PAIRS_IN_CACHE]) for at in starts])
    trust = np.exp(logs[0]) * layout.both(cells.usable)
    return Pairs(layout, stops, layout.differences(stops), slopes, trust, np.exp(-logs[1:]))


def _network(values: Floats) -> Floats:
    """From features to the logarithms of trust and of the tolerated misfits."""
    for depth, (weights, bias) in enumerate(_LAYERS):
        values = weights @ (np.maximum(values, 0, out=values) if depth else values)
        values += bias[:, None]
    return np.clip(values, -15, 12)


@njit(cache=True, nogil=True, error_model="numpy")
def _add_doubt(
    doubt: Floats, strictness: Floats, plane: Floats, first_share: float, down: int, across: int
) -> None:
    """For pairs at one offset. A misfit is the second cell's value and a share of the first's."""
    rows, columns = plane.shape[0] - down, plane.shape[1] - across
    share = np.float32(first_share)
    for y in range(rows):
        # Plain runs of values, so that the loop is compiled to vector instructions.
        total, scale = doubt[y * columns :], strictness[y * columns :]
        first, second = plane[y], plane[y + down, across:]
        for x in range(columns):
            misfit = (second[x] + share * first[x]) * scale[x]
            total[x] += misfit * misfit


@njit(cache=True, nogil=True)
def _weigh(
    doubt: Floats, strictness: Floats, misfit: Floats, half_slopes: Floats, runs: Integers
) -> None:
    for down, across, start in runs:
        crosswise = int(down > 0)
        _add_doubt(doubt[start:], strictness[0, start:], misfit, -1, down, across)
        for index, (width, axis) in enumerate(((0, crosswise), (1, crosswise), (1, 1 - crosswise))):
            plane = half_slopes[width, axis]
            _add_doubt(doubt[start:], strictness[1 + index, start:], plane, 1, down, across)
