"""From measured images to profiles: each group's overlaps, each camera's tone curve, each
group's own fit, and each lens's joint fit.

The steps are plain functions of the groups that they are given. `fit_groups` alone orders them, and
leaves it to its caller where they run and whether their results are kept.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

from vigpipe.checks.holdout import HoldOut, hold_out, widest_pair
from vigpipe.checks.seams import Steps, seam_steps
from vigpipe.checks.table import Fitted, check_profile, check_sample, with_reason
from vigpipe.features.hashing import perceptual_hash
from vigpipe.features.overlap.pairing import Pair
from vigpipe.features.overlap.points import Overlap
from vigpipe.inference.decision import fit_profile
from vigpipe.inference.group import pool_group, unpooled
from vigpipe.inference.lens import Known, evidence_of, fit_lens
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.sample import Sample, find_overlaps
from vigpipe.inference.tone_fit import MOST_GROUPS, fit_tone
from vigpipe.optics.arrays import Floats
from vigpipe.optics.profile import Profile
from vigpipe.optics.tone import ToneCurve

BREAKDOWNS = (ArithmeticError, LookupError, ValueError, AssertionError)
"""How numerics fail. NumPy's `LinAlgError` is a `ValueError`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Group(ABC):
    """Measured images that share one fall-off. A subclass says where the measurements are."""

    size: int
    can_overlap: bool = True
    camera: Hashable | None = None
    """Groups with the same one share a tone curve. With none, the group has no curve."""
    lens: Hashable | None = None
    """Groups with the same one are fitted together. With none, no profile is wanted."""
    focal_length: float = 0.0
    aperture: float = 0.0
    body: str = ""
    overlaps: Any = None
    """What the step `match` returned: the overlaps, or where they are kept."""
    tone: ToneCurve | None = None
    alone: Any = None
    """What the step `fit` returned: its `Estimate`, or what is kept of that."""

    @abstractmethod
    def load(self) -> Sample: ...


@dataclass(frozen=True, eq=False)
class Estimate:
    """A group's profile, and what is known of its worth."""

    profile: Profile | None = None
    refusal: str = ""
    """Why there is no profile."""
    evidence: dict[str, Any] = field(default_factory=dict)
    """For the joint fit of its lens. Empty if a check has put it in doubt."""
    reason: str = ""
    """Why any profile from this evidence corrects some of the images too little."""
    scatter: float = 1.0
    scene_count: float = 0.0
    instrument: str = ""
    """Whose priors were used: a `camera`'s or a `microscope`'s."""
    held_out: HoldOut | None = None
    steps: Steps | None = None
    seam: tuple[Pair, Floats] | None = None
    """A held-out pair of frames, and the matrix from the first to the second."""
    warnings: tuple[str, ...] = ()
    sample: tuple[str, ...] = ()
    """For each image that it was fitted on: its perceptual hash, a space, and when it was taken."""


Key = TypeVar("Key")
Step: TypeAlias = Callable[[str, Callable[[list[Any]], Any], list[list[Any]]], list[Any]]
"""Given a step's name, its function and some lists of groups, returns a result for each list."""


def in_memory(name: str, function: Callable[[list[Any]], Any], jobs: list[list[Any]]) -> list[Any]:
    return [function(groups) for groups in jobs]


def fit_groups(
    groups: Mapping[Key, Group], recipe: Recipe, step: Step = in_memory
) -> tuple[dict[Key, ToneCurve | None], dict[Key, Any]]:
    """Each group's tone curve, and its `Estimate` in whatever form `step` returns that."""
    groups = dict(groups)

    def apply(name: str, function: Callable[..., Any], jobs: list[list[Key]]) -> Iterable[Any]:
        results = step(name, function, [[groups[key] for key in keys] for keys in jobs])
        return zip(jobs, results, strict=True)

    if recipe.overlaps and not recipe.published:
        alone = [[key] for key, each in groups.items() if each.can_overlap and each.size > 1]
        for [key], overlaps in apply("match", match, alone):
            groups[key] = replace(groups[key], overlaps=overlaps)

    if recipe.tone_curve and not recipe.published:
        cameras = _sharing({key: each.camera for key, each in groups.items()})
        largest = [
            sorted(keys, key=lambda key: -groups[key].size)[:MOST_GROUPS] for keys in cameras
        ]
        for keys, (_, curve) in zip(cameras, apply("tone", tone, largest), strict=True):
            groups |= {key: replace(groups[key], tone=curve) for key in keys}

    wanted = [[key] for key, each in groups.items() if each.lens is not None]
    estimates = {key: fitted for [key], fitted in apply("fit", partial(fit, recipe), wanted)}

    groups |= {key: replace(groups[key], alone=fitted) for key, fitted in estimates.items()}
    lenses = _sharing({key: groups[key].lens for key in estimates if estimates[key].evidence})
    if lenses := [keys for keys in lenses if len(keys) > 1]:
        for keys, fitted in apply("combine", partial(combine, recipe), lenses):
            estimates.update(zip(keys, fitted, strict=True))
    return {key: each.tone for key, each in groups.items()}, estimates


