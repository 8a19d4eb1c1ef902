"""Zarr to Zarr: the same hierarchy, with the image arrays rewritten. A place is an entry's path."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress, product

import numpy as np

from vigpipe.arrays import documents, pyramid
from vigpipe.arrays.companions import copy_companions
from vigpipe.arrays.decoding import Array
from vigpipe.arrays.documents import Node
from vigpipe.arrays.encoding import frame_chunks, rechunked_header, write_chunks
from vigpipe.arrays.header import Header, Index
from vigpipe.arrays.hierarchy import documents_of
from vigpipe.arrays.publishing import Publisher
from vigpipe.arrays.source import ZarrSource
from vigpipe.arrays.stack import Stack, slices
from vigpipe.arrays.stamp import is_stamped, to_ranges
from vigpipe.errors import VigpipeError
from vigpipe.images.protocols import Change, Item, Items
from vigpipe.optics.arrays import Pixels
from vigpipe.storage.base import Store

_OME_TILE_PX = 2048  # viewers fetch only the tiles on the screen
_rechunked = lru_cache(maxsize=256)(rechunked_header)


@dataclass(frozen=True)
class MirrorSink:
    source: ZarrSource
    store: Store
    records: Store
    """The output folder, which keeps our working files."""
    mark_corrected: bool

    def plan(self, items: Items) -> Iterator[tuple[str, str]]:
        return place_at_own_path(items)

    def sizes(self) -> Iterator[tuple[str, int]]:
        for stack in self.source.stacks.values():
            stored = np.zeros(stack.counts, np.int64)
            for array in (stack.array, *stack.levels):
                header = self._header(stack, array)
                counts = stack.counted(header.shape)
                for found in self.store.child(array.path).list():
                    if (index := header.index(found.key)) is not None:
                        position = stack.counted(index)
                        if counts != stack.counts:
                            position = pyramid.source_position(position, counts, stack.counts)
                        stored[position] += found.size
            yield from sizes_by_block(stack, stored)

    def begin(self, items: Items, *, overwriting: bool) -> None:
        # New blocks lie beyond the published length, so growth alone disturbs no reader.
        # But an unstamped array is a copy from when another variable was the images.
        arrays = self._arrays()
        published = documents.read_node(self.store, arrays[0])
        if overwriting or (published and not is_stamped(published)):
            Publisher(self.store, arrays).withdraw()

    def write(self, item: Item, change: Change) -> int:
        stack, block = self.source.block_of(item)
        return sum(self._write_frame(stack, *frame) for frame in stack.changed(block, change))

    def finish(self, items: Items) -> None:
        nodes = self._image_nodes(items)
        publisher = Publisher(self.store, nodes)
        files = publisher.own(self._documents(nodes, publisher.nodes - nodes.keys()))
        copy_companions(
            self.source.store,
            self.store,
            images=nodes,
            as_opened={p: node for p, node in self.source.beside.items() if p not in nodes},
            publisher=publisher,
            records=self.records,
        )
        publisher.publish(files)

    def _arrays(self) -> list[str]:
        stacks = self.source.stacks.values()
        return [array.path for stack in stacks for array in (stack.array, *stack.levels)]

    def _header(self, stack: Stack, array: Array) -> Header:
        tile = frame_chunks(stack.framed(array.header.shape), array.header.dtype)
        if self.source.is_ome:
            tile = tuple(min(side, _OME_TILE_PX) for side in tile)
        chunks = stack.in_array_order((1,) * len(stack.counts), tile)
        return _rechunked(array.header, chunks, nested=self.source.is_ome)

    def _write_frame(self, stack: Stack, position: Index, pixels: Pixels) -> int:
        stored, full_size = 0, pixels
        for array in (stack.array, *stack.levels):
            header = self._header(stack, array)
            shape, counts = stack.framed(header.shape), stack.counted(header.shape)
            # Each level is made from the one before, unless a second pyramid starts here.
            pixels = pyramid.shrink(pixels if pixels.shape >= shape else full_size, shape)
            for at in product(*pyramid.level_positions(position, counts, stack.counts)):
                corner = stack.in_array_order(at, (0,) * len(shape))
                stored += write_chunks(
                    self.store, array.path, header, corner, stack.as_stored(pixels)
                )
        return stored

    def _image_nodes(self, items: Items) -> dict[str, Node]:
        missing = {name: np.ones(stack.counts, bool) for name, stack in self.source.stacks.items()}
        for item in items():
            if item.written and (found := self.source.locate(item.place)):
                missing[found[0].name][slices(found[1])] = False
        nodes = {}
        for name, stack in self.source.stacks.items():
            corrected = self.mark_corrected or stack.stamp.corrected
            stamp = replace(stack.stamp, corrected=corrected, missing=to_ranges(missing[name]))
            nodes[stack.array.path] = stamp.on(self._header(stack, stack.array).node)
            nodes |= {level.path: self._header(stack, level).node for level in stack.levels}
        return nodes

    def _documents(self, arrays: Mapping[str, Node], groups: set[str]) -> dict[str, bytes]:
        """With the source's own groups, consolidated where they are in the source."""
        store, zarr_format = self.source.store, next(iter(arrays.values())).zarr_format
        found = store.map(lambda group: documents.read_node(store, group, zarr_format), groups)
        nodes = {group: node for group, node in zip(groups, found, strict=True) if node}
        if groups and "" not in nodes:
            raise VigpipeError(f"{store.location} lost its metadata during the run")
        flags = store.map(lambda group: documents.is_consolidated(store, group, zarr_format), nodes)
        if consolidated := list(compress(nodes, flags)):
            nodes |= documents.read_hierarchy(store, nodes[""]) | dict(self.source.beside)
        try:
            return documents_of(nodes | dict(arrays), consolidated)
        except (ValueError, KeyError, TypeError):
            # zarr cannot sum up a copied array whose codec it lacks. Readers then list the store.
            return documents_of(nodes | dict(arrays), [])


def place_at_own_path(items: Items) -> Iterator[tuple[str, str]]:
    for item in items():
        if item.frames and item.place != item.entry.path:
            yield item.entry.path, item.entry.path


def sizes_by_block(stack: Stack, stored: np.ndarray) -> Iterator[tuple[str, int]]:
    """From the stored bytes of each frame to those of each block that has any."""
    for block in stack.blocks():
        if size := int(stored[slices(block)].sum()):
            yield stack.path(block), size
