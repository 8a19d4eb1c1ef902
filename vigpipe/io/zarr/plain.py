"""Find the images in a store that xarray wrote, or in a bare array."""

from collections.abc import Container, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from posixpath import basename, dirname

from vigpipe.errors import ImageError, VigpipeError
from vigpipe.io.axes import Axes, Dims, UnclearError, absent_name, band_names, find_axes
from vigpipe.io.zarr import coordinates
from vigpipe.io.zarr.array import Array
from vigpipe.io.zarr.coordinates import Coordinate
from vigpipe.io.zarr.documents import Node
from vigpipe.io.zarr.settings import OutputSettings
from vigpipe.io.zarr.stack import Stack
from vigpipe.io.zarr.stamp import Stamp
from vigpipe.io.zarr.stores.labelled import open_array
from vigpipe.io.zarr.values import why_keep
from vigpipe.storage.base import Store, join

_AS_INGESTED = {"channel": "channel"}
_LEAST_SIDE_PX = 16
_MOST_BANDS = 100_000


@dataclass(frozen=True)
class Variables:
    """The arrays of a store that is not OME-Zarr, by path, and how to read them."""

    store: Store
    nodes: Mapping[str, Node]
    dims: Dims
    output: OutputSettings
    has_ome: bool = False

    def named(self, variable: str) -> Stack:
        """The user's choice, which is taken for light whatever its name suggests."""
        path = variable.strip("/")
        if path not in self.nodes:
            known = ", ".join(self.nodes) or "none"
            raise VigpipeError(f"{self.store.location} has no variable {variable}; it has {known}")
        try:
            return self._stack(path, is_named=True)
        except UnclearError as error:
            raise VigpipeError(f"{join(self.store.location, path)} {error}") from None

    def search(self) -> tuple[list[Stack], dict[str, str]]:
        """Every variable of images, and why each other one that might be is left out."""
        groups: dict[str, list[Stack]] = {}
        unclear = {}
        for path in self._candidates():
            try:
                groups.setdefault(dirname(path), []).append(self._stack(path))
            except UnclearError as error:
                unclear[path] = str(error)
            except VigpipeError:
                if not self.nodes[path].dims or len(self.nodes[path].dims) > 2:
                    raise
        stacks = [stack for group in groups.values() for stack in _images_among(group)]
        deep = {p: why for p, why in unclear.items() if len(self.nodes[p].document["shape"]) > 2}
        # With only single planes beside it, the unclear variable is most likely the one meant.
        if not any(stack.counts for stack in stacks):
            for path, why in (deep if stacks else deep or unclear).items():
                raise VigpipeError(f"{join(self.store.location, path)} {why}")
        return stacks, {path: f"it {why}" for path, why in deep.items()}

    def _candidates(self) -> list[str]:
        described = set()
        for path, node in self.nodes.items():
            names = f"{node.attributes.get('coordinates', '')} {node.attributes.get('bounds', '')}"
            described |= {join(dirname(path), name) for name in names.split()}
        paths = [
            path
            for path, node in self.nodes.items()
            if len(node.document.get("shape", ())) >= 2 and path not in described
        ]
        # Without names a table looks like an image, so one counts only where there is no better.
        likely = [path for path in paths if _is_likely(self.nodes[path])]
        if likely or self.has_ome:
            return likely
        return [path for path in paths if "encoding-type" not in self.nodes[path].attributes]

    def _stack(self, path: str, *, is_named: bool = False) -> Stack:
        array = open_array(self.store, path, self.nodes[path])
        labels = partial(self._labels, array)
        from_files = Stamp.of(array.node).from_files
        dims = _AS_INGESTED if from_files else self.dims
        axes = find_axes(array.dims, array.shape, array.dtype, dims, labels)
        bands: tuple[str, ...] = ()
        if axes.band is not None:
            if (count := array.shape[axes.band]) > _MOST_BANDS:
                raise VigpipeError(f"{array.location} has {count:,} bands, over {_MOST_BANDS:,}")
            bands = band_names(labels(array.dims[axes.band]), count)
        colours = labels(array.dims[axes.frame[2]]) if len(axes.frame) > 2 else []
        names = coordinates.KINDS if from_files else coordinates.IN_ANY_STORE
        tags = {name: each for name in names if (each := self._coordinate(array, axes, name))}
        return Stack(
            array,
            axes,
            path or "images",
            self.output,
            why_keep(array, "" if is_named else basename(path), len(bands) or 1),
            bands,
            coordinates={
                name: Coordinate(each.as_listed(), axes.counted(array.dims), coordinates.unpacked)
                for name, each in tags.items()
            },
            labels=self._other_coordinates(array, axes, tags),
            alpha=len(colours) in (2, 4) and colours[-1].lower() in ("a", "alpha"),
        )

    def _other_coordinates(
        self, array: Array, axes: Axes, tags: Container[str]
    ) -> dict[str, Array]:
        attributes, found = array.node.attributes, {}
        for name in *axes.counted(array.dims), *str(attributes.get("coordinates", "")).split():
            if name not in tags and name != attributes.get("grid_mapping"):
                with suppress(VigpipeError):  # the pixels do not depend on it
                    found[name] = self._coordinate(array, axes, name)
        return {name: each for name, each in found.items() if each}

    def _member(self, array: Array, name: str) -> Array | None:
        """In a tree, a group also has the coordinates of those above it."""
        parts = array.path.split("/")[:-1]
        for depth in reversed(range(len(parts) + 1)):
            path = join(*parts[:depth], name)
            if path in self.nodes and (depth == len(parts) or name in array.dims):
                return open_array(self.store, path, self.nodes[path])
        return None

    def _labels(self, array: Array, dim: str) -> list[str]:
        found, length = self._member(array, dim), array.shape[array.dims.index(dim)]
        try:
            is_along = found and found.shape == (length,) and length <= _MOST_BANDS
            return coordinates.read_labels(found.as_listed()) if found and is_along else []
        except ImageError as error:
            raise VigpipeError(f"{self.store.location}: {error}") from error

    def _coordinate(self, array: Array, axes: Axes, name: str) -> Array | None:
        found = self._member(array, name)
        counts = dict(zip(axes.counted(array.dims), axes.counted(array.shape), strict=True))
        if found is None or not set(found.dims) <= counts.keys():
            return None
        if name == "path" and (not counts or set(found.dims) != counts.keys()):
            return None  # it would give several frames one name
        for dim, length in zip(found.dims, found.shape, strict=True):
            if length != counts[dim]:
                raise VigpipeError(
                    f"{self.store.location} has {counts[dim]} images but {length} values of "
                    f"{name}; is it still being written?"
                )
        return found


