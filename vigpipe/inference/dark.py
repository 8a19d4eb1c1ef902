"""The posterior of the light that is added to every frame: a dark level, and uneven stray light.

The frames' background is B = b V + P. It gives the fall-off's shape precisely, and its depth only
once P is known. The log likelihoods of `evidence.levels` are summed over a grid of levels and of
sizes of stray light.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from vigpipe.features.gradient.cells import Cells
from vigpipe.inference.evidence import levels as evidence
from vigpipe.inference.evidence.classes import Classes
from vigpipe.inference.evidence.contrast import contrast_likelihood
from vigpipe.inference.evidence.overlaps import Points, overlap_likelihood
from vigpipe.inference.field import loose_precision
from vigpipe.inference.independence import scene_shares
from vigpipe.inference.likelihood import Likelihood
from vigpipe.inference.sample import Sample
from vigpipe.inference.stack import CellStack
from vigpipe.optics.arrays import Floats
from vigpipe.optics.falloff import resampled
from vigpipe.optics.geometry import Grid

LEVEL_ODDS = (0.35, 0.45, 0.2)
"""The prior chance that the level is near zero, anywhere from zero up to the background, or at any
distance below the background on a log scale. The last takes in unlit backgrounds and, at a tenth of
the density, negative levels. By judgement."""
STRAY_ODDS = {0.03: 0.55, 0.1: 0.25, 0.3: 0.12, 1.0: 0.08}
"""The size of uneven stray light, over the background's own unevenness, and its prior chance. By
judgement: real plates showed the first three, and a real slide the last."""


@dataclass(frozen=True, eq=False)
class Dark:
    """In units of light, above the black level that the `stack` was measured with."""

    stack: CellStack
    contrast: Likelihood
    classes: Classes | None
    level: float
    interval: tuple[float, float]
    stray: float
    """The size of uneven stray light."""
    stray_chance: float
    """How much likelier than not it is that this makes up much of the background's unevenness."""

    @property
    def unaffected(self) -> Likelihood:
        return _unaffected(self.contrast, self.classes, self.level)

    def allowed_for(self, gradients: Likelihood) -> Likelihood:
        """With room for stray light, which is all of their evidence if the background is unlit."""
        # Where there are bright parts, they have told the stray light to within the noise.
        stray = self.stack.least_noise if self.classes else self.stray
        share = stray * self.stray_chance / _lit(self.stack, self.stack.typical, self.level).mean()
        return gradients.with_nuisance(share / np.log(2) * evidence.smooth_shapes(gradients.basis))

    def corner_range(self) -> tuple[float, float]:
        """The stops by which the corner loss may be less, and more, within the `interval`."""
        low, middle, high = (
            np.log2(lit.max() / lit[[0, -1]][:, [0, -1]]).mean()
            for level in (self.interval[0], self.level, self.interval[1])
            for lit in [_lit(self.stack, self.stack.typical, level)]
        )
        return float(middle - low), float(high - middle)

    def first_stray_light(self, points: Points | None) -> Floats | None:
        """`stray_light` under the fall-off of the objects, bright parts and overlaps."""
        basis = self.contrast.basis
        prior, unaffected = loose_precision(basis), self.unaffected
        stray = self.stray_light(unaffected.posterior_mean(prior))
        for _ in range(2):
            if points and stray is not None:
                above = points.less(self.level + basis.at_points(points.places) @ stray)
                seen = unaffected + overlap_likelihood(above, basis)
                stray = self.stray_light(seen.posterior_mean(prior))
        return stray

    def stray_light(self, loss: Floats) -> Floats | None:
        """The coefficients of what a fall-off leaves of the background, if that would show."""
        basis, stack = self.contrast.basis, self.stack
        dim = self.classes.dim_light(stack.shape) if self.classes else stack.typical
        lit, falloff = dim - self.level, np.exp2(-basis.plane(stack.shape, loss))
        left = lit - falloff * lit.mean() / falloff.mean()
        signal = max(1 - 4 * stack.background_error.var() / (left.var() + 1e-30), 0)
        left *= self.stray_chance * signal
        is_visible = left.std() > max(0.02 * lit.mean(), stack.least_noise)
        return basis.nearest(left[None])[0] if is_visible else None


