"""Find the images in a store that xarray wrote, or in a bare array."""

from collections.abc import Mapping

from vigpipe.arrays import coordinates, documents
from vigpipe.arrays.decoding import Array
from vigpipe.arrays.documents import Node, read_node
from vigpipe.arrays.stack import Stack
from vigpipe.arrays.stamp import Stamp
from vigpipe.errors import VigpipeError
from vigpipe.storage.base import OWN_FOLDER, Store, join

_ROLES = ("image", "y", "x", "channel")


def read_members(store: Store, group: str, zarr_format: int) -> dict[str, Node]:
    """The nodes directly in a group, by their paths in the store."""
    names = (name for name in store.names(group) if name not in (*documents.NAMES, OWN_FOLDER))
    nodes = {join(group, name): read_node(store, join(group, name), zarr_format) for name in names}
    return {path: node for path, node in nodes.items() if node}


def find_stacks(
    store: Store, root: Node, dims: Mapping[str, str], variable: str | None
) -> tuple[list[Stack], dict[str, Node]]:
    """The stacks, and the arrays that stand beside them."""
    if root.is_array:
        array = Array.of(store, "", root)
        return [_stack(array, dims, {})], {}
    group = (variable or "").strip("/").rpartition("/")[0]
    members = read_members(store, group, root.zarr_format)
    stacks = [_stack(_choose(store, members, dims, variable), dims, members)]
    if stacks[0].stamp.from_files and not variable:
        # Frames of other sizes are in subgroups.
        for path in [path for path, node in members.items() if not node.is_array]:
            inner = read_members(store, path, root.zarr_format)
            images = inner.get(f"{path}/images")
            if images and Stamp.of(images).from_files:
                stacks.append(_stack(Array.of(store, f"{path}/images", images), dims, inner))
                members |= inner
    return stacks, {path: node for path, node in members.items() if node.is_array}


def _choose(
    store: Store, members: Mapping[str, Node], dims: Mapping[str, str], variable: str | None
) -> Array:
    nodes = {path: node for path, node in members.items() if node.is_array}
    if variable:
        path = variable.strip("/")
        if path not in nodes:
            known = ", ".join(nodes) or "none"
            raise VigpipeError(f"{store.location} has no variable {variable}; it has {known}")
        return Array.of(store, path, nodes[path])
    arrays = [
        Array.of(store, path, node)
        for path, node in nodes.items()
        if len(node.document.get("shape", ())) >= 2
    ]
    fitting = [array for array in arrays if _axes(array, dims)]
    candidates = (
        [array for array in fitting if len(array.header.shape) >= 3]
        or [array for array in arrays if len(array.header.shape) >= 3]
        or fitting
    )
    if not candidates:
        hint = "; name one in a subgroup in the config, as in variable: group/images"
        raise VigpipeError(
            f"{store.location} has no variable with dimensions (image, y, x)"
            + (hint if len(nodes) < len(members) else "")
        )
    if len(candidates) > 1:
        paths = [array.path for array in candidates]
        raise VigpipeError(
            f"{store.location} has several variables that could be the images "
            f"({', '.join(paths)}). Name one in the config: variable: {paths[0]}"
        )
    return candidates[0]


def _axes(array: Array, dims: Mapping[str, str]) -> dict[str, int]:
    """The axis in each role. Empty if the dimensions do not fit."""
    shape, names = array.header.shape, array.header.dims
    if not names:
        fits = len(shape) == 3 or (len(shape) == 4 and shape[3] <= 4)
        return dict(zip(_ROLES, range(len(shape)), strict=False)) if fits else {}
    wanted = {role: dims.get(role, role) for role in _ROLES}
    axes = {role: names.index(name) for role, name in wanted.items() if name in names}
    fits = {"y", "x"} <= axes.keys() and sorted(axes.values()) == list(range(len(shape)))
    return axes if fits else {}


def _stack(array: Array, dims: Mapping[str, str], members: Mapping[str, Node]) -> Stack:
    axes, header = _axes(array, dims), array.header
    if not axes:
        raise VigpipeError(_wrong_dimensions(array, dims))
    group = array.path.rpartition("/")[0]
    names = coordinates.KINDS if Stamp.of(header.node).from_files else coordinates.IN_ANY_STORE
    found = {}
    for name in names if "image" in axes else ():
        node = members.get(join(group, name))
        if node is None or not node.is_array:
            continue
        coordinate = Array.of(array.store, join(group, name), node)
        shape, along = coordinate.header.shape, coordinate.header.dims
        if not shape:
            if name != "path":
                found[name] = coordinate
        elif len(shape) == 1 and along == header.dims[axes["image"] :][:1]:
            if shape[0] != header.shape[axes["image"]]:
                raise VigpipeError(
                    f"{array.store.location} has {header.shape[axes['image']]} images but "
                    f"{shape[0]} values of {name}; is it still being written?"
                )
            found[name] = coordinate
    return Stack(
        array,
        counting_axes=(axes["image"],) if "image" in axes else (),
        frame_axes=tuple(axes[role] for role in _ROLES[1:] if role in axes),
        pool=array.path or "images",
        coordinates=found,
    )


def _wrong_dimensions(array: Array, dims: Mapping[str, str]) -> str:
    header, where = array.header, join(array.store.location, array.path)
    expected = "expected (image, y, x) or (image, y, x, channel)"
    if not header.dims:
        return f"{where} has the shape {header.shape} and no names for its dimensions; {expected}"
    message = f"{where} has dimensions ({', '.join(header.dims)}); {expected}"
    if absent := [name for name in dims.values() if name not in header.dims]:
        message = f"{where} has dimensions ({', '.join(header.dims)}), but dims names {absent[0]!r}"
    if len(header.dims) not in (3, 4):
        return message
    is_planar = len(header.dims) == 4 and header.shape[1] < header.shape[3]
    roles = ("image", "channel", "y", "x") if is_planar else _ROLES
    example = ", ".join(f"{role}: {name}" for role, name in zip(roles, header.dims, strict=False))
    return f"{message}. Name them in the config: dims: {{{example}}}"
