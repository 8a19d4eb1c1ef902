"""Nikon's ND2, through the nd2 library."""

import json
import re
from dataclasses import asdict, replace
from functools import lru_cache, partial
from typing import Any, BinaryIO, cast

import numpy as np
from nd2 import ND2File

from vigpipe.io.files.formats.acquisition import (
    LINE_SCAN,
    Acquisition,
    Channel,
    FieldOfView,
    Slice,
    Spacing,
)
from vigpipe.io.files.formats.faults import damaged
from vigpipe.optics.arrays import Pixels

_AXES = {"TimeLoop": "t", "NETimeLoop": "t", "ZStackLoop": "z"}
"""Any other loop moves to another field of view."""
_LEAST_FRAME_BYTES = 16
"""The header of its chunk."""
_EXPOSURE = re.compile(r"^\s*Exposure: ([\d.]+) (m?)s\b", re.MULTILINE)


def acquisition(stream: BinaryIO) -> Acquisition:
    file = ND2File(cast(Any, stream))
    stored = file.attributes
    samples = file.components_per_channel
    shape = (stored.heightPx, stored.widthPx or 0, *[3] * (samples == 3))
    try:
        known, caveat = file.metadata.channels or [], ""
    except Exception:  # the library raises all kinds for unusual metadata; the pixels are good
        known, caveat = [], "its channels' names and its scale cannot be read, and were left out"
    channels = _channels(file, known, stored.componentCount // (3 if samples == 3 else 1))

    @lru_cache(maxsize=1)
    def frame(index: int) -> Pixels:
        """All channels are stored together, and colours as blue, green and red."""
        pixels = file.read_frame(index).reshape(-1, *shape[:2], samples)
        if samples == 3:
            return pixels[..., ::-1]
        return np.moveaxis(pixels, 3, 1).reshape(-1, *shape)

    def decode(index: int, channel: int) -> Pixels:
        return frame(index)[channel]

    fields: dict[int, FieldOfView] = {}
    slices, places = [], _places(file, stream.seek(0, 2))
    spacing = _spacing(file, known, places) if known else Spacing()
    for index, (position, t, z) in enumerate(places):
        if position not in fields:
            fields[position] = FieldOfView(
                f"position {position + 1}",
                shape,
                file.dtype,
                channels,
                spacing,
                bits=stored.bitsPerComponentSignificant,
            )
            if known:
                fields[position] = _described(fields[position], file, known[0], index)
        for channel in range(len(channels)):
            slices.append(Slice(fields[position], t, z, channel, partial(decode, index, channel)))
    return Acquisition(slices, "metadata.json", partial(_metadata, file, known), caveat)


def _places(file: ND2File, size: int) -> list[list[int]]:
    """Each frame's position, time and depth.

    An acquisition may have been stopped early. Frames beyond its loops are taken for later times.
    """
    count = file.attributes.sequenceCount
    if count * _LEAST_FRAME_BYTES > size:
        raise damaged("ND2", "it lists more frames than it can hold")
    rest, places, lengths = np.arange(count), np.zeros((3, count), int), [1, 1, 1]
    for loop in reversed(file.experiment):
        axis = "ptz".index(_AXES.get(loop.type, "p"))
        rest, index = np.divmod(rest, loop.count)
        places[axis] += index * lengths[axis]
        lengths[axis] *= loop.count
    places[1] += rest * lengths[1]
    return places.T.tolist()


def _channels(file: ND2File, known: list[Any], count: int) -> list[Channel]:
    if len(known) != count:
        return [Channel()] * count
    stated = _EXPOSURE.findall(file.text_info.get("description", ""))
    exposures = [float(time) / (1000 if milli else 1) for time, milli in stated]
    return [
        Channel(each.channel.name.strip(), each.channel.color.as_hex()[1:], exposure)
        for each, exposure in zip(
            known, exposures if len(exposures) == count else [0.0] * count, strict=True
        )
    ]


def _spacing(file: ND2File, known: list[Any], places: list[list[int]]) -> Spacing:
    size, interval = file.voxel_size(), 0.0
    timed = places[: len(file.loop_indices)]
    starts = [index for index, (position, _, z) in enumerate(timed) if not (position or z)]
    if len(starts) > 1 and not file.is_legacy:
        first, last = (_of_frame(file, starts[at]).time for at in (0, -1))
        interval = (last.relativeTimeMs - first.relativeTimeMs) / 1000 / (len(starts) - 1)
    has_x, has_y, has_z = known[0].volume.axesCalibrated
    return Spacing(max(interval, 0), size.z * has_z, size.y * has_y, size.x * has_x)


def _described(field: FieldOfView, file: ND2File, channel: Any, index: int) -> FieldOfView:
    """With its optics, and the name and place on the stage that its first frame has."""
    optics, volume = channel.microscope, channel.volume
    field = replace(
        field,
        objective=optics.objectiveName or "",
        zoom=optics.zoomMagnification or 0.0,
        keep_because=LINE_SCAN if "time" in volume.axesInterpretation[:2] else "",
    )
    if file.is_legacy or not field.spacing.x:
        return field
    position = _of_frame(file, index).position
    # The stage's position is the frame's centre, along axes that need not be the camera's.
    to_stage = np.reshape(volume.cameraTransformationMatrix, (2, 2)) * field.spacing.x
    if volume.pixelToStageTransformationMatrix:
        to_stage = np.reshape(volume.pixelToStageTransformationMatrix, (2, 3))[:, :2]
    centre = (np.linalg.pinv(to_stage) @ position.stagePositionUm[:2])[::-1]
    y, x = ((centre - np.divide(field.shape[:2], 2)) * field.spacing[2:]).tolist()
    return replace(field, name=position.name or field.name, origin=(y, x))


def _of_frame(file: ND2File, index: int) -> Any:
    """Its time and position. The oldest files have none."""
    return cast(Any, file.frame_metadata(index)).channels[0]


def _metadata(file: ND2File, known: list[Any]) -> str:
    recorded: dict[str, Any] = {
        "text_info": file.text_info,
        "attributes": file.attributes._asdict(),
        "channels": list(map(asdict, known)),
        "experiment": list(map(asdict, file.experiment)),
    }
    try:
        recorded["events"] = [] if file.is_legacy else file.events()
    except Exception as error:  # as for the channels
        recorded["events"] = f"they cannot be read: {error}"
    return json.dumps(recorded, indent=1, default=str, ensure_ascii=False)
