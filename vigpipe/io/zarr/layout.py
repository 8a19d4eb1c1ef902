"""How an output array is stored: its chunks, shards, codec and dtype."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

from vigpipe.errors import VigpipeError
from vigpipe.io.axes import Axes
from vigpipe.io.zarr.codecs import COMPRESSORS
from vigpipe.io.zarr.grid import Index
from vigpipe.io.zarr.header import Header, header_of
from vigpipe.io.zarr.hierarchy import Draft
from vigpipe.io.zarr.values import as_float32
from vigpipe.io.zarr.wanted import Lengths, Wanted, by_name

LARGEST_CHUNK_BYTES = 256 * 2**20
TILE_PX = 4096
OME_TILE_PX = 2048  # viewers fetch only the tiles on the screen
SMALL_PLANE_BYTES = 2**20
"""Up to about here a request to a bucket costs more than the bytes that it carries."""
OBJECT_BYTES = 8 * 2**20
GATHERED_PLANES = 256
"""An append writes the last object again, and this many planes take about a second."""
MOST_PLANES_AN_OBJECT = 65_536
LARGEST_ROW_BYTES = 2**30
"""Of the planes that share their chunks, which a worker holds at once."""


@dataclass(frozen=True)
class Layout:
    chunks: Index
    shards: Index | None = None

    @property
    def objects(self) -> Index:
        return self.shards or self.chunks


def choose_layout(
    source: Header, axes: Axes, wanted: Wanted, together: Index, *, ome_dims: Sequence[str] = ()
) -> Layout:
    """`together` is the planes along each counting axis that the source stores in one piece."""
    plane, is_ome = axes.framed(source.shape), bool(ome_dims)
    plane_bytes = prod(plane) * source.dtype.itemsize
    side = OME_TILE_PX if is_ome else TILE_PX if plane_bytes > LARGEST_CHUNK_BYTES else max(plane)
    tile = (min(plane[0], side), min(plane[1], side), *plane[2:])
    single = axes.in_array_order((1,) * len(axes.counting), tile)
    if wanted.chunks is not None or wanted.shards is not None:
        return _as_wanted(source, ome_dims or source.dims, axes, wanted, single)
    if wanted.plane_by_plane:
        return Layout(single)
    if source.shards and prod(axes.counted(source.shards)) <= MOST_PLANES_AN_OBJECT:
        if prod(axes.counted(source.chunks)) * plane_bytes <= LARGEST_ROW_BYTES:
            return Layout(source.chunks, source.shards)
        return Layout(
            axes.in_array_order(axes.counted(single), axes.framed(source.chunks)), source.shards
        )
    can_shard = source.node.zarr_format == 3
    if plane_bytes > SMALL_PLANE_BYTES or (is_ome and not can_shard):
        return Layout(single)
    planes = min(OBJECT_BYTES // plane_bytes, GATHERED_PLANES)
    gathered = axes.in_array_order(_gathered(source.shape, axes, together, planes), tile)
    if gathered == single:
        return Layout(single)
    return Layout(single, gathered) if can_shard else Layout(gathered)


def output_header(
    source: Header,
    layout: Layout,
    *,
    codec: str | None,
    dtype: str | None = None,
    nested: bool = False,
) -> Header:
    """The same array, stored anew. Flat keys spare a disk two folders a chunk."""
    node = source.node
    fill_value, attributes = source.fill_value, node.attributes
    if dtype and dtype != source.dtype:
        fill_value, attributes = as_float32(source)
    keys = {
        "name": "default" if node.zarr_format == 3 else "v2",
        "separator": "/" if nested else ".",
    }
    draft = Draft(
        zarr_format=node.zarr_format,
        shape=source.shape,
        dtype=dtype or source.dtype,
        fill_value=fill_value,
        dimension_names=node.document.get("dimension_names"),
        attributes=attributes,
        chunks=layout.chunks,
        shards=layout.shards,
        compressors=COMPRESSORS[codec or "lz4"][node.zarr_format],
        chunk_key_encoding=keys,
    )
    return header_of(draft.node)


def signature(header: Header) -> list[Any]:
    """Equal for two arrays if the stored objects of one serve the other. As JSON gives it back."""
    first = header.key((0,) * len(header.shape))
    return [[*header.chunks], [*header.objects], header.dtype.name, header.codec, first]


def _gathered(shape: Index, axes: Axes, together: Index, planes: int) -> Index:
    """About `planes` positions, in whole pieces of the source, and never of two bands."""
    lengths = dict(zip(axes.counting, together, strict=True))
    if axes.band is not None:
        lengths[axes.band] = 1
    free = [axis for axis in axes.counting if axis != axes.band]
    for axis in reversed(free):
        times = max(planes // prod(lengths.values()), 1)
        if axis != free[0] or shape[axis] == 1:
            # A power of two, so that growth along an inner axis seldom changes the layout.
            times = min(times, 1 << (-(-shape[axis] // lengths[axis]) - 1).bit_length())
        lengths[axis] *= times
    return tuple(lengths.values())


def _as_wanted(
    source: Header, names: Sequence[str], axes: Axes, wanted: Wanted, single: Index
) -> Layout:
    chunks = _lengths("chunks", wanted.chunks, names, axes, single)
    shards = None
    if wanted.shards:
        if source.node.zarr_format == 2:
            raise VigpipeError("output: shards need Zarr format 3, and the source is in format 2")
        across = axes.in_array_order(axes.counted(chunks), axes.framed(source.shape))
        shards = _lengths("shards", wanted.shards, names, axes, _rounded_up(across, chunks))
        if wanted.chunks is None:
            chunks = axes.in_array_order(axes.counted(chunks), axes.framed(shards))
        if shards != _rounded_up(shards, chunks):
            raise VigpipeError(f"output: shards of {shards} do not hold whole chunks of {chunks}")
    elif wanted.shards is None and source.shards:
        shards = _rounded_up(source.shards, chunks)
    layout = Layout(chunks, shards)
    row = map(max, chunks, axes.in_array_order(axes.counted(chunks), axes.framed(source.shape)))
    if prod(axes.counted(chunks)) > 1 and prod(row) * source.dtype.itemsize > LARGEST_ROW_BYTES:
        raise VigpipeError(
            f"output: chunks of {chunks} need over {LARGEST_ROW_BYTES >> 30} GiB of frames in "
            "memory at once; put fewer frames in a chunk, and gather them with shards"
        )
    if prod(axes.counted(layout.objects)) > MOST_PLANES_AN_OBJECT:
        raise VigpipeError(
            f"output: {layout.objects} puts over {MOST_PLANES_AN_OBJECT:,} frames in one object"
        )
    return layout


def _lengths(
    key: str, given: Lengths | None, names: Sequence[str], axes: Axes, usual: Index
) -> Index:
    lengths = by_name(given)
    if isinstance(given, int):
        first = [axis for axis in axes.counting if axis != axes.band][:1]
        lengths = {names[axis]: given for axis in first}
    elif given and not lengths:
        if len(given) != len(names):
            raise VigpipeError(f"output: {key} needs a length for each of ({', '.join(names)})")
        lengths = dict(zip(names, given, strict=True))
    return tuple(lengths.get(name, length) for name, length in zip(names, usual, strict=True))


def _rounded_up(lengths: Index, steps: Index) -> Index:
    return tuple(-(-length // step) * step for length, step in zip(lengths, steps, strict=True))
