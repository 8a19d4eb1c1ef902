"""A Zarr or OME-Zarr store as a source. An entry is a block of one stack."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import isfinite, prod
from typing import Any

from vigpipe.errors import ImageError, StorageError, UnavailableError, VigpipeError
from vigpipe.io.axes import Dims
from vigpipe.io.frames import Frame, Tags
from vigpipe.io.protocols import Entry, Gap, Item, Kind, Source
from vigpipe.io.zarr import fingerprints, grid, ome
from vigpipe.io.zarr.block import Block
from vigpipe.io.zarr.columns import SourceColumns
from vigpipe.io.zarr.coordinates import rows_of, with_row
from vigpipe.io.zarr.documents import Node, read_hierarchy
from vigpipe.io.zarr.grid import Box, Index
from vigpipe.io.zarr.plain import Variables, check_dims
from vigpipe.io.zarr.settings import OutputSettings
from vigpipe.io.zarr.stack import Stack
from vigpipe.io.zarr.versions import list_entries
from vigpipe.optics.arrays import Pixels
from vigpipe.storage.base import Store

MOST_FRAMES = 200_000_000
MOST_CHUNKS_A_PLANE = 1_000_000
MOST_OBJECTS = 2_000_000_000
"""A listing takes a byte of memory for each, stored or not."""
LARGEST_CHUNK_BYTES = 16 * 2**30
_CHANGED = "the store changed after it was listed; the next run will take it"


@dataclass(frozen=True)
class ZarrSource(Source):
    """The store as it was when opened: frames that are appended later wait for the next run."""

    store: Store
    stacks: Mapping[str, Stack]
    nodes: Mapping[str, Node]
    """The hierarchy, in which coordinates match the stacks in length. Empty for OME-Zarr."""
    left_out: Mapping[str, str]
    """Why each array that might hold images is only copied."""
    max_pixels: int

    @classmethod
    def open(
        cls,
        store: Store,
        root: Node,
        *,
        dims: Dims,
        variable: str | None,
        max_pixels: int,
        output: OutputSettings,
    ) -> "ZarrSource":
        try:
            nodes = {} if ome.kind_of(root) else read_hierarchy(store, root)
            stacks, left_out = _find_stacks(store, nodes or {"": root}, dims, variable, output)
            check_dims(stacks, dims)
            output.check_names(sorted({name for each in stacks for name in each.dims}))
            _check_count(store, stacks)
            for stack in stacks:
                _check(stack)
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise VigpipeError(f"cannot use the metadata of {store.location}: {cause}") from error
        if not stacks:
            cause = next(iter(left_out.values()), "no array in it has a y and an x dimension")
            raise VigpipeError(f"{store.location} lists no images: {cause}")
        return cls(store, {stack.name: stack for stack in stacks}, nodes, left_out, max_pixels)

    @property
    def kind(self) -> Kind:
        return "zarr"

    def entries(self) -> Iterator[Entry]:
        if len(self.stacks) == 1:
            yield from list_entries(next(iter(self.stacks.values())))
        else:  # a plate has thousands of arrays to list
            for entries in self.store.map(lambda s: [*list_entries(s)], self.stacks.values()):
                yield from entries
        for path, reason in self.left_out.items():
            yield Entry(path, reason, 0, skip_because=reason)

    def describe(self, entries: Sequence[Entry]) -> Iterator[Sequence[Frame] | Exception]:
        for entry in entries:
            try:
                if (found := self.locate(entry.path)) is None:
                    raise UnavailableError(_CHANGED)
                yield self._frames(*found)
            except (ImageError, StorageError) as error:
                yield error

    def read(self, item: Item, indices: Sequence[int], *, reduced: bool) -> Iterator[Pixels | Gap]:
        return self.block_of(item).read(indices)

    def fingerprint(self, item: Item) -> str:
        return self.block_of(item).fingerprint()

    def recognise(self, known: Item, entry: Entry) -> list[bool]:
        [frames] = self.describe([entry])
        if isinstance(frames, Exception):
            raise frames
        now = self.read(Item(entry, frames), range(len(frames)), reduced=False)
        return fingerprints.compare(known.receipt.source_hash, len(known.frames), now)

    def columns(self) -> SourceColumns:
        return SourceColumns(self)

    def has_replaced(self, path: str) -> bool:
        """Whether an entry that is no longer listed was only cut into other blocks."""
        name, _, numbers = path.rpartition("/")
        stack, first = self.stacks.get(name), numbers.split(".")
        if stack is None or not all(map(str.isdecimal, first)):
            return False
        return len(first) != len(stack.counts) or self.position_of(path) is not None

    def has_overlapping_fields(self, path: str) -> bool:
        stack = self.stacks.get(path.rpartition("/")[0])
        return bool(stack and stack.fields_overlap)

    def locate(self, path: str) -> tuple[Stack, Box] | None:
        """The block that an entry's path names, if the store has it."""
        found = self.position_of(path)
        if found is None:
            return None
        stack, block = found[0], found[0].blocks.cell(found[1])
        return (stack, block) if stack.path(block) == path else None

    def position_of(self, name: str) -> tuple[Stack, Index] | None:
        """The plane that a name such as `images/17` stands for, if the store has it."""
        stack_name, _, numbers = name.rpartition("/")
        stack, parts = self.stacks.get(stack_name), numbers.split(".")
        if stack is None or not all(map(str.isdecimal, parts)):
            return None
        position = tuple(map(int, parts)) if stack.counts else ()
        return (stack, position) if stack.holds(position) else None

    def block_of(self, item: Item) -> Block:
        found = self.locate(item.entry.path)
        if found is None or grid.size(found[1]) * found[0].frames_a_plane != len(item.frames):
            raise UnavailableError(_CHANGED)
        return Block(*found, item.entry.version)

    def _frames(self, stack: Stack, block: Box) -> list[Frame]:
        height, width = stack.plane_shape[:2]
        if height * width > self.max_pixels:
            raise ImageError(
                f"its frames of {width} × {height} pixels are over the limit of "
                f"{self.max_pixels / 1e6:g} MP"
            )
        common, frames = _common_frame(stack), []
        for position, row in zip(product(*block), rows_of(stack.coordinates, block), strict=True):
            frame = _described(stack, position, common, row)
            frames += [
                replace(frame, name=f"{frame.name}/field_{number}", shape=tuple(map(len, box)))
                for number, box in enumerate(stack.fields, 1)
            ] or [frame]
        return frames


