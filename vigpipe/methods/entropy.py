"""Minimal log-intensity entropy (Lopez-Fuentes, Oliver and Massanet 2015, after Rohlfing).

Fall-off smears the peaks of a photo's histogram. The rising gain g = 1 + a r² + b r⁴ + c r⁶ that
sharpens them most is taken to undo it, around the photo's centre of brightness.

Fails where a scene has no large even surfaces, or its light is far to one side.

Departures from Lopez-Fuentes et al.:
- In eq. 2 the second weight is 1 − (k − i), and eq. 3 has a minus sign.
- A gain is tested for g′ > 0 directly. Of the printed conditions, C9 swaps its roots and C5 misses
  a = b = 0, c > 0.
- The gain in the farthest corner is kept under 64, which is 6 stops.
- The histogram runs on past white, since clipping would lower the entropy.
- The paper leaves some numbers open. Here there are 256 bins up to white, smoothed by one bin, the
  blur is a quarter of each side, and the step halves when no move helps.
- The entropy is taken over 8,000 sampled pixels, and climbing stops after 60 moves.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeAlias

import numpy as np
from numba import njit
from scipy.ndimage import gaussian_filter

from vigpipe.methods import Statistics
from vigpipe.methods.curves import MOST_CORNER_STOPS, deliver
from vigpipe.methods.scene import cell_means, luminance, relative_light
from vigpipe.optics.arrays import Floats, Integers
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry, Grid
from vigpipe.optics.thumbnail import Thumbnail

Gain: TypeAlias = tuple[float, float, float]
"""The factors of r², r⁴ and r⁶, with r = 1 in the farthest corner."""

WHITE = 255
BINS_TO_WHITE = 256
MOST_GAIN = 2**MOST_CORNER_STOPS
BIN_COUNT = 464
"""Room for white at `MOST_GAIN`: clipping would pile values into one bin and pass for order."""
SMOOTHING_BINS = 1.0
FIRST_STEP = 8.0
LAST_STEP = 1 / 256
MOST_MOVES = 60
"""Later moves only creep along a valley."""
SAMPLES_PER_IMAGE = 8_000
SAMPLES_PER_GROUP = 100_000
LOW_PASS_CELLS = 32
LOW_PASS_SHARE = 0.25
"""The standard deviation of the blur before the centre of mass, as a share of each side."""

_SMOOTHING = np.exp(-0.5 * (np.arange(-3, 4) / SMOOTHING_BINS) ** 2)


def measure(thumbnail: Thumbnail) -> Statistics:
    """A random sample of the pixels' luminance, and the centre of mass (eq. 5)."""
    brightness, usable = luminance(relative_light(thumbnail)), thumbnail.usable
    lit = np.flatnonzero(usable & (brightness > 0))
    picks = np.random.default_rng(0).choice(lit, min(len(lit), SAMPLES_PER_IMAGE), replace=False)
    rows, columns = np.unravel_index(picks, usable.shape)
    grid = Grid.of_pixels(usable.shape)
    return {
        "luminance": WHITE * brightness[rows, columns],
        "position": np.array([grid.columns[columns], grid.rows[rows]], np.float16),
        "centre": _centre_of_mass(brightness, thumbnail),
    }


def fit(
    statistics: Sequence[Statistics], *, aspect: float, model: str, fixed_centre: bool = False
) -> Radial:
    """Algorithm 1, on the mean of the images' entropies. `fixed_centre` is Rohlfing's method."""
    corners = Grid.of_corners(aspect)
    half_sides = np.array([corners.x.max(), corners.y.max()])
    centre = np.mean([image["centre"] for image in statistics], axis=0) * half_sides
    geometry = Geometry() if fixed_centre else Geometry(*centre.tolist())
    farthest = float(geometry.radius(corners.x, corners.y).max())

    share = SAMPLES_PER_GROUP // len(statistics)
    samples = [image["luminance"][:share] for image in statistics]
    ends = np.cumsum([len(sample) for sample in samples])
    levels = np.concatenate(samples)
    x, y = np.hstack([image["position"][:, :share] for image in statistics]) * half_sides[:, None]
    squared = (geometry.radius(x, y) / farthest) ** 2
    lifts = (levels * squared ** np.arange(1, 4)[:, None]).astype(np.float32)

    gain = climb(lambda gain: log_entropy(levels + np.array(gain, np.float32) @ lifts, ends))
    series = np.zeros(6)
    series[1::2] = gain / farthest ** np.array([2, 4, 6])
    falloff = Radial("gain-series", tuple(series.tolist()), geometry)
    return deliver(falloff, aspect=aspect, model=model)


