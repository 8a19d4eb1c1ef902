"""Notice frames that differ in loss, such as unnamed channels or a manual lens's apertures.

Each image gives its own bowl and tilt, with an error bar. One kind of image is weighed against two
by their marginal likelihoods, so the more images there are, the smaller the gap that shows.
"""

from dataclasses import replace
from itertools import compress

import numpy as np

from vigpipe.checks.finding import Finding
from vigpipe.features.gradient.noise import Pairs
from vigpipe.inference.departure import VISIBLE_STOPS
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.sample import Sample
from vigpipe.inference.stack import MOST_FRAMES
from vigpipe.optics.arrays import Floats, Mask
from vigpipe.optics.geometry import Grid
from vigpipe.runtime.parallel import parallel_map

FEWEST_SCENES, LEAST_SHARE = 4, 0.15
"""In each kind. Fewer are outliers, which the check of every image deals with."""
ODDS_OF_ONE_KIND = {"untagged": 100.0, "aperture given": 10_000.0, "manual lens": 3.0}
"""Before any image is seen. By judgement."""
SCATTER_STOPS = np.array([0.0, 0.05, 0.1, 0.2])
"""How far one lens's images may lie apart beyond their error bars, as real archives' do."""
_NAME_THEM = "Name each kind's `band` with --metadata, or with `grouping.pattern` in a config."
_GIVE_APERTURES = (
    "Their tags give no aperture, as with a manual lens. Give each photo's `aperture` with "
    "--metadata."
)


def find(sample: Sample, finding: Finding, recipe: Recipe) -> tuple[Sample, Finding]:
    """The sample to fit on: the weakest kind, or all if only their tilt differs."""
    shares = sample.shares
    if shares.sum() < 2 * FEWEST_SCENES:
        return sample, finding
    if len(shares) > 2 * MOST_FRAMES and not (sample.tagged_camera or sample.is_picture):
        # A microscope's fit weighs only so many frames, and its channels differ plainly.
        trial = _without(sample, set(list(sample.usable)[MOST_FRAMES:]))
        if find(trial, finding, recipe)[1] is finding:
            return sample, finding
    fits = parallel_map(lambda pairs: _trends(pairs, sample.aspect), sample.pairs())
    trends, errors = np.array(fits).transpose(1, 2, 0)
    is_photo = sample.tagged_camera and sample.is_picture
    is_manual = is_photo and sample.setting is not None and not sample.setting.aperture
    odds = ODDS_OF_ONE_KIND[
        "manual lens" if is_manual else "aperture given" if is_photo else "untagged"
    ]
    bowls, weaker = trends[0], np.ones(len(shares), bool)
    while (
        lower := _lower_kind(bowls[weaker], errors[0, weaker], shares[weaker], odds)
    ) is not None:
        weaker[weaker] = lower

    def warned(text: str) -> Finding:
        return replace(finding, warnings=(*finding.warnings, text))

    if weaker.all():
        # Outdoors a tilt tells nothing, since it turns with the camera's heading.
        tilts = [] if sample.tagged_camera or sample.is_picture else [1, 2]
        if all(_lower_kind(trends[at], errors[at], shares, odds) is None for at in tilts):
            return sample, finding
        sides = "The images are of two kinds, lit from different sides, and get one curve."
        return sample, warned(f"{sides} {_NAME_THEM}")

    weak, strong = (float(np.median(bowls[kind])) for kind in (weaker, ~weaker))
    losses = f"{weak:.1f} and {strong:.1f} stops in the corners"
    if weak < strong / 3 and weaker.mean() < 2 * LEAST_SHARE and not is_manual:
        return sample, finding  # a few were corrected or cropped, and are left out one by one
    if _dark_level_explains(sample, weaker, weak, strong):
        return sample, warned(
            f"Dim and bright images show {losses}. A dark level does that, so they were taken for "
            "one light path. If they are two channels, name them with --metadata."
        )
    finding = warned(
        f"The images are of two kinds or more, with {losses}, and all get the weaker curve. "
        + (_GIVE_APERTURES if is_manual else _NAME_THEM)
    )
    reason = "its group's images are of two kinds or more, and all get the weaker curve"
    return _without(sample, set(compress(sample.usable, ~weaker))), replace(finding, reason=reason)


def _lower_kind(values: Floats, errors: Floats, shares: Floats, odds: float) -> Mask | None:
    """The images with the lower values, if two kinds beat these prior `odds` of one.

    A value is its kind's mean and a Student error with 3 degrees of freedom, as some subjects
    mislead badly. The means, the kinds' shares, the scatter and a
    factor on the error bars, which even frames beat, are all summed over on a grid.
    """
    if shares.sum() < 2 * FEWEST_SCENES:
        return None
    least, most = np.quantile(values, (0.05, 0.95))
    means, step = np.linspace(least, most, 20, retstep=True)
    scatters = np.tile(np.maximum(SCATTER_STOPS, step / 2 + 1e-3), 3)
    factors = np.repeat([1 / 8, 1 / 2, 3 / 2], len(SCATTER_STOPS))
    spreads = np.hypot(scatters[:, None], factors[:, None] * errors)
    misfits = (values - means[:, None, None]) / spreads
    # (mean, spread, image), and then (share, pair of means, spread).
    density = ((1 + misfits**2 / 3) ** -2 / spreads + 1e-30).astype(np.float32)
    low, high = np.triu_indices(len(means), 1)
    parts = np.array([0.2, 0.5, 0.8], np.float32)
    one = np.log(density) @ shares
    two = np.array([np.log(p * density[low] + (1 - p) * density[high]) @ shares for p in parts])
    log_odds = _log_mean(two) - _log_mean(one)

    part, pair, spread = np.unravel_index(np.argmax(two), two.shape)
    chances = density[[low[pair], high[pair]], spread] * [[parts[part]], [1 - parts[part]]]
    lower, gap = chances[0] > chances[1], means[high[pair]] - means[low[pair]]
    fewest = min(shares[lower].sum(), shares[~lower].sum())
    # Two kinds that overlap more than this only describe one kind's skew.
    is_apart = gap > max(VISIBLE_STOPS, 3 * scatters[spread])
    is_many = fewest >= max(FEWEST_SCENES, LEAST_SHARE * shares.sum())
    return lower if log_odds > np.log(odds) and is_apart and is_many else None


def _log_mean(logs: Floats) -> float:
    return float(logs.max() + np.log(np.exp(logs - logs.max()).mean()))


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
    """The stops that one image loses as r², x and y, and their standard errors."""
    grid = Grid.of_pixels(pairs.layout.shape, aspect)
    shapes = np.array(np.broadcast_arrays(grid.x**2 + grid.y**2, grid.x, grid.y), np.float32)
    design = np.array([pairs.layout.differences(shape) for shape in shapes])
    weights = pairs.trust
    for _ in range(4):
        weighted = design * weights
        # The small ridge is for an image with nothing usable in it.
        covariance = np.linalg.inv(weighted @ design.T + 0.01 * np.eye(3))
        trends = covariance @ (weighted @ pairs.difference)
        weights = pairs.weights(np.tensordot(trends, shapes, 1))
    return np.array([trends, np.sqrt(np.diag(covariance))])
