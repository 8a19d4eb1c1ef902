"""Fit: a profile for every group, one lens at a time, from stored statistics alone.

A lens's fit is stored under a digest of all that went into it, so only touched lenses are refitted.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

from vigpipe import __version__
from vigpipe.estimation.driver import Estimate
from vigpipe.execution.executor import batched
from vigpipe.execution.progress import in_steps
from vigpipe.pipeline.context import Run
from vigpipe.pipeline.sampling import StoredSample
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

    def to_apply(self) -> "Fit":
        """Only what a worker needs to correct an image, since every batch carries it."""
        return Fit(self.profile, refusal=self.refusal, scatter=self.scatter)


def fit(
    run: Run, function: Callable[..., list[Estimate]], lenses: list[list[StoredSample]]
) -> list[list[Fit]]:
    config, workspace = run.config, run.workspace
    recipe = config.method, config.model, config.cautious, config.options
    named = {}
    for lens in lenses:
        inputs = [(each.inputs, each.tone and each.tone.log_slopes) for each in lens]
        named[digest(__version__, FIT_FORMAT, recipe, inputs) + ".json"] = lens

    fitted = set(workspace.records.names(FOLDER))
    due = [(name, lens) for name, lens in named.items() if name not in fitted]
    batches = batched(due, 1 + len(named) // 1000)
    list(run.executor.map("fit", partial(_fit_batch, function), batches, len(due), name=_task_name))
    run.in_use[FOLDER] |= set(named)
    return [[Fit(**each) for each in workspace.read(f"{FOLDER}/{name}")] for name in named]


def _task_name(lenses: list[tuple[str, list[StoredSample]]]) -> str:
    return "fit " + "; ".join(lens[0].group.lens_title for _, lens in lenses)


def _fit_batch(
    function: Callable[..., list[Estimate]], lenses: list[tuple[str, list[StoredSample]]]
) -> None:
    for name, lens in in_steps(lenses):
        fits = map(_stored, lens, function(lens))
        lens[0].workspace.write(f"{FOLDER}/{name}", list(map(asdict, fits)), durable=True)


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
    )
