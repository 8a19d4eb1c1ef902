"""Combine the dark frames that were chosen for each group, and keep them in OUT for the workers."""

import hashlib
import io
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from vigpipe.calibration.darks import dark_frame
from vigpipe.errors import NoEstimateError
from vigpipe.optics.arrays import Floats
from vigpipe.pipeline.opening import Run
from vigpipe.state.cache import load, save
from vigpipe.state.groups import Capture, DarkFrame, ImageGroup
from vigpipe.state.workspace import Workspace, digest

if TYPE_CHECKING:
    from vigpipe.calibration.selection import Selection

FOLDER = "darks"


def give_darks(run: Run, choices: Mapping[ImageGroup, Mapping[Capture, "Selection | str"]]) -> None:
    """Set each group's dark frames and black level. Its sample keeps the images that have one."""
    made: dict[tuple[Selection | str, str], DarkFrame] = {}
    for group, chosen in choices.items():
        dtype = group.key.dtype
        for capture, selection in chosen.items():
            if (selection, dtype) not in made:
                made[selection, dtype] = _stored(run, selection, dtype)
            dark = made[selection, dtype]
            if "float" not in dtype and dark.level >= group.encoding.white(dtype):
                dark = _refused(f"it is as bright as the white level ({dark.origin})")
            group.darks[capture] = dark
        if not (usual := group.usual_dark) or usual.refusal:
            continue
        group.encoding = replace(group.encoding, black_level=usual.level)
        group.black_level_known, sample = True, []
        for each in group.sample:
            if each.capture and (own := group.darks[each.capture]).name:
                # Every frame is measured with its own dark replaced by the group's level.
                inputs = [own.name] if own.level == usual.level else [own.name, usual.level]
                sample.append(each._replace(statistics=digest(each.statistics, *inputs) + ".npz"))
        group.sample = sample


@lru_cache(maxsize=8)
def load_dark(workspace: Workspace, name: str) -> Floats:
    return load(workspace, f"{FOLDER}/{name}")


def _stored(run: Run, selection: "Selection | str", dtype: str) -> DarkFrame:
    if isinstance(selection, str):
        return _refused(selection)
    try:
        dark = dark_frame(selection, dtype).astype("<f4")
    except NoEstimateError as refusal:
        return _refused(str(refusal))
    file = io.BytesIO()
    np.save(file, dark)
    name = hashlib.sha256(file.getbuffer()).hexdigest()[:16] + ".npy"
    if run.cache.missing(FOLDER, [name]):
        save(run.workspace, f"{FOLDER}/{name}", dark)
    return DarkFrame(name, float(f"{np.median(dark):.7g}"), selection.title)


def _refused(cause: str) -> DarkFrame:
    return DarkFrame(refusal=f"the dark frame does not fit: {cause}")
