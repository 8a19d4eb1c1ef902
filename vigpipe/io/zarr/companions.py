"""Copy all that a store holds besides its images: coordinates, other variables, labels."""

import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from hashlib import blake2b
from itertools import chain
from posixpath import basename

from vigpipe.errors import OutageError
from vigpipe.io.zarr import chunks, documents, grid
from vigpipe.io.zarr.array import Array
from vigpipe.io.zarr.documents import Node
from vigpipe.io.zarr.publishing import Publisher, in_steps
from vigpipe.io.zarr.stores.labelled import open_array, variables_of
from vigpipe.storage.base import OWN_FOLDER, Store, Stored, join

_RECORD = "zarr-copies"
_PARTS_AT_ONCE = 8


def copy_companions(
    source: Store,
    target: Store,
    *,
    images: Collection[str],
    as_opened: Mapping[str, Node],
    publisher: Publisher,
    out: Store,
) -> None:
    """Copy byte for byte, skipping each part that has changed on neither side since last time.

    `as_opened` replaces the metadata of arrays that may have grown since the run began.
    """
    earlier = documents.read_record(out, _RECORD).get("copies", {})
    variables = [
        open_array(source, p, as_opened[p]) for p in variables_of(source) if p in as_opened
    ]

    def fixed_in(path: str) -> dict[str, bytes]:
        files = as_opened[path].files() if path in as_opened else {}
        return {join(path, name): documents.encode(file) for name, file in files.items()}

    def variables_in(path: str) -> list[Array]:
        return [each for each in variables if f"{each.path}/".startswith(f"{path}/")]

    def state(path: str) -> list[int]:
        computed = (found for each in variables_in(path) for _, found in each.listing())
        original = _digest(chain(_listing(source, path), computed), fixed_in(path))
        return [original, _digest(_listing(target, path), {})]

    def renewed(path: str) -> int:
        try:
            _copy(source, target, path, fixed_in(path))
        except FileNotFoundError as error:
            where = join(source.location, path)
            raise OutageError(f"a file of {where} was listed but is missing") from error
        for each in variables_in(path):
            _store_variable(each, target)
        return _digest(_listing(target, path), {})

    each = source.map if source.is_remote else target.map
    parts = list(_parts(source, publisher.nodes, images))
    copies = dict(zip(parts, each(state, parts), strict=True))
    if changed := [path for path in parts if copies[path] != earlier.get(path)]:
        publisher.withdraw()
        for path, digest in zip(changed, each(renewed, changed, _PARTS_AT_ONCE), strict=True):
            copies[path][1] = digest
    # What the source has dropped would no longer match the images' length.
    for path in earlier.keys() - copies.keys() - publisher.nodes:
        publisher.withdraw()
        target.delete_tree(path)
    if copies != earlier:
        documents.write_record(out, _RECORD, copies=copies)


def _parts(store: Store, nodes: Collection[str], images: Collection[str]) -> Iterator[str]:
    """The files and trees that branch off the way to the image arrays."""
    groups = sorted(set(nodes) - set(images))
    for group, names in zip(groups, store.map(store.names, groups), strict=True):
        for name in names:
            if name not in (*documents.NAMES, OWN_FOLDER) and join(group, name) not in nodes:
                yield join(group, name)


def _listing(store: Store, path: str) -> Iterable[Stored]:
    """Nothing in a Zarr store is empty but the markers that some tools make for folders."""
    file = store.stat(path)
    return [file] if file and file.size else (each for each in store.list(path) if each.size)


def _digest(listing: Iterable[Stored], fixed: Mapping[str, bytes]) -> int:
    total = _hash(repr(fixed))
    for found in listing:
        if found.key not in fixed:
            total ^= _hash(f"{found.key} {found.version}")
    return total


def _hash(text: str) -> int:
    return int.from_bytes(blake2b(text.encode(), digest_size=12).digest())


def _copy(source: Store, target: Store, path: str, fixed: Mapping[str, bytes]) -> None:
    target.delete_tree(path)

    def copy(found: Stored) -> None:
        with source.open_listed(found) as original, target.create(found.key) as stream:
            shutil.copyfileobj(original, stream, 1024 * 1024)

    def objects() -> Iterator[Stored]:
        for found in _listing(source, path):
            if basename(found.key) not in documents.NAMES:
                yield found
            elif found.key not in fixed:
                later.append(found.key)

    later: list[str] = []
    for _ in (source if source.is_remote else target).map(copy, objects(), _PARTS_AT_ONCE):
        pass
    metadata = dict(zip(later, source.map(source.read, later), strict=True)) | dict(fixed)
    for step in in_steps(metadata):
        target.write_many((key, metadata[key]) for key in step)


def _store_variable(variable: Array, target: Store) -> None:
    """An xarray object's large variables have no bytes to copy, only values."""
    for index in variable.indices():
        box = grid.overlap(grid.cell_box(index, variable.chunks), grid.whole(variable.shape))
        chunk = variable.blank(variable.chunks)
        chunk[grid.slices(box, box)] = variable.read(box)
        target.write(variable.key(index), chunks.encode(variable, chunk))
