"""Find the images in an OME-Zarr 0.4 or 0.5 store: an image, a well, a plate or a series."""

from dataclasses import dataclass, replace

from vigpipe.errors import VigpipeError
from vigpipe.io.axes import Axes, band_names
from vigpipe.io.zarr.array import Array
from vigpipe.io.zarr.documents import Json, Node, read_node
from vigpipe.io.zarr.fields import UnusableTableError, read_fields
from vigpipe.io.zarr.settings import OutputSettings
from vigpipe.io.zarr.stack import Stack
from vigpipe.io.zarr.values import why_keep
from vigpipe.storage.base import Store, checked, join
from vigpipe.storage.overlap import REQUESTS_AT_ONCE

_KINDS = {
    "plate": "plate",
    "well": "well",
    "multiscales": "image",
    "bioformats2raw.layout": "series",
}
_CHILDREN = {"plate": "well", "well": "field", "series": "series"}
_MICROMETRES = {"nanometer": 1e-3, "millimeter": 1e3, "centimeter": 1e4, "meter": 1e6}


def kind_of(node: Node) -> str:
    """Empty if the node is not OME-Zarr."""
    metadata = metadata_of(node)
    if node.is_array or not isinstance(metadata, dict):
        return ""
    return next((kind for key, kind in _KINDS.items() if key in metadata), "")


def is_labels(node: Node) -> bool:
    return bool(kind_of(node)) and "image-label" in metadata_of(node)


def listed_paths(node: Node) -> list[str]:
    """What a group's metadata says that it holds, or may hold."""
    metadata, kind = metadata_of(node), kind_of(node)
    if kind == "image":
        levels = [
            each["path"] for pyramid in metadata["multiscales"] for each in pyramid["datasets"]
        ]
        return [*levels, "labels", "tables"]
    if kind in ("plate", "well"):
        children = metadata[kind]["wells" if kind == "plate" else "images"]
        return [child["path"] for child in children]
    return ["OME", "0"] if kind == "series" else list(metadata.get("labels", ()))


def find_stacks(store: Store, path: str, node: Node, output: OutputSettings) -> list[Stack]:
    """All that lie under one OME-Zarr node. They pool together."""
    finder = _Finder(store, node.zarr_format, path or kind_of(node), output)
    if kind_of(node) == "image":
        return finder.stacks(path)
    return finder.below(path, node)


def metadata_of(node: Node) -> Json:
    return node.attributes.get("ome", node.attributes)


@dataclass(frozen=True)
class _Finder:
    store: Store
    zarr_format: int
    pool: str
    output: OutputSettings

    def stacks(self, path: str) -> list[Stack]:
        node = self._node(path)
        if kind_of(node) == "image":
            return self._images(path, metadata_of(node))
        return self.below(path, node)

    def below(self, path: str, node: Node) -> list[Stack]:
        """Each stack learns its well and its field, or its number in a series."""
        label, stacks = _CHILDREN.get(kind_of(node), ""), []
        children = self.children(path, node)
        # The wells of a plate are read side by side, and so the fields of a well need not be.
        found = self.store.map(self.stacks, children, 1 if label == "field" else REQUESTS_AT_ONCE)
        for child, own in zip(children, found, strict=True):
            name = child.removeprefix(path).replace("/", "")
            stacks += [replace(each, place={label: name, **each.place}) for each in own]
        return stacks

    def children(self, path: str, node: Node) -> list[str]:
        kind = kind_of(node)
        if kind == "series":
            about = read_node(self.store, join(path, "OME"), self.zarr_format)
            listed = metadata_of(about).get("series") if about else None
            names = listed or [name for name in self.store.names(path) if name.isdecimal()]
        elif kind:
            names = listed_paths(node)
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
            self._stack(group, base, list(dict.fromkeys(levels)), multiscale, metadata)
            for base, (multiscale, levels) in pyramids.items()
            if base not in derived
        ]

    def _stack(
        self, group: str, base: str, paths: list[str], multiscale: Json, metadata: Json
    ) -> Stack:
        array, *levels = (Array(self.store, path, self._node(path)) for path in [base, *paths])
        shape = array.shape
        # Before 0.4 an axis was just a letter, and before 0.3 there were always these five.
        axes = [{"name": a} if isinstance(a, str) else a for a in multiscale.get("axes", "tczyx")]
        if len(axes) < 2 or any(len(a.shape) != len(axes) for a in (array, *levels)):
            raise ValueError(f"the axes of {base} do not match its arrays")
        names = [axis["name"].lower() for axis in axes]
        in_frame = [names.index(n) if n in names else len(axes) - 2 + i for i, n in enumerate("yx")]
        counting = tuple(axis for axis in range(len(axes)) if axis not in in_frame)
        channels = [a for a in counting if axes[a].get("type") == "channel" or names[a] == "c"]
        labels = [str(c.get("label") or "") for c in metadata.get("omero", {}).get("channels", ())]
        bands = band_names(labels, shape[channels[0]]) if channels else ()
        stack = Stack(
            array,
            Axes(counting, tuple(in_frame), channels[0] if channels else None),
            self.pool,
            self.output,
            why_keep(array, "", len(bands) or 1),
            bands,
            ome_dims=tuple(names),
            levels=tuple(levels),
        )
        try:
            pixel_um = stack.axes.framed(_scale(multiscale, axes))
            return replace(stack, fields=read_fields(array, group, pixel_um, stack.plane_shape))
        except UnusableTableError as error:
            reason = f"it is a mosaic, and its table of fields {error}"
            return replace(stack, keep_bands=(reason,) * len(stack.keep_bands))

    def _node(self, path: str) -> Node:
        node = read_node(self.store, path, self.zarr_format)
        if node is None:
            raise VigpipeError(f"{self.store.location} lists {path}, which is missing")
        return node


def _scale(multiscale: Json, axes: list[Json]) -> list[float]:
    """The full resolution's step along each axis. Lengths are in micrometres."""
    steps = [_MICROMETRES.get(axis.get("unit", ""), 1.0) for axis in axes]
    for holder in multiscale["datasets"][0], multiscale:
        for transformation in holder.get("coordinateTransformations") or ():
            if len(scale := transformation.get("scale", ())) == len(steps):
                steps = [step * factor for step, factor in zip(steps, scale, strict=True)]
    return steps
