"""Fit: a profile for every group, one lens at a time, from stored statistics alone.

A lens's fit is stored under a digest of all that went into it, so only touched lenses are refitted.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

from vigpipe import __version__
from vigpipe.estimation.driver import Estimate
from vigpipe.pipeline.opening import Run
from vigpipe.pipeline.sampling import StoredSample
from vigpipe.state.groups import Capture
from vigpipe.state.profiles import rounded, store_profile
from vigpipe.state.statistics import FIT_FORMAT
from vigpipe.state.workspace import digest

FOLDER = "fits"


@dataclass(frozen=True)
class Fit:
    """What a group gets. As stored, it holds the blind estimate alone."""

    profile: str = ""
    """The id of the profile to apply. Empty if it was refused."""
    blind: str = ""
    """The id of the blind estimate, if one was made."""
    refusal: str = ""
    scatter: float = 1.0
    evidence: dict[str, Any] = field(default_factory=dict)
    """The precision and score of the curve, from which other settings can be predicted."""
    scene_count: float | None = None
    overlap_stops: list[float] | None = None
    """The corner loss that the held-out pairs show, before and after the blind estimate."""
    seam: dict[str, Any] | None = None
    """A held-out pair: its `frames`' statistics, and the `matrix` from the first to the second."""
    remarks: list[str] = field(default_factory=list)
    sample: list[str] = field(default_factory=list)
    """As `Estimate.sample`."""
    by_capture: dict[Capture, "Fit"] = field(default_factory=dict)
    """For the images that need another dark frame than the group's usual one."""

    def to_apply(self) -> "Fit":
        """Only what a worker needs to correct an image."""
        return Fit(
            self.profile, refusal=self.refusal, scatter=self.scatter, by_capture=self.by_capture
        )


def fit(
    run: Run, function: Callable[..., list[Estimate]], lenses: list[list[StoredSample]]
) -> list[list[Fit]]:
    """Fit a profile to each group, one lens at a time."""
    config = run.config
    recipe = config.method, config.model, config.cautious, config.options
    named = {}
    for lens in lenses:
        inputs = [(each.inputs, each.tone and each.tone.log_slopes) for each in lens]
        named[digest(__version__, FIT_FORMAT, recipe, inputs) + ".json"] = lens
    results = run.cache.map(FOLDER, _fit, named, (function,), stage="fit", title=_title, few=0)
    return [[Fit(**each) for each in lens] for lens in results]


def _title(lens: list[StoredSample]) -> str:
    return f"fit {lens[0].group.lens_title}"


def _fit(function: Callable[..., list[Estimate]], lens: list[StoredSample]) -> list[dict[str, Any]]:
    return list(map(asdict, map(_stored, lens, function(lens))))


def _stored(sample: StoredSample, estimate: Estimate) -> Fit:
    if estimate.profile is None:
        return Fit(refusal=estimate.refusal)
    name, evidence, seam = store_profile(sample.workspace, estimate.profile), {}, None
    if setting := estimate.evidence:
        evidence = {"precision": setting.precision.tolist(), "score": setting.score.tolist()}
    if estimate.seam:
        pair, matrix = estimate.seam
        seam = {"frames": [sample.names[index] for index in pair], "matrix": rounded(matrix)}
    held_out = estimate.held_out
    return Fit(
        name,
        name,
        scatter=rounded(estimate.scatter),
        evidence=evidence,
        scene_count=rounded(estimate.scene_count),
        overlap_stops=rounded([held_out.before_stops, held_out.after_stops]) if held_out else None,
        seam=seam,
        remarks=list(estimate.warnings),
        sample=list(estimate.sample),
    )
