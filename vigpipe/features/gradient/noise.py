"""How far to trust each pair of cells, by a small network (`scripts/fit_noise_model.py`)."""

import json
from dataclasses import dataclass
from importlib.resources import files

import numpy as np

from vigpipe.features.gradient.cells import Cells
from vigpipe.features.gradient.pairs import Layout, layout_of, pair_features
from vigpipe.features.gradient.slopes import gradient, typical_slopes
from vigpipe.optics.arrays import Floats, Integers
from vigpipe.optics.compiling import kernel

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
        half_slopes = ((self.slopes - gradient(loss)) / 2).reshape(4, *loss.shape)
        _weigh(doubt, self.strictness, np.concatenate([[self.stops - loss], half_slopes]), runs)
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


@kernel
def _weigh(doubt: Floats, strictness: Floats, planes: Floats, runs: Integers) -> None:
    """Adds each pair's squared misfits. `planes` are the misfit, and half of each slope's."""
    for run in range(len(runs)):
        down, across, start = runs[run, 0], runs[run, 1], runs[run, 2]
        rows, columns = planes.shape[1] - down, planes.shape[2] - across
        crosswise = int(down > 0)
        for kind in range(4):
            # The difference; then the mean slope crosswise, near and wide, and wide lengthwise.
            plane = (0, 1 + crosswise, 3 + crosswise, 4 - crosswise)[kind]
            sign = np.float32(1 if kind else -1)
            for y in range(rows):
                at, offset = np.uint64(start + y * columns), np.uint64(across)
                for x in range(np.uint64(columns)):  # unsigned, so that it is vectorised
                    both = planes[plane, y + down, x + offset] + sign * planes[plane, y, x]
                    misfit = both * strictness[kind, at + x]
                    doubt[at + x] += misfit * misfit
