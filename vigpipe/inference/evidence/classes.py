"""Evidence of added light from the dim and the bright parts of textured scenes.

Fall-off acts alike on both, while added light counts for more in the dim parts. So the gradients of
the two are pooled apart, and the right dark level makes the two surfaces agree.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vigpipe.features.gradient.cells import Cells
from vigpipe.features.gradient.noise import Pairs
from vigpipe.inference.basis import Basis
from vigpipe.inference.evidence.gradients import gradient_likelihood
from vigpipe.inference.evidence.levels import of_contrast
from vigpipe.inference.field import loose_precision
from vigpipe.inference.likelihood import Likelihood
from vigpipe.inference.stack import CellStack
from vigpipe.optics.arrays import Floats

MOST_FRAMES, FEWEST_PAIRS = 16, 0.15
"""In a class, and the share of a frame's pairs that makes it worth the time."""
LEAST_STOPS = 1.0
"""Between dim and bright. On a larger offset, the pairs' weights take every edge for a slope."""


@dataclass(frozen=True, eq=False)
class _Class:
    likelihood: Likelihood
    surface: Floats
    light: Floats
    """Its typical light at the basis's points."""

    def change(self, levels: Floats) -> Floats:
        """(level, coefficient): how much deeper its loss is above each level."""
        left = np.maximum(1 - levels[:, None] / self.light, 0.01)
        return -np.log2(left) @ self.likelihood.basis.to_coefficients.T


@dataclass(frozen=True, eq=False)
class Classes:
    dim: _Class
    bright: _Class

    @classmethod
    def of(
        cls, stack: CellStack, basis: Basis, weigh: Callable[[list[Cells]], list[Pairs]]
    ) -> "Classes | None":
        """None if few frames have bright regions, as where small objects lie on a plain ground."""
        usable, stops = stack.light > 0, np.array([each.stops for each in stack.cells])
        mean = stack.smoothed((stops * usable).sum(axis=0) / np.maximum(usable.sum(axis=0), 1))
        flattened = stops - basis.plane(stack.shape, basis.nearest(mean[None])[0])
        bright, dim = np.quantile(flattened[usable][::7], [0.1, 0.9])
        if dim - bright < LEAST_STOPS or stack.scenes < 3:
            return None
        is_dim = flattened > (dim + bright) / 2
        members = []
        for mask in usable & is_dim, usable & ~is_dim:
            wide = (mask[:, :, 3:] & mask[:, :, :-3] & mask[:, :, 1:-2]).mean(axis=(1, 2))
            frames = np.flatnonzero(wide > FEWEST_PAIRS)[:MOST_FRAMES]
            if len(frames) < 4:
                return None
            members.append((mask, frames))

        def pooled(mask: np.ndarray, frames: np.ndarray) -> _Class:
            pairs = [
                replace(own, trust=own.trust * own.layout.both(mask[index]))
                for index, own in zip(frames, weigh([stack.cells[i] for i in frames]), strict=True)
            ]
            likelihood, surface = gradient_likelihood(pairs, basis, stack.shares[frames])
            # One scene's two classes are lit differently, which about doubles their errors.
            likelihood = replace(
                likelihood, precision=likelihood.precision / 4, score=likelihood.score / 4
            )
            darkness = (stops[frames] - basis.plane(stack.shape, surface))[mask[frames]]
            light = np.exp2(-np.median(darkness) - basis.to_values @ surface)
            return _Class(likelihood, surface, light)

        return cls(*(pooled(*each) for each in members))

    def of_levels(self, levels: Floats, strays: Floats) -> Floats:
        """(level, stray) log likelihoods."""
        dim, basis = self.dim, self.dim.likelihood.basis
        values = basis.to_values - basis.to_values.mean(axis=0)
        covariance = np.linalg.inv(dim.likelihood.precision + loose_precision(basis))
        error = np.sqrt(np.mean(np.sum(values @ covariance * values, axis=1)))
        light = dim.light.mean()
        errors = np.hypot(error * light, strays / np.log(2))
        errors = errors / np.maximum(light - levels, light / 100)[:, None]
        losses = dim.surface + dim.change(levels) - self.bright.change(levels)
        return of_contrast(self.bright.likelihood, losses, errors)

    def dim_light(self, shape: tuple[int, ...]) -> Floats:
        basis = self.dim.likelihood.basis
        return np.exp2(basis.plane(shape, basis.to_coefficients @ np.log2(self.dim.light)))

    def bright_above(self, level: float) -> Likelihood:
        return self.bright.likelihood.less(-self.bright.change(np.array([level]))[0])