def log_entropy(levels: Floats, ends: Integers) -> float:
    """H = −Σ p log p of the soft, smoothed histogram of log(1 + L) (eqs. 2 and 3).

    `ends` says where each image's levels end. The result is the images' mean.
    """
    position = np.log(1 + levels) * np.float32((BINS_TO_WHITE - 1) / np.log(1 + WHITE))
    return _mean_entropy(position, ends, _SMOOTHING)


@njit(cache=True, nogil=True)
def _mean_entropy(position: Floats, ends: Integers, kernel: Floats) -> float:
    entropy, start = 0.0, 0
    for end in ends:
        counts, smooth = np.zeros(BIN_COUNT), np.zeros(BIN_COUNT + len(kernel))
        for place in position[start:end]:
            below = min(int(place), BIN_COUNT - 2)
            counts[below] += 1 - (place - below)
            counts[below + 1] += place - below
        for shift, weight in enumerate(kernel / (kernel.sum() * (end - start))):
            shifted = smooth[shift:]
            for index in range(BIN_COUNT):
                shifted[index] += weight * counts[index]
        for share in smooth:
            if share > 0:
                entropy -= share * np.log(share)
        start = end
    return entropy / len(ends)


def rises(gain: Gain) -> bool:
    """Whether g′ > 0 for 0 < r < 1, which is a + 2 b q + 3 c q² > 0 for 0 < q < 1.

    This is what the nine conditions of eq. 4 spell out, without their misprints.

    >>> rises((0, 0, 1)), rises((0, 0, -5)), rises((3, 0, -1))
    (True, False, True)
    """
    second, fourth, sixth = gain
    if not any(gain) or second < 0 or second + 2 * fourth + 3 * sixth < 0:
        return False
    dips_inside = sixth > 0 and 0 < -fourth < 3 * sixth
    return not dips_inside or fourth**2 < 3 * second * sixth


def climb(cost: Callable[[Gain], float]) -> Gain:
    """Step each factor up and down. Take the best move and start over, or else halve the step."""
    cost = cache(cost)
    best: Gain = (0.0, 0.0, 0.0)
    step, moves = FIRST_STEP, 0
    while step > LAST_STEP and moves < MOST_MOVES:
        nearby = (best + step * np.vstack([np.eye(3), -np.eye(3)])).tolist()
        allowed = [gain for gain in map(tuple, nearby) if rises(gain) and 1 + sum(gain) < MOST_GAIN]
        winner = min([best, *allowed], key=cost)
        if winner == best:
            step /= 2
        else:
            best, step, moves = winner, FIRST_STEP, moves + 1
    return best


def _centre_of_mass(brightness: Floats, thumbnail: Thumbnail) -> Floats:
    """(x, y) of the blurred picture, as fractions of the frame from -1 to 1."""
    cells, _ = cell_means(brightness, thumbnail.valid, (LOW_PASS_CELLS, LOW_PASS_CELLS))
    blurred = gaussian_filter(cells, LOW_PASS_SHARE * LOW_PASS_CELLS)
    grid = Grid.of_pixels(cells.shape)
    moments = [blurred.sum(axis=0) @ grid.columns, blurred.sum(axis=1) @ grid.rows]
    return np.array(moments) / blurred.sum()
