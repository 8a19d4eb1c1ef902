"""Zarr to files: a TIFF for each frame, as in `images/17.tif`. A place is an entry's path."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vigpipe.arrays.mirror import place_at_own_path, sizes_by_block
from vigpipe.arrays.source import ZarrSource
from vigpipe.errors import ImageError
from vigpipe.images import formats
from vigpipe.images.protocols import Change, Item, Items
from vigpipe.optics.arrays import Pixels
from vigpipe.storage import KeyRefusedError, Store


@dataclass(frozen=True)
class TiffSink:
    source: ZarrSource
    store: Store

    def plan(self, items: Items) -> Iterator[tuple[str, str]]:
        return place_at_own_path(items)

    def sizes(self) -> Iterator[tuple[str, int]]:
        stacks = self.source.stacks
        stored = {name: np.zeros(stack.counts, np.int64) for name, stack in stacks.items()}
        for file in self.store.list():
            found = self.source.position_of(file.key.removesuffix(".tif"))
            if found and file.key == f"{found[0].frame_name(found[1])}.tif":
                stored[found[0].name][found[1]] = file.size
        for name, stack in stacks.items():
            yield from sizes_by_block(stack, stored[name])

    def begin(self, items: Items, *, overwriting: bool) -> None:
        """Each file appears whole or not at all, so there is nothing to prepare."""

    def write(self, item: Item, change: Change) -> int:
        stack, block = self.source.block_of(item)
        stored, corrected = 0, []

        def noted(index: int, pixels: Pixels) -> Pixels | None:
            changed = change(index, pixels)
            corrected.append(changed is not None or item.frames[index].tags.corrected)
            return changed

        for position, pixels in stack.changed(block, noted):
            data = formats.encode_tiff(pixels, corrected=corrected[-1])
            try:
                self.store.write(f"{stack.frame_name(position)}.tif", data)
            except KeyRefusedError as error:
                raise ImageError(str(error)) from error
            stored += len(data)
        return stored

    def finish(self, items: Items) -> None:
        """Each file was published as it was written."""
