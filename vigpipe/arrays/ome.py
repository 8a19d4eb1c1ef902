"""Find the images in an OME-Zarr 0.4 or 0.5 store: an image, a well, a plate or a series."""

from dataclasses import dataclass
from itertools import chain

from vigpipe.arrays.decoding import Array
from vigpipe.arrays.documents import Json, Node, read_node
from vigpipe.arrays.stack import Stack
from vigpipe.errors import VigpipeError
from vigpipe.storage.base import Store, checked, join

_KINDS = {
    "plate": "plate",
    "well": "well",
    "multiscales": "image",
    "bioformats2raw.layout": "series",
}


def kind_of(node: Node) -> str:
    """Empty if the node is not OME-Zarr."""
    metadata = _metadata(node)
    if node.is_array or not isinstance(metadata, dict):
        return ""
    return next((kind for key, kind in _KINDS.items() if key in metadata), "")


def find_stacks(store: Store, root: Node) -> list[Stack]:
    finder = _Finder(store, root.zarr_format, pool=kind_of(root))
    if finder.pool == "image":
        return finder.stacks("")
    # A plate has thousands of small documents, and an object store is slow to give each.
    return list(chain.from_iterable(store.map(finder.stacks, finder.children("", root))))


def _metadata(node: Node) -> Json:
    return node.attributes.get("ome", node.attributes)


@dataclass(frozen=True)
class _Finder:
    store: Store
    zarr_format: int
    pool: str

    def stacks(self, path: str) -> list[Stack]:
        node = self._node(path)
        if kind_of(node) == "image":
            return self._images(path, _metadata(node))
        return [stack for child in self.children(path, node) for stack in self.stacks(child)]

    def children(self, path: str, node: Node) -> list[str]:
        kind = kind_of(node)
        if kind == "series":
            names = [name for name in self.store.names(path) if name.isdecimal()]
        elif kind:
            listed = _metadata(node)[kind]["wells" if kind == "plate" else "images"]
            names = [child["path"] for child in listed]
        else:
            raise VigpipeError(f"{join(self.store.location, path)} has no OME-Zarr metadata")
        return [join(path, checked(name)) for name in dict.fromkeys(names)]

    def _images(self, group: str, metadata: Json) -> list[Stack]:
        # Several pyramids may rise from one array.
        pyramids: dict[str, tuple[Json, list[str]]] = {}
        for multiscale in metadata["multiscales"]:
            base, *levels = (join(group, checked(d["path"])) for d in multiscale["datasets"])
            pyramids.setdefault(base, (multiscale, []))[1].extend(levels)
        derived = {path for _, levels in pyramids.values() for path in levels}
        return [
            self._stack(base, list(dict.fromkeys(levels)), multiscale, metadata)
            for base, (multiscale, levels) in pyramids.items()
            if base not in derived
        ]

    def _stack(self, base: str, paths: list[str], multiscale: Json, metadata: Json) -> Stack:
        array, *levels = (Array.of(self.store, path, self._node(path)) for path in [base, *paths])
        shape = array.header.shape
        # Before 0.4 an axis was just a letter, and before 0.3 there were always these five.
        axes = [{"name": a} if isinstance(a, str) else a for a in multiscale.get("axes", "tczyx")]
        if len(axes) < 2 or any(len(a.header.shape) != len(axes) for a in (array, *levels)):
            raise ValueError(f"the axes of {base} do not match its arrays")
        names = [axis["name"].lower() for axis in axes]
        in_frame = [names.index(n) if n in names else len(axes) - 2 + i for i, n in enumerate("yx")]
        counting = tuple(axis for axis in range(len(axes)) if axis not in in_frame)
        channels = [a for a in counting if axes[a].get("type") == "channel" or names[a] == "c"]
        return Stack(
            array,
            counting_axes=counting,
            frame_axes=tuple(in_frame),
            pool=self.pool,
            levels=tuple(levels),
            band_axis=counting.index(channels[0]) if channels else None,
            bands=_bands(metadata, shape[channels[0]]) if channels else (),
        )

    def _node(self, path: str) -> Node:
        node = read_node(self.store, path, self.zarr_format)
        if node is None:
            raise VigpipeError(f"{self.store.location} lists {path}, which is missing")
        return node


def _bands(metadata: Json, count: int) -> tuple[str, ...]:
    labels = [str(c.get("label") or "") for c in metadata.get("omero", {}).get("channels", ())]
    if len(labels) == count == len(set(labels)) and all(labels):
        return tuple(labels)
    return tuple(f"channel {number}" for number in range(count))