def _find_stacks(
    store: Store,
    nodes: Mapping[str, Node],
    dims: Dims,
    variable: str | None,
    output: OutputSettings,
) -> tuple[list[Stack], dict[str, str]]:
    """OME-Zarr nodes go by their own metadata, wherever they lie. The rest goes by names."""
    tops: list[str] = []
    arrays = {}
    for path, node in nodes.items():
        if any(path.startswith(f"{top}/") for top in tops):
            continue
        if ome.kind_of(node):
            tops.append(path)
        elif node.is_array:
            arrays[path] = node
    variables = Variables(store, arrays, dims, output, has_ome=bool(tops))
    if variable and variable.strip("/") in tops:
        tops = [variable.strip("/")]
        stacks, left_out = list[Stack](), dict[str, str]()
    elif variable and tops != [""] and not nodes[""].is_array:
        every = {path: node for path, node in nodes.items() if node.is_array}
        return [replace(variables, nodes=every).named(variable)], {}
    else:
        stacks, left_out = variables.search()
    for top in tops:
        if ome.is_labels(nodes[top]):
            left_out[top] = "it is a label image, not light, going by its metadata"
        else:
            stacks += ome.find_stacks(store, top, nodes[top], output)
    return stacks, left_out


def _common_frame(stack: Stack) -> Frame:
    values = stack.values
    return Frame(
        stack.plane_shape,
        values.dtype.name,
        white_level=values.high if isfinite(values.high) and values.high > 0 else None,
        alpha=stack.alpha,
        tags=Tags(corrected=stack.stamp.corrected),
        stack=stack.pool,
        no_data=values.no_data,
    )


def _described(stack: Stack, position: Index, common: Frame, row: Mapping[str, Any]) -> Frame:
    axes, channel = stack.axes, None
    if axes.band is not None:
        channel = position[axes.counting.index(axes.band)]
    if stack.bands:
        own, told = stack.bands[channel or 0], row.get("band")
        row = {**row, "band": own if not told or own.endswith(told) else f"{own} {told}"}
    if stack.stamp.from_files and not row.get("path"):
        row = {**row, "keep_because": "its file has moved to another array"}
    name, keep_because = stack.plane_name(position), stack.keep_bands[channel or 0]
    frame = replace(common, name=name, channel=channel, keep_because=keep_because)
    return with_row(frame, row) if row else frame


def _check_count(store: Store, stacks: list[Stack]) -> None:
    count = sum(prod(stack.counts) * stack.frames_a_plane for stack in stacks)
    if count > MOST_FRAMES:
        raise VigpipeError(
            f"{store.location} has {count:,} frames, and the limit is {MOST_FRAMES:,}; "
            "check its shape, or split it"
        )


def _check(stack: Stack) -> None:
    where, array = stack.array.location, stack.array
    if array.dtype.kind not in "buif":
        raise VigpipeError(f"{where} holds {array.dtype} values; images need integers or floats")
    if not all(stack.plane_shape):
        raise VigpipeError(f"{where} has empty frames, of the shape {stack.plane_shape}")
    if prod(array.chunks) * array.dtype.itemsize > LARGEST_CHUNK_BYTES:
        raise VigpipeError(
            f"{where} has chunks of {array.chunks}, over the limit of "
            f"{LARGEST_CHUNK_BYTES >> 30} GiB; rechunk it"
        )
    if prod(stack.plane_shape) > MOST_CHUNKS_A_PLANE * prod(stack.axes.framed(array.chunks)):
        raise VigpipeError(
            f"{where} has over {MOST_CHUNKS_A_PLANE:,} chunks in each frame; rechunk it"
        )
    if prod(array.shape) > MOST_OBJECTS * prod(array.objects):
        raise VigpipeError(f"{where} has over {MOST_OBJECTS:,} chunks or shards; rechunk it")
    _ = stack.stamp, stack.blocks  # which refuse a newer format, and an `output` that does not fit
