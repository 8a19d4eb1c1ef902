"""Open corrected images with xarray, whatever their layout: as written, or as they are read."""

from collections.abc import Callable, Mapping
from itertools import pairwise
from operator import getitem
from posixpath import basename, dirname
from typing import Any, TypeAlias
from uuid import uuid4

import dask.array
import numpy as np
import xarray

from vigpipe.errors import VigpipeError
from vigpipe.io.protocols import Change, Item
from vigpipe.io.zarr import ome
from vigpipe.io.zarr.adapter import ReadOnlyAdapter
from vigpipe.io.zarr.array import Array
from vigpipe.io.zarr.documents import Node, consolidated_paths, read_hierarchy, read_node
from vigpipe.io.zarr.grid import Index, corner
from vigpipe.io.zarr.settings import DEFAULT_OUTPUT
from vigpipe.io.zarr.source import ZarrSource
from vigpipe.io.zarr.stack import Stack
from vigpipe.io.zarr.stamp import Stamp, is_stamped
from vigpipe.io.zarr.stores.labelled import variables_of
from vigpipe.optics.arrays import Pixels
from vigpipe.storage import Store

Blocks: TypeAlias = Mapping[str, Callable[[], tuple[Item, Change]]]
"""By an entry's path, what gives its item and its correction. A worker calls it."""
_Replace: TypeAlias = Callable[[str, xarray.Variable], xarray.Variable]
"""From an image array's path and its stored values to those that are shown."""


def open_corrected(store: Store, path: str | None) -> Any:
    """The images at a path, lazily: a group's own if it has any, and else all below it.

    One array is a DataArray, those of one group a Dataset, and those of several a DataTree.
    """
    root = read_node(store, "")
    if root is None:
        raise VigpipeError(f"{store.location} is missing or unfinished; run with `--write zarr`")
    nodes = read_hierarchy(store, root)
    written = {each: Stamp.of(node).corrected for each, node in nodes.items() if is_stamped(node)}
    return _open(store, nodes, written, path, lambda path, variable: variable)


def open_on_reading(source: ZarrSource, path: str | None, blocks: Blocks) -> Any:
    """What `open_corrected` would give after a run, with a Dask chunk for each of the source's."""
    stacks = {stack.array.path: stack for stack in source.stacks.values()}

    def corrected(path: str, variable: xarray.Variable) -> xarray.Variable:
        stack, attributes = stacks[path], dict(variable.attrs)
        if stack.output_dtype != stack.array.dtype and attributes.pop("_Unsigned", None):
            for name in attributes.keys() & {"_FillValue", "missing_value"}:
                attributes[name] = np.vectorize(stack.values.number)(attributes[name])[()]
        attributes |= {} if stack.keep_because else {"vigpipe_corrected": 1}
        return xarray.Variable(
            variable.dims, _CorrectedStack(source, stack, blocks).lazy(), attributes
        )

    root = read_node(source.store, "")
    nodes = source.nodes or (read_hierarchy(source.store, root) if root else {})
    is_light = {path: not stack.keep_because for path, stack in stacks.items()}
    return _open(source.store, nodes, is_light, path, corrected)


