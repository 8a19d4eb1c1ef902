"""Zarr to Zarr: the same hierarchy, with the image arrays rewritten. A place is an entry's path."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from itertools import compress

import numpy as np

from vigpipe.errors import VigpipeError
from vigpipe.io.protocols import Change, Gap, Item, Items, Receipt, Sink
from vigpipe.io.zarr import documents, fingerprints, grid, pyramid
from vigpipe.io.zarr.companions import copy_companions
from vigpipe.io.zarr.decoding import Array
from vigpipe.io.zarr.documents import Node
from vigpipe.io.zarr.encoding import stored_plane, writing
from vigpipe.io.zarr.grid import Box, Index
from vigpipe.io.zarr.hierarchy import documents_of
from vigpipe.io.zarr.layout import output_header
from vigpipe.io.zarr.publishing import Publisher, from_root
from vigpipe.io.zarr.relayout import Layouts
from vigpipe.io.zarr.source import ZarrSource
from vigpipe.io.zarr.stack import Stack
from vigpipe.io.zarr.stamp import is_stamped, to_ranges
from vigpipe.optics.arrays import Pixels
from vigpipe.storage.base import Store, join

_output_header = lru_cache(maxsize=256)(output_header)


@dataclass(frozen=True)
class MirrorSink(Sink):
    source: ZarrSource
    store: Store
    records: Store
    """The output folder, which keeps our working files."""
    mark_corrected: bool

    def plan(self, items: Items) -> Iterator[tuple[str, str]]:
        return place_at_own_path(items)

    def sizes(self) -> Iterator[tuple[str, int]]:
        outdated = self._layouts().outdated()

        def by_block(stack: Stack) -> Counter[str]:
            stored = Counter[str]()
            for array in self._outputs(stack):
                steps = stack.axes.counted(array.header.objects)
                counts = stack.axes.counted(array.header.shape)
                for index, size, _ in () if array.path in outdated else array.objects():
                    first = grid.corner(grid.cell_box(stack.axes.counted(index), steps))
                    if counts != stack.counts:
                        first = pyramid.source_position(first, counts, stack.counts)
                    stored[stack.path(stack.blocks.cell(first))] += size
            return stored

        for stored in self.store.map(by_block, self.source.stacks.values()):
            yield from stored.items()

    def has_new_layout(self) -> bool:
        return bool(self._layouts().outdated())

    def begin(self, items: Items, *, overwriting: bool) -> None:
        # New blocks lie beyond the published length, so growth alone disturbs no reader.
        # But an unstamped array is a copy from when it was not taken for images.
        layouts, bases = self._layouts(), [each.array.path for each in self.source.stacks.values()]
        publisher = Publisher(self.store, layouts.headers)
        published = self.store.map(lambda path: documents.read_node(self.store, path), bases)
        has_copies = not all(map(is_stamped, filter(None, published)))
        layouts.renew(publisher)
        if overwriting or has_copies:
            publisher.withdraw()

    def write(self, item: Item, change: Change) -> Receipt:
        read: list[str] = []
        change = fingerprints.noting(change, read)
        stack, block = self.source.block_of(item)
        base, *levels = self._outputs(stack)
        was_written = cache(partial(_holds_block, stack, base, block))

        def has_output(position: Index) -> bool:
            return was_written() and not stack.is_blank(_stored(stack, base, position))

        with ExitStack() as closing:
            writers = [closing.enter_context(writing(each, stack.axes)) for each in (base, *levels)]
            for position, plane, is_changed in stack.changed(block, change, has_output):
                if isinstance(plane, Gap) and plane.is_fault:
                    # What an earlier run made of a frame outlives damage to its source.
                    plane = _stored(stack, base, position)
                    is_changed = was_written() and not stack.is_blank(plane)
                elif isinstance(plane, Gap):
                    plane = _stored(stack, stack.array, position)
                writers[0].add(position, plane)
                for number, at, smaller in pyramid.level_planes(
                    stack, position, plane, is_changed=is_changed
                ):
                    writers[number + 1].add(at, smaller)
        size = sum(writer.stored_bytes for writer in writers)
        return Receipt(size, fingerprints.of_block(read, self.source.layout(item.entry)))

    def checksum(self, item: Item) -> str:
        return ""

    def delete(self, item: Item) -> None:
        """What lies beyond the end of an array that shrank, or all of one that has gone."""
        name, _, numbers = item.place.rpartition("/")
        source, stack = self.source.store, self.source.stacks.get(name)
        if stack is None:
            gone = (path for path in from_root(name) if not documents.read_node(source, path))
            if (path := next(gone, None)) and not source.child(path).exists():
                Publisher(self.store, self._layouts().headers).withdraw()
                self.store.delete_tree(path)
        elif not self.source.has_replaced(item.place) and stack.counts:
            for array in self._outputs(stack):
                self.store.delete_many(_beyond(stack, array, [*map(int, numbers.split("."))]))

    def finish(self, items: Items) -> None:
        nodes = self._image_nodes(items)
        publisher = Publisher(self.store, nodes)
        files = publisher.own(self._documents(nodes, publisher.nodes - nodes.keys()))
        beside = {path: node for path, node in self.source.nodes.items() if node.is_array}
        copy_companions(
            self.source.store,
            self.store,
            images=nodes,
            as_opened={path: node for path, node in beside.items() if path not in nodes},
            publisher=publisher,
            records=self.records,
        )
        publisher.publish(files)

    def _layouts(self) -> Layouts:
        arrays = (each for stack in self.source.stacks.values() for each in self._outputs(stack))
        return Layouts(self.store, self.records, {each.path: each.header for each in arrays})

    def _outputs(self, stack: Stack) -> list[Array]:
        """The full resolution, and then each level."""
        dtype = None if stack.keep_because else stack.wanted.dtype
        options = {"dtype": dtype, "codec": stack.wanted.codec, "nested": stack.is_ome}
        layouts = [stack.layout, *(pyramid.level_layout(stack, level) for level in stack.levels)]
        return [
            Array(self.store, array.path, _output_header(array.header, layout, **options))
            for array, layout in zip((stack.array, *stack.levels), layouts, strict=True)
        ]

    def _image_nodes(self, items: Items) -> dict[str, Node]:
        missing = {name: np.ones(stack.counts, bool) for name, stack in self.source.stacks.items()}
        for item in items():
            if item.written and (found := self.source.locate(item.place)):
                stack, block = found
                failed = np.zeros(grid.size(block), bool)
                failed[[index // stack.frames_a_plane for index in item.failed]] = True
                failed[len(item.frames) // stack.frames_a_plane :] = True  # it grew while left out
                missing[stack.name][grid.slices(block)] = failed.reshape([*map(len, block)])
        nodes = {}
        for name, stack in self.source.stacks.items():
            corrected = stack.stamp.corrected or (self.mark_corrected and not stack.keep_because)
            stamp = replace(stack.stamp, corrected=corrected, missing=to_ranges(missing[name]))
            base, *levels = self._outputs(stack)
            nodes[base.path] = stamp.on(base.header.node)
            nodes |= {level.path: level.header.node for level in levels}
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
            nodes |= self.source.nodes or documents.read_hierarchy(store, nodes[""])
        try:
            return documents_of(nodes | dict(arrays), consolidated)
        except (ValueError, KeyError, TypeError):
            # zarr cannot sum up a copied array whose codec it lacks. Readers then list the store.
            return documents_of(nodes | dict(arrays), [])


def _beyond(stack: Stack, array: Array, first: list[int]) -> Iterator[str]:
    """The keys that a block from `first` would have, less those that the array still uses."""
    header, axes = array.header, stack.axes
    block = []
    for at, step, count, full in zip(
        first, stack.blocks.steps, axes.counted(header.shape), stack.counts, strict=True
    ):
        factor = pyramid.whole_factor(full, count) if count else 1
        block.append(range(at // (factor or 1), -(-(at + step) // (factor or 1))))
    box = axes.in_array_order(block, grid.whole(axes.framed(header.shape)))
    keys = map(header.key, grid.cells_under(box, header.objects))
    return (join(array.path, key) for key in keys if header.index(key) is None)


def _holds_block(stack: Stack, array: Array, block: Box) -> bool:
    """Every object of a block is written, so the first tells."""
    box = stack.axes.in_array_order(block, grid.whole(stack.plane_shape))
    first = next(grid.cells_under(box, array.header.objects))
    return bool(array.store.stat(join(array.path, array.header.key(first))))


def _stored(stack: Stack, array: Array, position: Index) -> Pixels:
    stored = stored_plane(array, stack.axes, position)
    return stored.view(stack.values.dtype) if stored.dtype == stack.values.stored_dtype else stored


def place_at_own_path(items: Items) -> Iterator[tuple[str, str]]:
    for item in items():
        if item.frames and item.place != item.entry.path:
            yield item.entry.path, item.entry.path
