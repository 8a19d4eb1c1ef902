"""How an output array is stored: its chunks, shards, codec and dtype."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

from vigpipe.errors import VigpipeError
from vigpipe.io.axes import Axes
from vigpipe.io.zarr.array import Array
from vigpipe.io.zarr.chunks import COMPRESSORS
from vigpipe.io.zarr.documents import Node
from vigpipe.io.zarr.grid import Index
from vigpipe.io.zarr.hierarchy import new_array
from vigpipe.io.zarr.settings import Lengths, OutputSettings
from vigpipe.io.zarr.values import as_float32
from vigpipe.storage import Store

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


class ChunkLayout(NamedTuple):
    chunks: Index
    shards: Index | None = None

    @property
    def objects(self) -> Index:
        return self.shards or self.chunks


def choose_layout(
    source: Array,
    axes: Axes,
    settings: OutputSettings,
    together: Index,
    *,
    ome_dims: Sequence[str] = (),
) -> ChunkLayout:
    """`together` is the planes along each counting axis that the source stores in one piece."""
    plane, is_ome = axes.framed(source.shape), bool(ome_dims)
    plane_bytes = prod(plane) * source.dtype.itemsize
    side = OME_TILE_PX if is_ome else TILE_PX if plane_bytes > LARGEST_CHUNK_BYTES else max(plane)
    tile = (min(plane[0], side), min(plane[1], side), *plane[2:])
    single = axes.in_array_order((1,) * len(axes.counting), tile)
    if settings.chunks is not None or settings.shards is not None:
        return _as_configured(source, ome_dims or source.dims, axes, settings, single)
    if settings.plane_by_plane:
        return ChunkLayout(single)
    if source.shards and prod(axes.counted(source.shards)) <= MOST_PLANES_AN_OBJECT:
        if prod(axes.counted(source.chunks)) * plane_bytes <= LARGEST_ROW_BYTES:
            return ChunkLayout(source.chunks, source.shards)
        return ChunkLayout(
            axes.in_array_order(axes.counted(single), axes.framed(source.chunks)), source.shards
        )
    can_shard = source.node.zarr_format == 3
    if plane_bytes > SMALL_PLANE_BYTES or (is_ome and not can_shard):
        return ChunkLayout(single)
    planes = min(OBJECT_BYTES // plane_bytes, GATHERED_PLANES)
    gathered = axes.in_array_order(_gathered(source.shape, axes, together, planes), tile)
    if gathered == single:
        return ChunkLayout(single)
    return ChunkLayout(single, gathered) if can_shard else ChunkLayout(gathered)


def output_array(
    source: Array,
    store: Store,
    layout: ChunkLayout,
    settings: OutputSettings,
    *,
    nested: bool = False,
) -> Array:
    """The same array, stored anew. Flat keys spare a disk two folders a chunk."""
    node, dtype = source.node, settings.dtype or source.dtype
    fill_value, attributes = source.fill_value, node.attributes
    if dtype != source.dtype:
        fill_value, attributes = as_float32(source)
    names = node.document.get("dimension_names")
    empty = _new_node(
        node.zarr_format,
        settings.codec or "lz4",
        "/" if nested else ".",
        shape=source.shape,
        dtype=dtype,
        fill_value=fill_value,
        dimension_names=names and tuple(names),
        **layout._asdict(),
    )
    return Array(store, source.path, replace(empty, attributes=attributes))


def signature(array: Array) -> list[Any]:
    """Equal for two arrays if the stored objects of one serve the other. As JSON gives it back."""
    first = array.key((0,) * len(array.shape)).removeprefix(array.path).lstrip("/")
    return [[*array.chunks], [*array.objects], array.dtype.name, array.codec, first]


@lru_cache(maxsize=256)
def _new_node(zarr_format: int, codec: str, separator: str, **options: Any) -> Node:
    """Cached, since a plate has thousands of arrays of a few kinds."""
    keys = {"name": "default" if zarr_format == 3 else "v2", "separator": separator}
    options |= {"compressors": COMPRESSORS[codec][zarr_format], "chunk_key_encoding": keys}
    return new_array({}, zarr_format=zarr_format, **options)[1]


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


def _as_configured(
    source: Array, names: Sequence[str], axes: Axes, settings: OutputSettings, single: Index
) -> ChunkLayout:
    chunks = _lengths("chunks", settings.chunks, names, axes, single)
    shards = None
    if settings.shards:
        if source.node.zarr_format == 2:
            raise VigpipeError("output: shards need Zarr format 3, and the source is in format 2")
        across = axes.in_array_order(axes.counted(chunks), axes.framed(source.shape))
        shards = _lengths("shards", settings.shards, names, axes, _rounded_up(across, chunks))
        if settings.chunks is None:
            chunks = axes.in_array_order(axes.counted(chunks), axes.framed(shards))
        if shards != _rounded_up(shards, chunks):
            raise VigpipeError(f"output: shards of {shards} do not hold whole chunks of {chunks}")
    elif settings.shards is None and source.shards:
        shards = _rounded_up(source.shards, chunks)
    layout = ChunkLayout(chunks, shards)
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


def _lengths(key: str, given: Lengths, names: Sequence[str], axes: Axes, usual: Index) -> Index:
    lengths = given if isinstance(given, Mapping) else {}
    if isinstance(given, int):
        first = [axis for axis in axes.counting if axis != axes.band][:1]
        lengths = {names[axis]: given for axis in first}
    elif given and not isinstance(given, Mapping):
        if len(given) != len(names):
            raise VigpipeError(f"output: {key} needs a length for each of ({', '.join(names)})")
        lengths = dict(zip(names, given, strict=True))
    return tuple(lengths.get(name, length) for name, length in zip(names, usual, strict=True))


def _rounded_up(lengths: Index, steps: Index) -> Index:
    return tuple(-(-length // step) * step for length, step in zip(lengths, steps, strict=True))
