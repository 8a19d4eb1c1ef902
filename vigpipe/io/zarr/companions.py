"""Copy all that a store holds besides its images: coordinates, other variables, labels."""

import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from hashlib import blake2b
from posixpath import basename

from vigpipe.io.zarr import documents
from vigpipe.io.zarr.documents import Node
from vigpipe.io.zarr.publishing import Publisher, in_steps
from vigpipe.storage.base import OWN_FOLDER, Store, Stored, join

FORMAT = 1
_RECORD = f"{OWN_FOLDER}/zarr-copies.json"
_PARTS_AT_ONCE = 8


def copy_companions(
    source: Store,
    target: Store,
    *,
    images: Collection[str],
    as_opened: Mapping[str, Node],
    publisher: Publisher,
    records: Store,
) -> None:
    """Copy byte for byte, skipping each part that has changed on neither side since last time.

    `as_opened` replaces the metadata of arrays that may have grown since the run began.
    """
    record = documents.read_json(records, _RECORD) or {}
    earlier = record["copies"] if record.get("format") == FORMAT else {}

    def fixed_in(path: str) -> dict[str, bytes]:
        files = as_opened[path].files() if path in as_opened else {}
        return {join(path, name): documents.encode(file) for name, file in files.items()}

    def state(path: str) -> list[int]:
        return [
            _digest(_listing(source, path), fixed_in(path)),
            _digest(_listing(target, path), {}),
        ]

    def renewed(path: str) -> int:
        _copy(source, target, path, fixed_in(path))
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
        records.write(_RECORD, documents.encode({"format": FORMAT, "copies": copies}), durable=True)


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
        with target.create(found.key) as stream, source.open_listed(found) as original:
            shutil.copyfileobj(original, stream, 1024 * 1024)

    def chunks() -> Iterator[Stored]:
        for found in _listing(source, path):
            if basename(found.key) not in documents.NAMES:
                yield found
            elif found.key not in fixed:
                later.append(found.key)

    later: list[str] = []
    for _ in (source if source.is_remote else target).map(copy, chunks(), _PARTS_AT_ONCE):
        pass
    metadata = dict(zip(later, source.map(source.read, later), strict=True)) | dict(fixed)
    for step in in_steps(metadata):
        target.write_many((key, metadata[key]) for key in step)
