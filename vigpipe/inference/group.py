"""Add up one group's evidence, in the light before its tone curve and above its dark level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import mode

import numpy as np

from vigpipe.inference.basis import Basis
from vigpipe.inference.colour import fit_colour
from vigpipe.inference.dark import Dark, find_dark
from vigpipe.inference.departure import scatter_of
from vigpipe.inference.detail import Detail, find_detail
from vigpipe.inference.evidence.gradients import gradient_likelihood
from vigpipe.inference.evidence.overlaps import Points, overlap_likelihood
from vigpipe.inference.field import loose_precision
from vigpipe.inference.instruments import CAMERA, Instrument, likelier, microscope_chance
from vigpipe.inference.light import Light
from vigpipe.inference.likelihood import Likelihood
from vigpipe.inference.priors import LensSetting
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.sample import Sample
from vigpipe.inference.scenes import (
    TURNED_SHARE,
    with_overlap_effect,
    with_round_effect,
    with_scene_effect,
)
from vigpipe.methods import Statistics
from vigpipe.optics.arrays import Floats
from vigpipe.optics.profile import Profile, Vignetting, with_vignetting
from vigpipe.optics.tone import ToneCurve
from vigpipe.runtime.parallel import parallel_map

FEW_SCENES = 2


@dataclass(frozen=True, eq=False)
class Pooled:
    """All that a fit needs of a group. Its size is bounded, however large the group."""

    blank: Profile
    """The levels, the tone curve, the colour shading and the count, but no fall-off yet."""
    likelihood: Likelihood | None = None
    """All the evidence. None if no image could be used; the blank profile then says why."""
    for_field: Likelihood | None = None
    """The same, for a field that is wanted: what the scenes share is then taken as it is."""
    of_scenes: Likelihood | None = None
    """The part that the scenes give, with no allowance for what they share."""
    overlaps: Likelihood | None = None
    """The part that no scene can fake."""
    held_out: Likelihood | None = None
    points: Sequence[Points] = ()
    """Those of the fit, and those held out."""
    scenes: float = 0.0
    microscope_chance: float = 0.0
    setting: LensSetting | None = None
    turned: bool = False
    """Whether overlapping frames face enough ways for the sun not to pass for the lens."""
    detail: Detail | None = None
    """What a field adds. Of the evidence, only `held_out` and `points` have its shadow in them."""
    statistics: Sequence[Statistics] = ()
    """A published method's own, for each image."""
    scatter: float = 1.0
    """How many times their own error bars the images lie from the group."""
    dark_range: tuple[float, float] = (0.0, 0.0)
    """The stops by which an unknown dark level may lower the corner loss, and raise it."""

    @property
    def instrument(self) -> Instrument:
        return likelier(self.microscope_chance)

    @property
    def camera(self) -> bool:
        return self.instrument is CAMERA


def pool_group(sample: Sample, recipe: Recipe, tone: ToneCurve | None = None) -> Pooled:
    if not sample.usable:
        problems = sorted(each.problem for each in sample.measurements)
        return unpooled(sample, recipe, tone, mode(problems))
    basis, chance = sample.basis, microscope_chance(sample)
    camera = likelier(chance) is CAMERA
    # A microscope has no camera's curve, and its plain backgrounds cannot show another.
    tone = tone if camera or sample.moved else None
    light, dark, detail, shadow = Light.of(sample, tone), None, None, np.zeros(basis.size)
    if _may_have_dark_level(sample, recipe):
        dark = find_dark(sample, light.stack, light.points)
        stray = None if sample.black_level_known else dark.first_stray_light(light.points)
        light = light.less(dark.level, stray, basis)
    is_free = recipe.model == "field" or (recipe.model == "auto" and not camera)
    has_free_colour = is_free and not camera  # a camera's scenes share a blue sky
    if is_free and not recipe.published:
        stray_chance = dark.stray_chance if dark else 0.0
        detail = find_detail(light.stack, sample.aspect, stray_chance, in_colour=has_free_colour)
    if detail:
        light, shadow = light.without(detail.shadow), basis.nearest(detail.shadow[None])[0]

    scenes, surface = gradient_likelihood(
        light.pairs,
        basis,
        light.shares,
        light.blocks,
        of_lens=not is_free or (recipe.model == "auto" and light.shares.sum() < FEW_SCENES),
        of_photos=camera and sample.tagged_camera,
    )
    if dark:
        scenes = dark.allowed_for(scenes) + dark.unaffected.less(shadow)
    overlaps, held_out = parallel_map(
        lambda points: _from_overlaps(points, basis, camera) if points else None,
        (light.points, light.held_out),
    )
    overlaps = overlaps and overlaps.less(shadow)
    likelihood = with_scene_effect(scenes, overlaps, camera=camera and not recipe.elliptical)
    for_field = with_round_effect(scenes)
    if overlaps:
        likelihood = likelihood + overlaps
        for_field = with_scene_effect(scenes, overlaps, camera=False) + overlaps

    blank = _blank(sample, recipe, tone)
    if dark and not sample.black_level_known:
        loss = shadow + for_field.posterior_mean(loose_precision(basis))
        blank = _with_dark(blank, dark, loss, sample)
    if not (recipe.published or has_free_colour):
        colour = fit_colour(light.cells, light.pairs, light.shares, light.points, basis)
        blank = with_vignetting(blank, colour=colour)
    return Pooled(
        blank,
        likelihood,
        for_field=for_field,
        of_scenes=scenes,
        overlaps=overlaps,
        held_out=held_out,
        points=[each for each in (light.points, light.held_out) if each],
        scenes=float(sample.shares.sum()),
        microscope_chance=chance,
        setting=sample.setting,
        turned=bool(light.points and light.points.turned >= TURNED_SHARE),
        detail=detail,
        statistics=[sample.measurements[index].statistics for index in sample.usable],
        scatter=scatter_of(light.pairs, basis, surface),
        dark_range=dark.corner_range() if dark else (0.0, 0.0),
    )


def unpooled(sample: Sample, recipe: Recipe, tone: ToneCurve | None, reason: str) -> Pooled:
    """For a group from which no fall-off can be fitted."""
    return Pooled(replace(_blank(sample, recipe, tone), reason=reason))


def _blank(sample: Sample, recipe: Recipe, tone: ToneCurve | None) -> Profile:
    return Profile(
        method=recipe.method,
        transfer=sample.encoding.transfer,
        black_level=sample.encoding.black_level,
        white_level=sample.white_level,
        image_count=len(sample.usable),
        vignetting=Vignetting(aspect=sample.aspect, tone=tone, overlay=sample.overlay),
    )


def _with_dark(blank: Profile, dark: Dark, loss: Floats, sample: Sample) -> Profile:
    span = sample.encoding.white(sample.dtype) - sample.encoding.black_level
    stray = dark.stray_light(loss)
    dim = np.median([np.quantile(c.brightness[c.usable], 0.05) for c in sample.usable.values()])
    return with_vignetting(
        replace(blank, black_level=blank.black_level + dark.level * span),
        stray=None if stray is None else sample.basis.field(stray * span),
        dim_light=max(float(dim - dark.level) * span, 0.0),
    )


def _from_overlaps(points: Points, basis: Basis, camera: bool) -> Likelihood:
    return with_overlap_effect(overlap_likelihood(points, basis), points.turned, camera=camera)


def _may_have_dark_level(sample: Sample, recipe: Recipe) -> bool:
    """Developed photos have had theirs taken off."""
    grey = next(iter(sample.usable.values())).chroma.shape[2] == 1
    return not recipe.published and not sample.is_picture and (grey or recipe.model == "field")