def check_dims(stacks: list[Stack], dims: Dims) -> None:
    """A misspelt band would otherwise pool all bands in silence."""
    plain = [each for each in stacks if not (each.ome_dims or each.stamp.from_files)]
    names = list(dict.fromkeys(name for each in plain for name in each.array.dims))
    if plain and (absent := absent_name(dims, names)):
        raise VigpipeError(
            f"{plain[0].array.location} has the dimensions ({', '.join(names)}), "
            f"but dims names {absent!r}"
        )


def _is_likely(node: Node) -> bool:
    long_sides = sum(side >= _LEAST_SIDE_PX for side in node.document["shape"][-3:])
    return bool(node.dims) or (len(node.document["shape"]) > 2 and long_sides >= 2)


def _images_among(stacks: list[Stack]) -> list[Stack]:
    """Of one group's variables. A single plane beside a stack is a flat, a mean or a map."""
    numeric = [each for each in stacks if each.array.dtype.kind in "buif"] or stacks
    images = [each for each in numeric if each.counts] or numeric
    if sum(not each.keep_because for each in images) < 2:
        return images
    # Variables are bands. Under one camera's tags, nothing else would keep them apart.
    return [replace(each, bands=_named_bands(each)) for each in images]


def _named_bands(stack: Stack) -> tuple[str, ...]:
    name = basename(stack.name)
    return tuple(f"{name} {band}" for band in stack.bands) or (name,)
