"""Tone: estimate each camera's tone curve, which all of its groups share."""

from collections.abc import Callable
from functools import partial

from vigpipe import __version__
from vigpipe.execution.executor import batched
from vigpipe.execution.progress import in_steps
from vigpipe.optics.tone import ToneCurve
from vigpipe.pipeline.context import Run
from vigpipe.pipeline.sampling import StoredSample
from vigpipe.state.profiles import rounded
from vigpipe.state.statistics import FIT_FORMAT
from vigpipe.state.workspace import digest

FOLDER = "tones"


def tone(
    run: Run, function: Callable[..., ToneCurve | None], cameras: list[list[StoredSample]]
) -> list[ToneCurve | None]:
    named = {
        digest(__version__, FIT_FORMAT, [each.inputs for each in samples]) + ".json": samples
        for samples in cameras
    }
    stored = set(run.workspace.records.names(FOLDER))
    due = [camera for camera in named.items() if camera[0] not in stored]
    batches = batched(due, 1 + len(due) // 1000)
    list(run.executor.map("tone", partial(_tone_batch, function), batches, len(due)))
    run.in_use[FOLDER] |= set(named)
    curves = [run.workspace.read(f"{FOLDER}/{name}")["curve"] for name in named]
    return [curve and ToneCurve(**curve) for curve in curves]


def _tone_batch(
    function: Callable[..., ToneCurve | None], cameras: list[tuple[str, list[StoredSample]]]
) -> None:
    for name, samples in in_steps(cameras):
        parts = None
        if curve := function(samples):
            parts = {"log_slopes": rounded(curve.log_slopes), "contrast": rounded(curve.contrast)}
        samples[0].workspace.write(f"{FOLDER}/{name}", {"curve": parts}, durable=True)