def find_dark(sample: Sample, stack: CellStack, points: Points | None) -> Dark:
    """If the sample's level is known, its frames were measured above it, and the level is 0."""
    basis, is_known, is_signed = sample.basis, sample.black_level_known, sample.dtype.kind != "u"
    levels, logs = (np.zeros(1), np.zeros(1)) if is_known else _prior(stack, is_signed)
    if not is_known:
        logs += evidence.of_noise(stack, levels) + evidence.of_frames(stack, levels)
        logs += evidence.of_overlaps(points, basis, levels) if points else 0
    contrast = contrast_likelihood(stack, basis)
    lit = _lit(stack, stack.background, levels[:, None, None])
    shares, odds = np.transpose(list(STRAY_ODDS.items()))
    # Stray light shows only in as far as the frames share a plain background.
    error = 1.5 * stack.background_error.std()
    shared = np.sqrt(max(stack.background.var() - 5 * error**2, 0))
    strays = shares * np.hypot(shared, stack.least_noise)
    errors = np.hypot(strays, error) / lit.mean(axis=(1, 2))[:, None]
    losses = basis.nearest(-np.log2(lit))

    def posterior(seen: Likelihood) -> Floats:
        joint = evidence.of_contrast(seen, losses, errors / np.log(2))
        return _normalised(joint + logs[:, None] + np.log(odds))

    classes = None if is_known else Classes.of(stack, basis, sample.pairs)
    if classes:
        logs += np.logaddexp.reduce(classes.of_levels(levels, strays) + np.log(odds), axis=1)
    level, low, high = _quantiles(levels, posterior(contrast).sum(axis=1))
    by_stray = posterior(_unaffected(contrast, classes, level)).sum(axis=0)
    stray, chance = np.exp(by_stray @ np.log(strays)), max(2 * by_stray[shares > 0.2].sum() - 1, 0)
    return Dark(stack, contrast, classes, level, (low, high), float(stray), float(chance))


def dark_under_flat(
    images: Sequence[Cells], loss_at: Callable[[float], Floats], *, is_signed: bool = False
) -> float:
    """The dark level, in units of light, of frames whose fall-off is given. 0 if they cannot tell.

    `loss_at` gives the (y, x) loss in stops for a level, since a raw flat holds the level too. The
    level is the one above which the background has the flat's shape, give or take the scenes' own.
    """
    stack = CellStack.of(images, scene_shares(dict(enumerate(images)), {}))
    levels, logs = _prior(stack, is_signed)
    grid, misfits = Grid.of_pixels(stack.shape), []
    for level in levels:
        falloff = np.exp2(-resampled(loss_at(float(level)), grid))[stack.seen]
        lit = stack.background[stack.seen] - level
        misfits.append(np.var(lit - falloff * lit.mean() / falloff.mean()))
    # The misfit is smooth, so it has few degrees of freedom, and fewer if the scenes are few.
    logs += evidence.of_noise(stack, levels) + evidence.of_frames(stack, levels)
    logs -= min(stack.scenes - 1, 8) * np.log(np.add(misfits, (stack.least_noise / 10) ** 2))
    level, low, high = _quantiles(levels, _normalised(logs))
    return 0.0 if low <= 0 <= high or stack.scenes < 2 else level


def _unaffected(contrast: Likelihood, classes: Classes | None, level: float) -> Likelihood:
    """The evidence of the fall-off that stray light barely touches."""
    return contrast + classes.bright_above(level) if classes else contrast


def _prior(stack: CellStack, is_signed: bool) -> tuple[Floats, Floats]:
    """Levels in rising order, none above the dimmest frame's light, and their log chances."""
    background = stack.background[stack.seen]
    dimmest = (np.quantile(a[b], 0.05) for a, b in zip(stack.light, stack.measured, strict=True))
    top = float(min(np.quantile(background, 0.02), *dimmest))
    gaps = max(abs(top), float(np.ptp(background)), stack.least_noise) * np.geomspace(4, 1e-3, 161)
    if top > 0:
        gaps = np.unique(np.r_[gaps, top * np.linspace(0.9, 1.1, 21)])[::-1]
    edges = top - gaps
    levels = (edges[1:] + edges[:-1]) / 2
    near_zero, up_to_top, below_top = LEVEL_ODDS
    chances = below_top * np.diff(np.log(gaps)) / np.log(gaps[-1] / gaps[0])
    chances[levels < 0] /= 10
    if top > 0:
        chances += near_zero * np.diff(np.arctan(edges / (0.01 * top))) / np.pi
        chances += up_to_top * np.diff(np.clip(edges / top, 0, 1))
    if not is_signed:  # a level far below zero would have clipped the background
        chances[levels < min(top, 0) - 3 * stack.least_noise] = 0
    # Deep shading is rare: each 2 stops of it that a level implies make that e times less likely.
    darker, brighter = np.maximum(np.quantile(background, [[0.1], [0.9]]) - levels, gaps[-1])
    return levels, np.log(chances + 1e-300) - np.log2(brighter / darker) / 2


def _lit(stack: CellStack, plane: Floats, level: Floats | float) -> Floats:
    """A plane's light above a level, kept positive."""
    return np.maximum(plane - level, max(stack.least_noise, float(np.ptp(plane))) / 100)


def _normalised(logs: Floats) -> Floats:
    return np.exp(logs - np.logaddexp.reduce(logs, axis=None))


def _quantiles(levels: Floats, chances: Floats) -> list[float]:
    """A level a little under the median, as too high a one overcorrects; and the 95% interval."""
    return np.interp((0.42, 0.025, 0.975), np.cumsum(chances) - chances / 2, levels).tolist()
