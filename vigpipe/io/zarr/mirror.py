"""Zarr to Zarr: the same hierarchy, with the image arrays rewritten. A place is an entry's path."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, compress

import numpy as np

from vigpipe.errors import ImageError, UnavailableError, VigpipeError
from vigpipe.io.checksums import file_checksum
from vigpipe.io.protocols import Change, Gap, Item, Items, Receipt, Sink
from vigpipe.io.zarr import documents, grid, pyramid
from vigpipe.io.zarr.array import Array
from vigpipe.io.zarr.companions import copy_companions
from vigpipe.io.zarr.documents import Node, from_root
from vigpipe.io.zarr.grid import Index
from vigpipe.io.zarr.hierarchy import documents_of
from vigpipe.io.zarr.layout import output_array
from vigpipe.io.zarr.publishing import Publisher
from vigpipe.io.zarr.source import ZarrSource
from vigpipe.io.zarr.stack import Stack
from vigpipe.io.zarr.stamp import is_stamped, to_ranges
from vigpipe.io.zarr.writing import combined, writing
from vigpipe.optics.arrays import Pixels
from vigpipe.storage.base import Store


@dataclass(frozen=True)
class MirrorSink(Sink):
    source: ZarrSource
    store: Store
    out: Store
    """The output folder, which keeps our working files."""
    mark_corrected: bool

    def plan(self, items: Items) -> Iterator[tuple[str, str]]:
        return place_at_own_path(items)

    def sizes(self) -> Iterator[tuple[str, int]]:
        outdated = self._publisher().outdated()

        def by_block(stack: Stack) -> Counter[str]:
            stored = Counter[str]()
            for array in self._outputs(stack):
                steps, counts = stack.axes.counted(array.objects), stack.axes.counted(array.shape)
                for index, found in () if array.path in outdated else array.listing():
                    first = grid.corner(grid.cell_box(stack.axes.counted(index), steps))
                    if counts != stack.counts:
                        first = pyramid.source_position(first, counts, stack.counts)
                    stored[stack.path(stack.blocks.cell(first))] += found.size
            return stored

        for stored in self.store.map(by_block, self.source.stacks.values()):
            yield from stored.items()

    def has_new_layout(self) -> bool:
        return bool(self._publisher().outdated())

    def begin(self, items: Items, *, overwriting: bool) -> None:
        # New blocks lie beyond the published length, so growth alone disturbs no reader.
        # But an unstamped array is a copy from when it was not taken for images.
        publisher, paths = self._publisher(), [s.array.path for s in self.source.stacks.values()]
        published = self.store.map(lambda path: documents.read_node(self.store, path), paths)
        has_copies = not all(map(is_stamped, filter(None, published)))
        publisher.empty_outdated()
        if overwriting or has_copies:
            publisher.withdraw()

    def write(self, item: Item, change: Change) -> Receipt:
        block = self.source.block_of(item)
        stack, outputs = block.stack, self._outputs(block.stack)
        as_stored = cache(lambda: outputs[0].as_listed(stack.box_in(outputs[0], block.box)))

        def earlier(position: Index) -> Pixels | None:
            """What an earlier run made of a plane, which outlives damage to its source."""
            try:
                plane = stack.plane_of(as_stored(), position)
            except UnavailableError:
                raise
            except ImageError:
                return None
            return None if stack.is_blank(plane) else plane

        with ExitStack() as closing:
            writers = [closing.enter_context(writing(each, stack.axes)) for each in outputs]
            planes = block.changed(change, lambda position: earlier(position) is not None)
            for position, plane, is_changed in planes:
                if isinstance(plane, Gap):
                    kept = earlier(position) if plane.is_fault else None
                    is_changed = kept is not None
                    plane = outputs[0].blank(stack.plane_shape) if kept is None else kept
                writers[0].add(position, plane)
                levels = pyramid.level_planes(stack, position, plane, is_changed=is_changed)
                for number, at, smaller in levels:
                    writers[number + 1].add(at, smaller)
        checksums = chain.from_iterable(writer.checksums.items() for writer in writers)
        return Receipt(sum(each.size for each in writers), block.fingerprint(), combined(checksums))

    def checksum(self, item: Item) -> str:
        def of_object(key: str) -> tuple[str, str]:
            with self.store.open(key) as stream:
                return key, file_checksum(stream)

        block, keys = self.source.block_of(item), set[str]()
        for array in self._outputs(block.stack):
            planes = pyramid.level_box(block.stack, array, block.box)
            if all(planes):
                keys.update(map(array.key, array.indices(block.stack.box_in(array, planes))))
        return combined(self.store.map(of_object, keys, 4))

    def delete(self, item: Item) -> None:
        """What lies beyond the end of an array that shrank, or all of one that has gone."""
        name, _, numbers = item.place.rpartition("/")
        source, stack = self.source.store, self.source.stacks.get(name)
        if stack is None:
            gone = (path for path in from_root(name) if not documents.read_node(source, path))
            if (path := next(gone, None)) and not source.child(path).exists():
                self._publisher().withdraw()
                self.store.delete_tree(path)
        elif not self.source.has_replaced(item.place) and stack.counts:
            for array in self._outputs(stack):
                self.store.delete_many(_beyond(stack, array, [*map(int, numbers.split("."))]))

    def finish(self, items: Items) -> None:
        nodes, publisher = self._image_nodes(items), self._publisher()
        files = publisher.own(self._documents(nodes, publisher.nodes - nodes.keys()))
        beside = {path: node for path, node in self.source.nodes.items() if node.is_array}
        copy_companions(
            self.source.store,
            self.store,
            images=nodes,
            as_opened={path: node for path, node in beside.items() if path not in nodes},
            publisher=publisher,
            out=self.out,
        )
        publisher.publish(files)

    def _publisher(self) -> Publisher:
        arrays = chain.from_iterable(map(self._outputs, self.source.stacks.values()))
        return Publisher(self.store, self.out, arrays)

    def _outputs(self, stack: Stack) -> list[Array]:
        """The full resolution, and then each level."""
        settings = replace(stack.output, dtype=None) if stack.keep_because else stack.output
        layouts = [stack.layout, *(pyramid.level_layout(stack, level) for level in stack.levels)]
        return [
            output_array(array, self.store, layout, settings, nested=bool(stack.ome_dims))
            for array, layout in zip((stack.array, *stack.levels), layouts, strict=True)
        ]

    def _image_nodes(self, items: Items) -> dict[str, Node]:
        missing = {name: np.ones(stack.counts, bool) for name, stack in self.source.stacks.items()}
        stamps = {name: stack.stamp for name, stack in self.source.stacks.items()}
        for item in items():
            if item.written and (found := self.source.locate(item.place)):
                stack, block = found
                stamps[stack.name] = stamps[stack.name].with_item(item)
                failed = np.zeros(grid.size(block), bool)
                failed[[index // stack.frames_a_plane for index in item.failed]] = True
                failed[len(item.frames) // stack.frames_a_plane :] = True  # it grew while left out
                missing[stack.name][grid.slices(block)] = failed.reshape([*map(len, block)])
        nodes = {}
        for name, stack in self.source.stacks.items():
            corrected = stack.stamp.corrected or (self.mark_corrected and not stack.keep_because)
            stamp = replace(stamps[name], corrected=corrected, missing=to_ranges(missing[name]))
            base, *levels = self._outputs(stack)
            nodes[base.path] = stamp.on(base.node)
            nodes |= {level.path: level.node for level in levels}
        return nodes

    def _documents(self, arrays: Mapping[str, Node], groups: set[str]) -> dict[str, bytes]:
        """With the source's own groups, consolidated where they are in the source."""
        store, zarr_format = self.source.store, next(iter(arrays.values())).zarr_format
        found = store.map(lambda group: documents.read_node(store, group, zarr_format), groups)
        nodes = {group: node for group, node in zip(groups, found, strict=True) if node}
        if groups and "" not in nodes:
            raise VigpipeError(f"{store.location} lost its metadata during the run")
        flags = store.map(
            lambda group: documents.consolidated_paths(store, group, zarr_format), nodes
        )
        if consolidated := list(compress(nodes, flags)):
            nodes |= self.source.nodes or documents.read_hierarchy(store, nodes[""])
        try:
            return documents_of(nodes | dict(arrays), consolidated)
        except (ValueError, KeyError, TypeError):
            # zarr cannot sum up a copied array whose codec it lacks. Readers then list the store.
            return documents_of(nodes | dict(arrays), [])


def _beyond(stack: Stack, array: Array, first: list[int]) -> Iterator[str]:
    """The keys that a block from `first` would have, less those that the array still uses."""
    block, counts = [], stack.axes.counted(array.shape)
    for at, step, count, full in zip(first, stack.blocks.steps, counts, stack.counts, strict=True):
        factor = (pyramid.whole_factor(full, count) if count else 1) or 1
        block.append(range(at // factor, -(-(at + step) // factor)))
    keys = map(array.key, array.indices(stack.box_in(array, tuple(block))))
    return (key for key in keys if array.index(key) is None)


def place_at_own_path(items: Items) -> Iterator[tuple[str, str]]:
    for item in items():
        if item.frames and item.place != item.entry.path:
            yield item.entry.path, item.entry.path
