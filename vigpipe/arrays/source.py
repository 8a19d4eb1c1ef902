"""A Zarr or OME-Zarr store as a source. An entry is a block of one stack."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod

from vigpipe.arrays import ome, plain
from vigpipe.arrays.coordinates import with_row
from vigpipe.arrays.decoding import Box
from vigpipe.arrays.documents import Node
from vigpipe.arrays.header import Index
from vigpipe.arrays.stack import Stack
from vigpipe.arrays.stamp import Stamp
from vigpipe.arrays.versions import Rows, list_entries
from vigpipe.errors import ImageError, StorageError, VigpipeError
from vigpipe.images.frames import Frame, Tags
from vigpipe.images.protocols import Entry, Item, Kind
from vigpipe.optics.arrays import Pixels
from vigpipe.storage.base import Store, join


@dataclass(frozen=True)
class ZarrSource:
    """The store as it was when opened: frames that are appended later wait for the next run."""

    store: Store
    stacks: Mapping[str, Stack]
    beside: Mapping[str, Node]
    """The coordinates and other variables, whose lengths must match the stacks'."""
    is_ome: bool
    max_pixels: int

    @classmethod
    def open(
        cls,
        store: Store,
        root: Node,
        *,
        dims: Mapping[str, str],
        variable: str | None,
        max_pixels: int,
    ) -> "ZarrSource":
        is_ome = bool(ome.kind_of(root))
        beside: dict[str, Node] = {}
        try:
            if is_ome:
                stacks = ome.find_stacks(store, root)
            else:
                stacks, beside = plain.find_stacks(store, root, dims, variable)
            for stack in stacks:
                _check(stack)
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise VigpipeError(f"cannot use the metadata of {store.location}: {cause}") from error
        if not stacks:
            raise VigpipeError(f"{store.location} lists no images")
        return cls(store, {stack.name: stack for stack in stacks}, beside, is_ome, max_pixels)

    @property
    def kind(self) -> Kind:
        return "zarr"

    def entries(self) -> Iterator[Entry]:
        for stack in self.stacks.values():
            yield from list_entries(stack)

    def describe(self, entries: Sequence[Entry]) -> Iterator[Sequence[Frame] | Exception]:
        located = [self.locate(entry.path) for entry in entries]
        stop = max((block[0].stop for _, block in filter(None, located) if block), default=0)
        rows: dict[str, Rows] = {}
        for found in located:
            if found is None:
                yield ImageError("it is no longer in the store")
                continue
            stack, block = found
            if stack.name not in rows:
                rows[stack.name] = Rows(stack, min([stop, *stack.counts[:1]]))
            try:
                yield self._frames(stack, block, rows[stack.name])
            except (ImageError, StorageError) as error:
                yield error

    def read(self, item: Item, indices: Sequence[int], *, reduced: bool) -> Iterator[Pixels]:
        stack, block = self.block_of(item)
        return stack.read(block, indices)

    def locate(self, path: str) -> tuple[Stack, Box] | None:
        """The block that an entry's path names, if the store has it."""
        found = self.position_of(path)
        if found is None:
            return None
        stack, block = found[0], found[0].block_at(found[1])
        return (stack, block) if stack.path(block) == path else None

    def position_of(self, name: str) -> tuple[Stack, Index] | None:
        """The frame that a name such as `images/17` stands for, if the store has it."""
        stack_name, _, numbers = name.rpartition("/")
        stack, parts = self.stacks.get(stack_name), numbers.split(".")
        if stack is None or not all(map(str.isdecimal, parts)):
            return None
        position = tuple(map(int, parts)) if stack.counts else ()
        return (stack, position) if stack.holds(position) else None

    def block_of(self, item: Item) -> tuple[Stack, Box]:
        found = self.locate(item.entry.path)
        if found is None or prod(map(len, found[1])) != len(item.frames):
            raise ImageError("the store changed after it was listed; the next run will take it")
        return found

    def _frames(self, stack: Stack, block: Box, rows: Rows) -> list[Frame]:
        height, width = stack.frame_shape[:2]
        if height * width > self.max_pixels:
            raise ImageError(
                f"its frames of {width} × {height} pixels are over the limit of "
                f"{self.max_pixels / 1e6:g} MP"
            )
        common = _common_frame(stack)
        frames = []
        for position, row in zip(product(*block), rows.of(block), strict=True):
            frame = replace(common, name=stack.frame_name(position))
            if stack.band_axis is not None:
                row = {"band": stack.bands[position[stack.band_axis]]}
            frames.append(with_row(frame, row) if row else frame)
        return frames


def _common_frame(stack: Stack) -> Frame:
    header = stack.array.header
    keep_because = ""
    if header.dtype.kind == "b":
        keep_because = "a 1-bit image has no shades to correct"
    elif header.node.attributes.get("add_offset"):
        keep_because = "its values are packed with add_offset, so zero is not black"
    return Frame(
        stack.frame_shape,
        header.dtype.name,
        tags=Tags(corrected=stack.stamp.corrected),
        keep_because=keep_because,
        stack=stack.pool,
    )


def _check(stack: Stack) -> None:
    Stamp.of(stack.array.header.node)
    where = join(stack.array.store.location, stack.array.path)
    dtype = stack.array.header.dtype
    if dtype.kind not in "buif":
        raise VigpipeError(f"{where} holds {dtype} values; images need integers or floats")
    if not all(stack.frame_shape):
        raise VigpipeError(f"{where} has empty frames, of the shape {stack.frame_shape}")