class _CorrectedStack:
    """Cut into chunks of whole planes, each within one of the source's chunks and one block."""

    def __init__(self, source: ZarrSource, stack: Stack, blocks: Blocks) -> None:
        self._source, self._stack, self._blocks = source, stack, blocks
        self._listed, self._spans = dict(stack.array.listing()), []
        for axis, count in enumerate(stack.counts):
            starts = {
                span.start for each in (stack.pieces, stack.blocks) for span in each.spans(axis)
            }
            self._spans.append([range(*ends) for ends in pairwise([*sorted(starts), count])])

    def lazy(self) -> dask.array.Array:
        stack, lengths = self._stack, [tuple(map(len, spans)) for spans in self._spans]
        chunks = stack.axes.in_array_order(lengths, [(side,) for side in stack.plane_shape])
        name, meta = f"corrected-{uuid4().hex}", np.empty((0,) * len(chunks), stack.output_dtype)
        return dask.array.map_blocks(self._chunk, name=name, chunks=chunks, meta=meta)

    def _chunk(self, block_id: Index = ()) -> Pixels:
        stack, array = self._stack, self._stack.array
        planes = tuple(map(getitem, self._spans, stack.axes.counted(block_id)))
        path, box = stack.path(stack.blocks.cell(corner(planes))), stack.box_in(array, planes)
        if path not in self._blocks:
            raise VigpipeError(f"no run has looked at {path} of {array.store.location}; run again")
        item, change = self._blocks[path]()
        pixels, now = (
            self._source.block_of(item).corrected(planes, change),
            dict(array.listing(box)),
        )
        if any(now.get(index) != self._listed.get(index) for index in array.indices(box)):
            raise VigpipeError(f"{array.location} has changed since the run; run again")
        return pixels


def _open(
    store: Store,
    nodes: Mapping[str, Node],
    arrays: Mapping[str, bool],
    path: str | None,
    replace: _Replace,
) -> Any:
    """`arrays` says of each image array whether it is corrected."""
    path = (path or "").strip("/")
    under = [each for each in arrays if not path or f"{each}/".startswith(f"{path}/")]
    # Masks and the like are written too, but are not what is asked for.
    images = [each for each in under if arrays[each]] or under
    if not images:
        raise VigpipeError(
            f"{store.location} has no images at {path or 'its root'}; "
            f"it has them at {', '.join([*arrays][:5]) or 'no path'}"
        )
    images = [each for each in images if dirname(each) == path] or images
    groups: dict[str, list[str]] = {}
    for each in images:
        groups.setdefault(dirname(each), []).append(each)
    datasets = {group: _dataset(store, nodes, paths, replace) for group, paths in groups.items()}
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


def _dataset(
    store: Store, nodes: Mapping[str, Node], paths: list[str], replace: _Replace
) -> xarray.Dataset:
    def bare(array: Array, dims: tuple[str, ...]) -> xarray.DataArray:
        """An array that xarray cannot open by itself."""
        attributes = {k: v for k, v in array.node.attributes.items() if k != "_ARRAY_DIMENSIONS"}
        stored = xarray.Variable(dims, dask.array.from_zarr(array.to_zarr()), attributes)
        return xarray.DataArray(replace(array.path, stored))

    group, variables = dirname(paths[0]), {}
    if ome.kind_of(nodes[group]):
        for stack in ome.find_stacks(store, group, nodes[group], DEFAULT_OUTPUT):
            if stack.array.path in paths:
                band, name = stack.axes.band, basename(stack.array.path)
                labels = {} if band is None else {stack.dims[band]: list(stack.bands)}
                variables[name] = bare(stack.array, stack.dims).assign_coords(labels)
        return xarray.Dataset(variables)
    members = [n for path, n in nodes.items() if dirname(path) == group and n.is_array]
    if nodes[group].is_array or not all(n.dims or not n.document["shape"] for n in members):
        arrays = [Array(store, path, nodes[path]) for path in paths]
        return xarray.Dataset({basename(a.path) or "images": bare(a, a.dims) for a in arrays})
    zarr_format = nodes[""].zarr_format
    dataset = xarray.open_zarr(
        ReadOnlyAdapter(store),
        group=group or None,
        zarr_format=zarr_format,
        consolidated=bool(consolidated_paths(store, "", zarr_format)),
        decode_cf=False,
    )
    shown = {basename(path): replace(path, dataset.variables[basename(path)]) for path in paths}
    others = {
        p: v for p, v in variables_of(store).items() if dirname(p) == group and p not in paths
    }
    return xarray.decode_cf(dataset.assign(shown)).assign(
        {basename(p): v for p, v in others.items()}
    )
