"""Add up one group's evidence, in the light before its tone curve and above its dark level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import log2
from statistics import mode

from vigpipe.features.gradient.cells import Cells
from vigpipe.features.gradient.noise import Pairs, weigh_pairs
from vigpipe.inference import bias
from vigpipe.inference.basis import Basis
from vigpipe.inference.colour import fit_colour
from vigpipe.inference.dark import Dark, find_dark
from vigpipe.inference.departure import scatter_of
from vigpipe.inference.evidence.gradients import gradient_likelihood
from vigpipe.inference.evidence.objects import has_lit_background, object_likelihood
from vigpipe.inference.evidence.overlaps import Points, overlap_likelihood
from vigpipe.inference.evidence.tone import undo_tone
from vigpipe.inference.independence import time_blocks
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
from vigpipe.inference.shadows import shared_shadow
from vigpipe.methods import Statistics
from vigpipe.optics.arrays import Floats, Integers
from vigpipe.optics.falloff import Field
from vigpipe.optics.profile import Profile, Vignetting, with_vignetting
from vigpipe.optics.tone import ToneCurve
from vigpipe.runtime.parallel import parallel_map

FEW_SCENES = 2
MOST_HIDDEN_STOPS = 2.0
"""Keeps an interval finite if the corners could be all dark level. By judgement."""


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
    camera: bool = False
    setting: LensSetting | None = None
    turned: bool = False
    """Whether overlapping frames face enough ways for the sun not to pass for the lens."""
    shadow: Field | None = None
    statistics: Sequence[Statistics] = ()
    """A published method's own, for each image."""
    scatter: float = 1.0
    """How many times their own error bars the images lie from the group."""
    doubtful_dark: float = 0.0
    """The share of the light in the frame's middle that may be a dark level, for all one knows."""
    has_dark_level: bool = False
    """Whether the frames showed one that nobody had stated."""

    def hidden_stops(self, seen_stops: float) -> float:
        """A dark level P hides loss: corners that show V of the light have (V − P) / (1 − P)."""
        seen = 2**-seen_stops
        left = (seen - self.doubtful_dark) / (1 - self.doubtful_dark)
        return max(log2(seen / max(left, seen / 2**MOST_HIDDEN_STOPS)), 0.0)


@dataclass(frozen=True, eq=False)
class _Light:
    """A sample's cells, pairs and points, all in one kind of light."""

    cells: Sequence[Cells]
    pairs: Sequence[Pairs]
    points: Points | None
    held_out: Points | None

    @classmethod
    def of(cls, sample: Sample, tone: ToneCurve | None) -> "_Light":
        images = list(zip(sample.usable.values(), sample.pairs(), strict=True))
        points = [sample.points(), sample.points(held_out=True)]
        if tone:
            images = parallel_map(lambda image: undo_tone(*image, tone), images)
            points = [each and each.undone(tone) for each in points]
        return cls([cells for cells, _ in images], [pairs for _, pairs in images], *points)

    def less(self, dark: Dark, basis: Basis) -> "_Light":
        cells = [dark.taken_from(each, basis) for each in self.cells]
        points = (p and p.less(dark.at(p.places, basis)) for p in (self.points, self.held_out))
        return _Light(cells, parallel_map(weigh_pairs, cells), *points)


def pool_group(sample: Sample, recipe: Recipe, tone: ToneCurve | None = None) -> Pooled:
    if not sample.usable:
        problems = sorted(each.problem for each in sample.measurements)
        return unpooled(sample, recipe, tone, mode(problems))
    basis, shares = sample.basis, sample.shares
    blocks = time_blocks([sample.times[index] for index in sample.usable] if sample.times else [])
    light, dark = _Light.of(sample, tone), Dark()
    scenes, surface = _from_gradients(light, sample, blocks, recipe)

    if _may_have_dark_level(sample, recipe):
        objects = object_likelihood(light.cells, shares, basis)
        if not sample.black_level_known:
            dark = find_dark(light.cells, light.pairs, objects, light.points, basis, surface)
        if dark:
            light = light.less(dark, basis)
            scenes, surface = _from_gradients(light, sample, blocks, recipe)
        if objects:
            scenes = scenes + objects if has_lit_background(light.cells) else objects

    scatter, spread_stops = scatter_of(light.pairs, basis, surface)
    camera = bias.is_camera(sample, spread_stops)
    if tone and not camera and not light.points:
        # A microscope has no camera's curve, and its plain backgrounds cannot show another.
        return pool_group(sample, recipe)
    overlaps, held_out = parallel_map(
        lambda points: _from_overlaps(points, basis, camera) if points else None,
        (light.points, light.held_out),
    )
    likelihood = with_scene_effect(scenes, overlaps, camera=camera and not recipe.elliptical)
    for_field = with_round_effect(scenes)
    if overlaps:
        likelihood = likelihood + overlaps
        for_field = with_scene_effect(scenes, overlaps, camera=False) + overlaps

    blank = _with_dark(_blank(sample, recipe, tone), dark, sample)
    if not recipe.published:
        colour = fit_colour(light.cells, light.pairs, shares, light.points, basis, camera=camera)
        blank = with_vignetting(blank, colour=colour)
    may_be_field = recipe.model == "field" or (recipe.model == "auto" and not camera)
    return Pooled(
        blank,
        likelihood,
        for_field=for_field,
        of_scenes=scenes,
        overlaps=overlaps,
        held_out=held_out,
        points=[each for each in (light.points, light.held_out) if each],
        scenes=float(shares.sum()),
        camera=camera,
        setting=sample.setting,
        turned=bool(light.points and light.points.turned >= TURNED_SHARE),
        shadow=shared_shadow(light.cells, basis, surface) if may_be_field else None,
        statistics=[sample.measurements[index].statistics for index in sample.usable],
        scatter=scatter,
        doubtful_dark=dark.doubt,
        has_dark_level=bool(dark),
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


def _with_dark(blank: Profile, dark: Dark, sample: Sample) -> Profile:
    span = sample.encoding.white(sample.dtype) - sample.encoding.black_level
    stray = None if dark.stray is None else sample.basis.field(dark.stray * span)
    return with_vignetting(
        replace(blank, black_level=blank.black_level + dark.level * span), stray=stray
    )


def _from_gradients(
    light: _Light, sample: Sample, blocks: Integers | None, recipe: Recipe
) -> tuple[Likelihood, Floats]:
    return gradient_likelihood(
        light.pairs,
        sample.basis,
        sample.shares,
        blocks,
        of_lens=recipe.model != "field",
        of_photos=sample.tagged_camera,
    )


def _from_overlaps(points: Points, basis: Basis, camera: bool) -> Likelihood:
    return with_overlap_effect(overlap_likelihood(points, basis), points.turned, camera=camera)


def _may_have_dark_level(sample: Sample, recipe: Recipe) -> bool:
    """Developed photos have had theirs taken off."""
    grey = next(iter(sample.usable.values())).chroma.shape[2] == 1
    return not recipe.published and not sample.is_picture and (grey or recipe.model == "field")