def match(groups: Sequence[Group]) -> dict[Pair, Overlap]:
    """Of one group. The pairs that it already has are not tried again."""
    [sample] = (group.load() for group in groups)
    is_camera = sample.instrument == "camera"
    return find_overlaps(sample.measurements, tagged_camera=is_camera, known=sample.overlaps)


def tone(groups: Sequence[Group]) -> ToneCurve | None:
    """Of one camera. A group whose numerics break down is left out, and fails in its own fit."""

    def is_sound(sample: Sample) -> bool:
        try:
            fit_tone([sample])
        except BREAKDOWNS:
            return False
        return True

    samples = [group.load().without_overlay() for group in groups]
    try:
        return fit_tone(samples)
    except BREAKDOWNS:
        return fit_tone(list(filter(is_sound, samples)))


def fit(recipe: Recipe, groups: Sequence[Group]) -> Estimate:
    """Of one group, by itself. It needs no other, so a new image costs the others nothing."""
    [group] = groups
    try:
        return _fit(recipe, group)
    except BREAKDOWNS as fault:
        cause = f"its group's fit broke down ({type(fault).__name__}: {fault})"
        remedy = "try another `model`, or pass a known profile with --profiles"
        return Estimate(refusal=f"{cause}; {remedy}")


def combine(recipe: Recipe, groups: Sequence[Group]) -> list[Estimate]:
    """Of one lens, from its groups' evidence alone."""
    known = [
        Known(
            each.alone.profile,
            each.focal_length,
            each.aperture,
            each.alone.evidence,
            body=each.body,
        )
        for each in groups
    ]
    try:
        profiles = fit_lens(known, recipe)
    except BREAKDOWNS as fault:
        warning = f"The joint fit of its lens broke down ({fault}), so it was fitted by itself."
        return [replace(each.alone, warnings=(*each.alone.warnings, warning)) for each in groups]
    estimates = []
    for group, profile in zip(groups, profiles, strict=True):
        held_out = group.alone.held_out
        checked = held_out.limit(profile) if held_out and recipe.cautious else profile
        checked = with_reason(checked, group.alone.reason)
        estimates.append(
            replace(group.alone, profile=checked, held_out=held_out and held_out.of(checked))
        )
    return estimates


def _fit(recipe: Recipe, group: Group) -> Estimate:
    sample = group.load().without_overlay()
    if recipe.instrument != "auto":
        sample = replace(sample, instrument=recipe.instrument)
    sample, finding = check_sample(sample, recipe)
    if finding.refusal:
        pooled = unpooled(sample, recipe, group.tone, finding.refusal)
    else:
        pooled = pool_group(sample, recipe, group.tone)
    fitted = fit_profile(pooled, recipe, sample.lit_radius)
    profile, warnings = check_profile(fitted, Fitted(pooled, finding, recipe))
    is_withheld = fitted.strength and not profile.strength
    return Estimate(
        profile,
        evidence={} if is_withheld else evidence_of(pooled, profile, recipe, sample.lit_radius),
        reason=finding.reason,
        scatter=pooled.scatter,
        scene_count=pooled.scenes,
        instrument=pooled.instrument.name if pooled.likelihood else "",
        held_out=hold_out(profile, pooled.held_out),
        steps=seam_steps(pooled, profile),
        seam=widest_pair(sample),
        warnings=warnings,
        sample=_hashes(sample),
    )


def _hashes(sample: Sample) -> tuple[str, ...]:
    times = sample.times or [""] * len(sample.measurements)
    return tuple(sorted(f"{perceptual_hash(c)} {times[at]}" for at, c in sample.usable.items()))


def _sharing(shared: Mapping[Key, Hashable | None]) -> list[list[Key]]:
    keys = defaultdict(list)
    for key, value in shared.items():
        if value is not None:
            keys[value].append(key)
    return list(keys.values())
