"""Copy all that a store holds besides its images: coordinates, other variables, labels."""

import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from hashlib import blake2b

from vigpipe.arrays import documents
from vigpipe.arrays.documents import Node
from vigpipe.arrays.publishing import Publisher
from vigpipe.storage.base import OWN_FOLDER, Store, Stored, join

FORMAT = 1
_RECORD = f"{OWN_FOLDER}/zarr-copies.json"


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
    copies = {}
    for path in _parts(source, publisher.nodes, images):
        files = as_opened[path].files() if path in as_opened else {}
        fixed = {join(path, name): documents.encode(file) for name, file in files.items()}
        original = _digest(_listing(source, path), fixed)
        copies[path] = [original, _digest(_listing(target, path), {})]
        if copies[path] != earlier.get(path):
            publisher.withdraw()
            _copy(source, target, path, fixed)
            copies[path] = [original, _digest(_listing(target, path), {})]
    # What the source has dropped would no longer match the images' length.
    for path in earlier.keys() - copies.keys() - publisher.nodes:
        publisher.withdraw()
        target.delete_tree(path)
    if copies != earlier:
        records.write(_RECORD, documents.encode({"format": FORMAT, "copies": copies}), durable=True)


def _parts(store: Store, nodes: Collection[str], images: Collection[str]) -> Iterator[str]:
    """The files and trees that branch off the way to the image arrays."""
    for group in sorted(set(nodes) - set(images)):
        for name in store.names(group):
            if name not in (*documents.NAMES, OWN_FOLDER) and join(group, name) not in nodes:
                yield join(group, name)


def _listing(store: Store, path: str) -> Iterable[Stored]:
    file = store.stat(path)
    return [file] if file else store.list(path)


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
    metadata = dict(fixed)
    for found in _listing(source, path):
        if found.key.rpartition("/")[2] not in documents.NAMES:
            with target.create(found.key) as copy, source.open_listed(found) as original:
                shutil.copyfileobj(original, copy, 1024 * 1024)
        elif found.key not in fixed:
            metadata[found.key] = source.read(found.key)
    for key in sorted(metadata, key=lambda key: -key.count("/")):
        target.write(key, metadata[key])
