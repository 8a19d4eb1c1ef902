"""Open a corrected store with xarray, whatever its layout."""

from posixpath import basename, dirname
from typing import Any

import dask.array
import xarray

from vigpipe.errors import VigpipeError
from vigpipe.io.zarr import ome
from vigpipe.io.zarr.adapter import ReadOnlyAdapter
from vigpipe.io.zarr.array import Array
from vigpipe.io.zarr.documents import Node, consolidated_paths, read_hierarchy, read_node
from vigpipe.io.zarr.settings import DEFAULT_OUTPUT
from vigpipe.io.zarr.stamp import Stamp, is_stamped
from vigpipe.storage import Store


def open_corrected(store: Store, path: str | None) -> Any:
    """The images at a path, lazily: a group's own if it has any, and else all below it.

    One array is a DataArray, those of one group a Dataset, and those of several a DataTree.
    """
    root, path = read_node(store, ""), (path or "").strip("/")
    if root is None:
        raise VigpipeError(f"{store.location} is missing or unfinished; run with `--write zarr`")
    nodes = read_hierarchy(store, root)
    written = [each for each, node in nodes.items() if is_stamped(node)]
    under = [each for each in written if not path or f"{each}/".startswith(f"{path}/")]
    # Masks and the like are written too, but are not what is asked for.
    images = [each for each in under if Stamp.of(nodes[each]).corrected] or under
    if not images:
        raise VigpipeError(
            f"{store.location} has no images at {path or 'its root'}; "
            f"it has them at {', '.join(written[:5]) or 'no path'}"
        )
    images = [each for each in images if dirname(each) == path] or images
    groups: dict[str, list[str]] = {}
    for each in images:
        groups.setdefault(dirname(each), []).append(each)
    datasets = {group: _dataset(store, nodes, paths) for group, paths in groups.items()}
    if len(images) == 1:
        return datasets[dirname(images[0])][basename(images[0]) or "images"]
    if len(groups) == 1:
        return datasets[dirname(images[0])]
    try:
        return xarray.DataTree.from_dict(
            {g.removeprefix(path) or "/": d for g, d in datasets.items()}
        )
    except ValueError:
        raise VigpipeError(
            f"the groups of {store.location} do not align as a DataTree; name one, "
            f"such as {dirname(images[-1])!r}"
        ) from None


def _dataset(store: Store, nodes: dict[str, Node], paths: list[str]) -> xarray.Dataset:
    group = dirname(paths[0])
    if ome.kind_of(nodes[group]):
        stacks = ome.find_stacks(store, group, nodes[group], DEFAULT_OUTPUT)
        arrays = {}
        for stack in (each for each in stacks if each.array.path in paths):
            band = stack.axes.band
            labels = {} if band is None else {stack.dims[band]: list(stack.bands)}
            arrays[basename(stack.array.path)] = _bare(stack.array, stack.dims).assign_coords(
                labels
            )
        return xarray.Dataset(arrays)
    members = [n for path, n in nodes.items() if dirname(path) == group and n.is_array]
    if nodes[group].is_array or not all(n.dims or not n.document["shape"] for n in members):
        bare = [Array(store, path, nodes[path]) for path in paths]
        return xarray.Dataset({basename(a.path) or "images": _bare(a, a.dims) for a in bare})
    zarr_format = nodes[""].zarr_format
    return xarray.open_zarr(
        ReadOnlyAdapter(store),
        group=group or None,
        zarr_format=zarr_format,
        consolidated=bool(consolidated_paths(store, "", zarr_format)),
    )


def _bare(array: Array, dims: tuple[str, ...]) -> xarray.DataArray:
    """An array that xarray cannot open by itself."""
    lazy = dask.array.from_zarr(array.to_zarr())
    attributes = {k: v for k, v in array.node.attributes.items() if k != "_ARRAY_DIMENSIONS"}
    return xarray.DataArray(lazy, dims=dims, attrs=attributes)
