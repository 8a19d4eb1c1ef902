"""The attributes that vigpipe puts on an image array that it wrote."""

from dataclasses import dataclass, replace

import numpy as np

from vigpipe.io.protocols import Item
from vigpipe.io.zarr.documents import Node
from vigpipe.optics.arrays import Mask

FORMAT = 2


@dataclass(frozen=True)
class Stamp:
    corrected: bool = False
    from_files: bool = False
    """Whether the coordinates hold all that was known of each file."""
    missing: str = ""
    """The frames that were never written, counted in C order, as in `3,7-9`."""
    profiles: str = ""
    """The ids of the profiles that its frames were corrected with, parted by spaces."""
    version: str = ""
    """The same for the versions of vigpipe that wrote them."""

    @classmethod
    def of(cls, node: Node) -> "Stamp":
        attributes = node.attributes
        if attributes.get("vigpipe_format", FORMAT) not in range(1, FORMAT + 1):
            raise ValueError("it was written by a newer vigpipe")
        return cls(
            bool(attributes.get("vigpipe_corrected")),
            bool(attributes.get("vigpipe_from_files")),
            *(attributes.get(f"vigpipe_{name}", "") for name in ("missing", "profiles", "version")),
        )

    def with_item(self, item: Item) -> "Stamp":
        """With the provenance of one more output."""
        profiles = " ".join(sorted({*self.profiles.split(), *item.profiles}))
        version = " ".join(sorted({*self.version.split(), *item.written_by.split()}))
        return replace(self, profiles=profiles, version=version)

    def on(self, node: Node) -> Node:
        # Numbers and text only: netCDF, which xarray users convert to, holds nothing else.
        ours = {
            "vigpipe_format": FORMAT,
            "vigpipe_corrected": int(self.corrected),
            "vigpipe_from_files": int(self.from_files),
            "vigpipe_missing": self.missing,
            "vigpipe_profiles": self.profiles,
            "vigpipe_version": self.version,
        }
        theirs = {name: value for name, value in node.attributes.items() if name not in ours}
        return replace(node, attributes=theirs | {name: v for name, v in ours.items() if v})


def is_stamped(node: Node) -> bool:
    return "vigpipe_format" in node.attributes


def to_ranges(mask: Mask) -> str:
    """
    >>> to_ranges(from_ranges("0,3-4", 6))
    '0,3-4'
    """
    edges = np.flatnonzero(np.diff(mask.ravel(), prepend=False, append=False)).reshape(-1, 2)
    return ",".join(f"{a}" if b == a + 1 else f"{a}-{b - 1}" for a, b in edges.tolist())


def from_ranges(text: str, count: int) -> Mask:
    mask = np.zeros(count, bool)
    for part in filter(None, text.split(",")):
        first, _, last = part.partition("-")
        mask[int(first) : int(last or first) + 1] = True
    return mask
