"""Notice a group whose images fall into two kinds, as when two channels share a folder unnamed.

Each image gives its own bowl and tilt. The images are cut in two where that leaves the least
variance (Otsu 1979), and the halves are two kinds only if the gap dwarfs their spread.
"""

from dataclasses import replace
from itertools import compress

import numpy as np

from vigpipe.checks.finding import Finding
from vigpipe.features.gradient.noise import Pairs
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.sample import Sample
from vigpipe.optics.arrays import Floats, Mask
from vigpipe.optics.geometry import Grid
from vigpipe.runtime.parallel import parallel_map

FEWEST_SCENES, LEAST_SHARE = 4, 0.15
"""In each kind. Fewer are outliers, which the check of every image deals with."""
LEAST_SEPARATION = 5.0
"""Standard deviations between the kinds. Halves of a normal spread lie 2.7 apart, and of an even
drift 3.5."""
LEAST_GAP_STOPS = 0.2
"""In the corners. Under this, one curve for both errs by no more than an estimate does."""
LACKING_SHARE = 0.3
"""A smaller share with almost no fall-off was corrected or cropped, and is left out one by one."""
_REMEDY = "Name each kind's `band` with --metadata, or with `grouping.pattern` in a config."


def find(sample: Sample, finding: Finding, recipe: Recipe) -> tuple[Sample, Finding]:
    """The sample to fit on: the weaker of two kinds, or both if only their tilt differs."""
    if len(sample.usable) < 2 * FEWEST_SCENES or sample.shares.sum() < 2 * FEWEST_SCENES:
        return sample, finding
    trends = np.array(parallel_map(lambda pairs: _trends(pairs, sample.aspect), sample.pairs()))
    # Outdoors a tilt tells nothing, since it turns with the camera's heading.
    is_outdoors = sample.tagged_camera or sample.is_picture
    second = _second_kind(trends[:, :1] if is_outdoors else trends, sample.shares)
    if second is None:
        return sample, finding
    bowls = [float(np.median(trends[kind, 0])) for kind in (second, ~second)]
    weaker, (weak, strong) = second if bowls[0] < bowls[1] else ~second, sorted(bowls)
    if weak < strong / 3 and weaker.mean() < LACKING_SHARE:
        return sample, finding
    if strong - weak < LEAST_GAP_STOPS:
        remark = (
            f"The images are of two kinds, lit from different sides, and get one curve. {_REMEDY}"
        )
        return sample, replace(finding, warnings=(remark,))
    losses = f"{weak:.1f} and {strong:.1f} stops in the corners"
    if _dark_level_explains(sample, weaker, weak, strong):
        remark = (
            f"Dim and bright images show {losses}. A dark level does that, so they were taken for "
            "one light path. If they are two channels, name them with --metadata."
        )
        return sample, replace(finding, warnings=(remark,))
    reason = "its group's images are of two kinds, and all get the weaker curve"
    remark = f"The images are of two kinds, with {losses}, and all get the weaker curve. {_REMEDY}"
    weaker_only = _without(sample, set(compress(sample.usable, ~weaker)))
    return weaker_only, replace(finding, reason=reason, warnings=(remark,))


def _dark_level_explains(sample: Sample, weaker: Mask, weak: float, strong: float) -> bool:
    """Whether one fall-off, over a dark level d that nobody stated, could look like both.

    Of a brightness L, it takes the share (1 − V)(1 − d / L), so less in dim frames. The two kinds
    give d, which must lie under the dim frames' darkest parts.
    """
    if sample.black_level_known or sample.is_picture:
        return False
    images = list(sample.usable.values())
    dim, bright = (
        np.concatenate([cells.brightness[cells.usable] for cells in compress(images, kind)])
        for kind in (weaker, ~weaker)
    )
    ratio = max(1 - 2**-weak, 0) / max(1 - 2**-strong, 1e-6)
    dim_level, bright_level = np.median(dim), np.median(bright)
    if dim_level >= bright_level or ratio >= 1:
        return False
    dark = (1 - ratio) / (1 / dim_level - ratio / bright_level)
    return bool(dark < np.quantile(dim, 0.02))


def _without(sample: Sample, indices: set[int]) -> Sample:
    measurements = [
        replace(each, cells=None) if index in indices else each
        for index, each in enumerate(sample.measurements)
    ]
    overlaps = {pair: each for pair, each in sample.overlaps.items() if indices.isdisjoint(pair)}
    return replace(sample, measurements=measurements, overlaps=overlaps)


def _trends(pairs: Pairs, aspect: float) -> Floats:
    """The stops that one image loses as r², x and y, by reweighted least squares."""
    grid = Grid.of_pixels(pairs.layout.shape, aspect)
    shapes = np.array(np.broadcast_arrays(grid.x**2 + grid.y**2, grid.x, grid.y), np.float32)
    design = np.array([pairs.layout.differences(shape) for shape in shapes])
    weights = pairs.trust
    for _ in range(4):
        weighted = design * weights
        # The small ridge is for an image with nothing usable in it.
        trends = np.linalg.solve(
            weighted @ design.T + 0.01 * np.eye(3), weighted @ pairs.difference
        )
        weights = pairs.weights(np.tensordot(trends, shapes, 1))
    return trends


def _second_kind(trends: Floats, shares: Floats) -> Mask | None:
    """Tries each trend alone, and the direction in which the images differ most."""
    centred = trends - trends.mean(axis=0)
    directions = [*np.eye(trends.shape[1]), np.linalg.svd(centred, full_matrices=False)[2][0]]
    best, found = LEAST_SEPARATION, None
    for values in (centred @ direction for direction in directions):
        upper = values > _otsu_threshold(values)
        low, high = values[~upper], values[upper]
        if min(shares[upper].sum(), shares[~upper].sum()) < FEWEST_SCENES:
            continue
        gap = high.mean() - low.mean()
        within = np.sqrt((len(low) * low.var() + len(high) * high.var()) / (len(values) - 2))
        # Few images leave wide gaps by chance, so they need a wider one.
        separation = gap / (within + 1e-6) / (1 + FEWEST_SCENES / len(values))
        is_large = gap > LEAST_GAP_STOPS and min(len(low), len(high)) >= LEAST_SHARE * len(values)
        if is_large and separation > best:
            best, found = separation, upper
    return found


def _otsu_threshold(values: Floats) -> float:
    ordered, below = np.sort(values), np.arange(1, len(values))
    above, sums = len(values) - below, np.cumsum(ordered)[:-1]
    gaps = (ordered.sum() - sums) / above - sums / below
    return float(ordered[np.argmax(below * above * gaps**2)])
