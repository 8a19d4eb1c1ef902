"""From one group's measurements to its likelihood, with any dark level taken off."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import mode

import numpy as np

from vigpipe.estimators import METHODS, Statistics
from vigpipe.estimators.gradient.cells import Cells
from vigpipe.estimators.gradient.noise import Pairs, weigh_pairs
from vigpipe.optics.arrays import Floats
from vigpipe.optics.profile import Profile, Vignetting
from vigpipe.optics.thumbnail import apparent_white_level
from vigpipe.optics.transfer import LINEAR, Encoding
from vigpipe.pooling.agreement import scatter_of
from vigpipe.pooling.basis import Basis, basis_of
from vigpipe.pooling.colour import fit_colour
from vigpipe.pooling.dark import Dark, dark_from_classes, dark_from_objects
from vigpipe.pooling.evidence.gradients import gradient_likelihood
from vigpipe.pooling.evidence.objects import has_lit_background, object_likelihood
from vigpipe.pooling.independence import scene_shares, time_blocks
from vigpipe.pooling.likelihood import Likelihood
from vigpipe.pooling.measure import Measurement
from vigpipe.pooling.priors import Mixture, prior_for
from vigpipe.pooling.radial import fit_radial

FEW_SCENES = 2
STRIKING_STOPS, STRIKING_STOPS_WITH_MODEL = 0.85, 0.17
"""Standard deviations of the loss over the frame. By trial."""
STRIKING_TRUST = 4.0
LEAST_AGREEMENT = 0.02
"""The share of their trust that pairs keep around a fit. With less, it follows a scene's shapes."""


@dataclass(frozen=True)
class Recipe:
    """How to fit."""

    method: str = "auto"
    model: str = "auto"
    cautious: bool = True
    options: dict[str, bool] = field(default_factory=dict)

    @property
    def published(self) -> bool:
        return METHODS[self.method].published

    @property
    def prior(self) -> Mixture:
        return prior_for("spline" if self.published else self.model)

    @property
    def elliptical(self) -> bool:
        return self.model in ("elliptical", "hypercosine")


@dataclass(frozen=True, eq=False)
class Group:
    """Images that share one fall-off."""

    measurements: Sequence[Measurement]
    aspect: float
    encoding: Encoding
    dtype: np.dtype
    black_level_known: bool = False
    times: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Pooled:
    """All that a fit needs of a group. Its size does not grow with the group's."""

    blank: Profile
    """The levels, the colour shading and the count, but no fall-off yet."""
    likelihood: Likelihood | None = None
    """None if no image could be used. The blank profile then says why."""
    statistics: Sequence[Statistics] = ()
    """A published method's own, for each image."""
    scatter: float = 1.0
    """How many times their own error bars the images lie from the group."""
    least_error_stops: float = 0.0
    """The corner loss's standard error, by how far the images' own estimates lie apart."""


def pool_group(group: Group, recipe: Recipe) -> Pooled:
    encoding, times = group.encoding, group.times or [""] * len(group.measurements)
    seen_white = apparent_white_level(max(each.brightest for each in group.measurements))
    blank = Profile(
        method=recipe.method,
        transfer=encoding.transfer,
        black_level=encoding.black_level,
        white_level=encoding.white_level or (seen_white if encoding.curve == LINEAR else None),
        vignetting=Vignetting(aspect=group.aspect),
    )
    usable = [
        (each.cells, each.statistics, time)
        for each, time in zip(group.measurements, times, strict=True)
        if each.cells is not None
    ]
    if not usable:
        return Pooled(
            replace(blank, reason=mode(sorted(each.problem for each in group.measurements)))
        )
    # In order of content, so that rounding does not depend on the order of the files.
    usable.sort(key=lambda image: (image[0].brightness.tobytes(), image[2]))
    cells, statistics, times = zip(*usable, strict=True)

    basis, shares, blocks = basis_of(group.aspect), scene_shares(cells), time_blocks(times)
    guide = None if recipe.model == "field" else partial(_likeliest, recipe=recipe)
    pairs, dark = [weigh_pairs(each) for each in cells], Dark()
    if shares.sum() < FEW_SCENES and guide:
        pairs = _trusted_if_striking(pairs, basis, shares, recipe)
    likelihood, surface = gradient_likelihood(pairs, basis, shares, blocks, guide)
    if _is_scientific(group, cells[0], recipe):
        objects = object_likelihood(cells, shares, basis)
        if not group.black_level_known:
            dark = dark_from_classes(cells, pairs, basis, surface)
            if objects and not dark:
                dark = dark_from_objects(cells, objects, surface)
        if dark:
            cells = tuple(dark.taken_from(each, basis) for each in cells)
            pairs = [weigh_pairs(each) for each in cells]
            likelihood, surface = gradient_likelihood(pairs, basis, shares, blocks, guide)
        if objects:
            likelihood = likelihood + objects if has_lit_background(cells) else objects

    span = encoding.white(group.dtype) - encoding.black_level
    blank = replace(
        blank,
        image_count=len(cells),
        black_level=encoding.black_level + dark.level * span,
        vignetting=Vignetting(
            aspect=group.aspect,
            stray=None if dark.stray is None else basis.field(dark.stray * span),
            colour=() if recipe.published else fit_colour(cells, pairs, shares, group.aspect),
        ),
    )
    scatter, spread_stops = scatter_of(pairs, basis, surface)
    independent = shares.sum() if blocks is None else min(shares.sum(), 2 * (blocks.max() + 1))
    least_error = spread_stops / np.sqrt(independent - 1) if independent >= FEW_SCENES else 0.0
    return Pooled(blank, likelihood, statistics, scatter, float(least_error))


def _trusted_if_striking(
    pairs: list[Pairs], basis: Basis, shares: Floats, recipe: Recipe
) -> list[Pairs]:
    """Most of a lone photo's error bar allows for a composition that looks like fall-off.

    That cannot explain a very strong one, which the wide bar would only pull toward the usual lens.
    """
    trusted = [replace(each, trust=each.trust * np.float32(STRIKING_TRUST)) for each in pairs]
    surface = _likeliest(gradient_likelihood(trusted, basis, shares)[0], recipe)
    least = STRIKING_STOPS if recipe.model == "auto" else STRIKING_STOPS_WITH_MODEL
    first, loss = pairs[0], basis.plane(pairs[0].layout.shape, surface)
    leverage = first.layout.differences(loss) ** 2
    agrees = first.weights(loss) @ leverage > LEAST_AGREEMENT * first.trust @ leverage
    return trusted if agrees and np.std(basis.to_values @ surface) > least else pairs


def _likeliest(likelihood: Likelihood, recipe: Recipe) -> Floats:
    shading = fit_radial(likelihood, recipe.prior, elliptical=recipe.elliptical).shading
    return likelihood.basis.to_coefficients @ shading.stops(likelihood.basis.grid).ravel()


def _is_scientific(group: Group, cells: Cells, recipe: Recipe) -> bool:
    """Whether frames may sit on a dark level. Developed photos have had theirs taken off."""
    grey = cells.chroma.shape[2] == 1
    ours = not recipe.published
    return ours and group.encoding.curve == LINEAR and (grey or recipe.model == "field")
