"""The OME-Zarr store that a microscope's own file becomes.

zarr encodes the arrays and yaozarrs builds the metadata, both in memory, so that each object can
go to any store. The root lists every field of view, as bioio expects of scenes. If there are
several, each is also an image of its own in a numbered group, which ome-zarr can open.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import zarr
from yaozarrs import v05
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from vigpipe.io.files.formats.acquisition import Acquisition, Channel, FieldOfView, Slice
from vigpipe.io.files.formats.options import WriteOptions
from vigpipe.io.protocols import Change
from vigpipe.io.zarr import stamp
from vigpipe.optics.arrays import with_channels

_LONGEST_CHUNK_SIDE = 4096
"""A camera's frame is one chunk, and a stitched one is several."""
_PRIMARIES = (Channel("red", "FF0000"), Channel("green", "00FF00"), Channel("blue", "0000FF"))


def objects(
    source: Acquisition, change: Change, writing: WriteOptions
) -> Iterator[tuple[str, bytes]]:
    """Every key and its bytes, with each plane read and changed in turn."""
    pending: dict[str, Any] = {}
    store = MemoryStore(pending)

    def drained() -> Iterator[tuple[str, bytes]]:
        while pending:
            key, buffer = pending.popitem()
            yield key, buffer.to_bytes()

    fields: dict[FieldOfView, list[Slice]] = defaultdict(list)
    for each in source.slices:
        fields[each.field].append(each)
    paths = {field: f"{n}/0" if len(fields) > 1 else "0" for n, field in enumerate(fields)}
    root = zarr.create_group(store, zarr_format=3)
    arrays = {field: _array(root, paths[field], own, writing) for field, own in fields.items()}
    documents = dict(pending)
    pending.clear()

    brightest = {field: np.zeros(array.shape[1]) for field, array in arrays.items()}
    corrected = set()
    for index, (field, t, z, channel, _) in enumerate(source.slices):
        pixels = source.slices[index].read()
        changed = change(index, pixels)
        if changed is not None:
            corrected.add(field)
        planes = np.moveaxis(with_channels(pixels if changed is None else changed), 2, 0)
        place = slice(channel * len(planes), (channel + 1) * len(planes))
        arrays[field][t, place, z] = planes
        highest = planes.max(
            initial=0, where=np.isfinite(planes) if field.dtype.kind == "f" else True
        )
        brightest[field][place] = np.maximum(brightest[field][place], highest)
        yield from drained()

    pending.update(documents)
    for field in corrected:
        arrays[field].attrs.update(
            vigpipe_format=stamp.FORMAT,
            vigpipe_corrected=1,
            vigpipe_profiles=" ".join(writing.profiles),
            vigpipe_version=writing.written_by,
        )
    names = dict(zip(fields, _distinct(field.name for field in fields), strict=True))
    images = [_multiscale(field, names[field], paths[field]) for field in fields]
    first = next(iter(fields))
    # The root can describe the channels only if all fields have the same.
    is_alike = all(_channels(field) == _channels(first) for field in fields)
    display = _display(first, np.max(list(brightest.values()), axis=0)) if is_alike else None
    root.attrs.put(_attributes(images, display))
    for number, field in enumerate(fields if len(fields) > 1 else ()):
        image = _multiscale(field, names[field], "0")
        root[str(number)].attrs.put(_attributes([image], _display(field, brightest[field])))
    root.create_group("source")
    yield f"source/{source.metadata_name}", source.metadata().encode(errors="replace")
    yield from drained()


def _array(
    root: zarr.Group, path: str, slices: Sequence[Slice], writing: WriteOptions
) -> zarr.Array:
    field = slices[0].field
    times, depths = (
        max(indices) + 1 for indices in zip(*((s.t, s.z) for s in slices), strict=True)
    )
    return root.create_array(
        path,
        shape=(times, len(_channels(field)), depths, *field.shape[:2]),
        chunks=(1, 1, 1, *(min(side, _LONGEST_CHUNK_SIDE) for side in field.shape[:2])),
        dtype="float32" if writing.as_float and field.dtype.kind != "f" else field.dtype,
        compressors=BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"),
        dimension_names=tuple("tczyx"),
        config={"write_empty_chunks": True},
    )


def _channels(field: FieldOfView) -> list[Channel]:
    """OME-Zarr has no axis for colour, so a colour image has three channels."""
    named = [
        Channel(name or "channel 1", each.colour)
        for name, each in zip(field.channel_names, field.channels, strict=True)
    ]
    if len(field.shape) == 2:
        return named
    prefixes = [f"{each.name} " for each in named] if len(named) > 1 else [""]
    return [Channel(prefix + name, colour) for prefix in prefixes for name, colour, _ in _PRIMARIES]


def _distinct(names: Iterable[str]) -> Iterator[str]:
    counts = Counter[str]()
    for name in names:
        counts[name] += 1
        yield name if counts[name] == 1 else f"{name} ({counts[name]})"


def _multiscale(field: FieldOfView, name: str, path: str) -> v05.Multiscale:
    t, *space = field.spacing
    axes: list[Any] = [
        v05.TimeAxis(name="t", unit="second" if t else None),
        v05.ChannelAxis(name="c"),
        *(
            v05.SpaceAxis(name=axis, unit="micrometer" if step else None)
            for axis, step in zip("zyx", space, strict=True)
        ),
    ]
    transformations: list[Any] = [
        v05.ScaleTransformation(scale=[step or 1.0 for step in (t, 1.0, *space)]),
        v05.TranslationTransformation(translation=[0.0, 0.0, 0.0, *field.origin]),
    ]
    dataset = v05.Dataset(path=path, coordinateTransformations=transformations)
    return v05.Multiscale(name=name, axes=axes, datasets=[dataset])


def _display(field: FieldOfView, brightest: Iterable[float]) -> v05.Omero:
    """A colour image shares one window between its channels, so that its hues hold."""
    channels = []
    for (name, colour, _), end in zip(_channels(field), map(float, brightest), strict=True):
        top = field.white_level or (end if field.dtype.kind == "f" else np.iinfo(field.dtype).max)
        window = v05.OmeroWindow(min=0, max=max(top, end), start=0, end=end or 1)
        colour = colour.upper() if re.fullmatch("[0-9A-Fa-f]{6}", colour) else "FFFFFF"
        channels.append(v05.OmeroChannel(label=name, color=colour, window=window, active=True))
    return v05.Omero(channels=channels)


def _attributes(images: list[v05.Multiscale], display: v05.Omero | None) -> dict[str, Any]:
    image = v05.Image(multiscales=images, omero=display)
    return {"ome": image.model_dump(mode="json", exclude_none=True)}
