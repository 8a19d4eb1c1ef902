"""Fit and combine: a profile for every group, from stored statistics alone.

Each result is stored under a digest of all that went into it. So a new image refits its own group,
and then combines its lens again from evidence that is already there.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from vigpipe import __version__
from vigpipe.checks.holdout import HoldOut
from vigpipe.estimation.driver import Estimate
from vigpipe.optics.profile_document import rounded
from vigpipe.pipeline.opening import Run
from vigpipe.pipeline.sampling import StoredSample
from vigpipe.state.groups import Capture
from vigpipe.state.profiles import load_profile, store_profile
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
    """What the joint fit of its lens takes, in a run or a library."""
    reason: str = ""
    """As `Estimate.reason`."""
    scene_count: float | None = None
    instrument: str = ""
    overlap_stops: list[float] | None = None
    """The corner loss that the held-out pairs show, before and after the blind estimate."""
    held_out: dict[str, Any] | None = None
    """The `HoldOut`, which tests the joint fit too."""
    step_stops: list[float] | None = None
    """The step where a stage's tiles meet, before and after."""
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


def fit(run: Run, function: Callable[..., Estimate], jobs: list[list[StoredSample]]) -> list[Fit]:
    """Fit a profile to each group by itself."""
    named = {_name(run, samples): samples for samples in jobs}
    results = run.cache.map(FOLDER, _fit, named, (function,), stage="fit", title=_title, few=0)
    return [Fit(**each) for each in results]


def combine(
    run: Run, function: Callable[..., list[Estimate]], lenses: list[list[StoredSample]]
) -> list[list[Fit]]:
    """Fit the settings of each lens together."""
    named = {_name(run, lens): lens for lens in lenses}
    results = run.cache.map(FOLDER, _combine, named, (function,), stage="combine", few=0)
    return [
        [replace(each.alone, **changed) for each, changed in zip(lens, result, strict=True)]
        for lens, result in zip(lenses, results, strict=True)
    ]


def _name(run: Run, samples: list[StoredSample]) -> str:
    config = run.config
    recipe = config.method, config.model, config.cautious, config.options, config.instrument
    inputs = [(each.inputs, each.tone and each.tone.log_slopes) for each in samples]
    return digest(__version__, FIT_FORMAT, recipe, inputs) + ".json"


def _title(samples: list[StoredSample]) -> str:
    return f"fit {samples[0].group.title}"


def _fit(function: Callable[..., Estimate], samples: list[StoredSample]) -> dict[str, Any]:
    return asdict(_stored(samples[0], function(samples)))


def _combine(function: Callable[..., list[Estimate]], lens: list[StoredSample]) -> list[Any]:
    """For each group, the parts of its `Fit` that the joint fit changes."""
    estimates = function([replace(each, alone=_loaded(each)) for each in lens])
    fits = map(_stored, lens, estimates)
    parts = "profile", "blind", "overlap_stops", "remarks"
    return [{part: getattr(each, part) for part in parts} for each in fits]


def _loaded(sample: StoredSample) -> Estimate:
    alone: Fit = sample.alone
    return Estimate(
        load_profile(sample.workspace, alone.profile),
        evidence=alone.evidence,
        reason=alone.reason,
        held_out=HoldOut(**alone.held_out) if alone.held_out else None,
        warnings=tuple(alone.remarks),
    )


def _stored(sample: StoredSample, estimate: Estimate) -> Fit:
    if estimate.profile is None:
        return Fit(refusal=estimate.refusal)
    name, seam = store_profile(sample.workspace, estimate.profile), None
    if estimate.seam:
        pair, matrix = estimate.seam
        seam = {"frames": [sample.names[index] for index in pair], "matrix": rounded(matrix)}
    held_out = estimate.held_out
    return Fit(
        name,
        name,
        scatter=rounded(estimate.scatter),
        evidence=estimate.evidence,
        reason=estimate.reason,
        instrument=estimate.instrument,
        scene_count=rounded(estimate.scene_count),
        overlap_stops=rounded([held_out.before_stops, held_out.after_stops]) if held_out else None,
        held_out=asdict(held_out) if held_out else None,
        step_stops=rounded(estimate.steps[:2]) if estimate.steps else None,
        seam=seam,
        remarks=list(estimate.warnings),
        sample=list(estimate.sample),
    )
