"""Tone: estimate each camera's tone curve, which all of its groups share."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial

from vigpipe import __version__
from vigpipe.execution.executor import batched
from vigpipe.execution.progress import in_steps
from vigpipe.inference.sample import Sample
from vigpipe.inference.tone_fit import MOST_GROUPS, fit_tone
from vigpipe.methods import METHODS
from vigpipe.optics.tone import ToneCurve
from vigpipe.pipeline.context import Run
from vigpipe.pipeline.sampling import BREAKDOWNS, StoredSample
from vigpipe.state.groups import GroupKey
from vigpipe.state.profiles import rounded
from vigpipe.state.statistics import FIT_FORMAT
from vigpipe.state.workspace import Workspace, digest

FOLDER = "tones"


def tone(run: Run, samples: Mapping[GroupKey, StoredSample]) -> dict[GroupKey, ToneCurve]:
    """For the groups that have one."""
    config, workspace = run.config, run.workspace
    bodies = defaultdict(list)
    if config.tone_curve and not METHODS[config.method].published:
        for key, sample in samples.items():
            if sample.group.is_estimated and sample.group.is_picture:
                bodies[(key.camera, key.serial, key.transfer) if key.camera else key].append(sample)

    names: dict[GroupKey, str] = {}
    largest = {}
    for members in bodies.values():
        chosen = sorted(members, key=lambda each: -len(each.frames))[:MOST_GROUPS]
        name = digest(__version__, FIT_FORMAT, [each.inputs for each in chosen]) + ".json"
        largest[name] = chosen
        names |= {each.group.key: name for each in members}
    stored = set(workspace.records.names(FOLDER))
    due = [body for body in largest.items() if body[0] not in stored]
    batches = batched(due, 1 + len(due) // 1000)
    list(run.executor.map("tone", partial(_tone_batch, workspace), batches, len(due)))
    run.in_use[FOLDER] |= set(largest)

    curves = {name: workspace.read(f"{FOLDER}/{name}")["curve"] for name in largest}
    return {key: ToneCurve(**curves[name]) for key, name in names.items() if curves[name]}


def _tone_batch(workspace: Workspace, bodies: list[tuple[str, list[StoredSample]]]) -> None:
    for name, members in in_steps(bodies):
        samples = [each.load(workspace) for each in members]
        try:
            curve = fit_tone(samples)
        except BREAKDOWNS:  # the group at fault fails in its own fit, which gives the reason
            curve = fit_tone([each for each in samples if _is_sound(each)])
        numbers = curve and {part: rounded(value) for part, value in _parts(curve).items()}
        workspace.write(f"{FOLDER}/{name}", {"curve": numbers}, durable=True)


def _parts(curve: ToneCurve) -> dict[str, float | tuple[float, ...]]:
    return {"log_slopes": curve.log_slopes, "contrast": curve.contrast}


def _is_sound(sample: Sample) -> bool:
    try:
        fit_tone([sample])
    except BREAKDOWNS:
        return False
    return True
