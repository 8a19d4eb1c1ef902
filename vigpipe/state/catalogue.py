"""Replace what has changed in the catalogue, all at once, and open it.

A piece is what one writer makes: one small object, or a slab, which is the same chunk of every
column along `image`. New pieces wait in `OUT/.vigpipe` until all are there, and only then is the
catalogue touched, whose root document goes first and comes last. So `open_results` always finds
one complete catalogue, and other readers a complete one or none.
"""

import io
import json
import zipfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

from vigpipe.errors import VigpipeError
from vigpipe.io.checksums import checksum
from vigpipe.state import library
from vigpipe.state.workspace import Workspace, to_json
from vigpipe.storage import Store
from vigpipe.storage.base import OWN_FOLDER

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT = 2
"""Format 2 only added variables."""
NAME = "catalogue.zarr"
ROOT = "zarr.json"
_STAGED = "next-catalogue"
_COMMIT = "commit.json"
_CONTENTS = "catalogue.json"

Map = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]


class Piece(NamedTuple):
    size: int
    checksum: str

    @classmethod
    def of(cls, objects: Iterable[bytes]) -> "Piece":
        data = b"".join(objects)
        return cls(len(data), checksum(data))


@dataclass
class Contents:
    """All that a catalogue holds, by which a run tells what has changed and what is damaged."""

    slab_keys: list[str] = field(default_factory=list)
    """Of a slab's objects, with `{}` for its number."""
    pieces: dict[str, Piece] = field(default_factory=dict)
    """A slab by its number, and any other by its key."""

    def keys_of(self, name: str) -> list[str]:
        return [key.format(name) for key in self.slab_keys] if name.isdigit() else [name]

    def all_keys(self) -> set[str]:
        return {key for name in self.pieces for key in self.keys_of(name)}


@dataclass(frozen=True)
class Published:
    """The catalogue in OUT, as a run finds it."""

    sound: dict[str, Piece]
    keys: set[str]
    is_whole: bool


def inspect_catalogue(workspace: Workspace, *, verify: bool) -> Published:
    """A disk's bytes are all verified. A bucket guards its own, so sizes are enough there."""
    store, contents = workspace.out.child(NAME), _stored_contents(workspace)
    if contents.pieces and not verify and store.stat(ROOT):
        return Published(contents.pieces, contents.all_keys(), is_whole=True)
    sizes = {found.key: found.size for found in store.list()}

    def is_sound(name: str, piece: Piece) -> bool:
        keys = contents.keys_of(name)
        if not all(map(sizes.get, keys)) or sum(sizes[key] for key in keys) != piece.size:
            return False
        return store.is_remote or Piece.of(map(store.read, keys)) == piece

    sound = {name: piece for name, piece in contents.pieces.items() if is_sound(name, piece)}
    return Published(sound, set(sizes), is_whole=ROOT in sound and sound == contents.pieces)


def stage(workspace: Workspace, name: str, objects: Mapping[str, bytes]) -> None:
    """Keep some of the next catalogue's objects, as one."""
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as pack:
        for key, value in objects.items():
            pack.writestr(zipfile.ZipInfo(key), value)
    workspace.records.child(_STAGED).write(name, data.getvalue())


def commit(
    workspace: Workspace,
    published: Published,
    slabs: Contents,
    others: Mapping[str, bytes],
    map_each: Map = map,
) -> None:
    """The slabs that are not yet published must be staged, each under its number."""
    pieces = slabs.pieces | {key: Piece.of([data]) for key, data in others.items()}
    contents = Contents(slabs.slab_keys, pieces)
    changed = [name for name, piece in pieces.items() if published.sound.get(name) != piece]
    unused = sorted(published.keys - contents.all_keys())
    if not (changed or unused):
        return
    small = {key: others[key] for key in changed if key in others and key != ROOT}
    stage(workspace, "others", small)
    order = {
        "root": others[ROOT].decode(),
        "packs": ["others", *filter(str.isdigit, changed)],
        "unused": unused,
        "contents": vars(contents),
    }
    workspace.out.sync()
    workspace.records.child(_STAGED).write(_COMMIT, to_json(order).encode(), durable=True)
    _publish(workspace, order, map_each)


def settle(workspace: Workspace, map_each: Map = map) -> None:
    """Finish a commit that was cut short, or drop one that had not begun."""
    staged = workspace.records.child(_STAGED)
    names = staged.names()
    if _COMMIT in names:
        _publish(workspace, json.loads(staged.read(_COMMIT)), map_each)
    elif names:
        workspace.records.delete_tree(_STAGED)


def read_catalogue(place: Store, *, lazy: bool = False) -> "Dataset":
    """Unless `lazy`, it is loaded whole, so that a later run cannot change it under the reader."""
    import xarray
    from zarr.core.buffer import cpu
    from zarr.storage import MemoryStore

    from vigpipe.io.zarr.adapter import ReadOnlyAdapter

    while found := find_catalogue(place):
        try:
            root = json.loads(found.root)
            if root["attributes"]["format_version"] > FORMAT:
                raise VigpipeError(f"{found.store.location} was written by a newer vigpipe")
            if lazy and not (found.packs or found.objects):
                return xarray.open_zarr(ReadOnlyAdapter(found.store), chunks={}, zarr_format=3)
            objects = found.objects or {ROOT: found.root} | _read_chunks(place, found, root)
            buffers: Any = {key: cpu.Buffer.from_bytes(data) for key, data in objects.items()}
            catalogue = xarray.open_zarr(MemoryStore(buffers), chunks=None, zarr_format=3).load()
        except (FileNotFoundError, KeyError, ValueError, RuntimeError) as error:
            if find_catalogue(place) == found:
                raise VigpipeError(
                    f"{found.store.location} is damaged: {error}; the next run rebuilds it"
                ) from error
        else:
            if find_catalogue(place) == found:
                return catalogue
    raise VigpipeError(f"{place.location} holds no complete catalogue; no run there has finished")


class Found(NamedTuple):
    store: Store
    root: bytes
    packs: list[str]
    """Staged objects that take the place of the store's."""
    objects: dict[str, bytes] | None = None
    """All of them, for a version of a library."""


def find_catalogue(place: Store) -> Found | None:
    """The last complete catalogue in an OUT, a library's, or `place` if it is a catalogue."""
    found = _find_in_out(place)
    if found and f'"{library.FORMAT_KEY}"'.encode() not in found.root:
        return found
    objects = library.find_version(place)
    return Found(place, objects[ROOT], [], objects) if objects else found


def _find_in_out(place: Store) -> Found | None:
    final, staged = place.child(NAME), place.child(OWN_FOLDER).child(_STAGED)
    # The final one is looked for twice, in case a run has just published the staged one.
    for store in final, staged, final, place:
        if store is staged and (text := staged.read_if_present(_COMMIT)):
            order = json.loads(text)
            return Found(final, order["root"].encode(), order["packs"])
        root = store.read_if_present(ROOT)  # vigpipe 0.1 staged a whole catalogue
        if root is not None and b'"content_digest"' in root:
            return Found(store, root, [])
    return None


def _read_chunks(place: Store, found: Found, root: dict[str, Any]) -> dict[str, bytes]:
    """Every chunk is stored, so one that is missing is damage, where zarr would give blanks."""
    objects: dict[str, bytes] = {}
    for name in found.packs:
        objects |= _unpack(Workspace(place), name)
    keys = []
    for name, array in root["consolidated_metadata"]["metadata"].items():
        steps = zip(
            array["shape"], array["chunk_grid"]["configuration"]["chunk_shape"], strict=True
        )
        grid = product(*(map(str, range(-(-size // step))) for size, step in steps))
        keys += [".".join([f"{name}/c", *index]) for index in grid]
    keys = [key for key in keys if key not in objects]
    for key, data in zip(keys, found.store.read_many(keys), strict=True):
        if not data:
            raise FileNotFoundError(f"{key} is missing")
        objects[key] = data
    return objects


def _publish(workspace: Workspace, order: dict[str, Any], map_each: Map) -> None:
    """Safe to repeat, until its last steps remove the order."""
    out, final = workspace.out, workspace.out.child(NAME)
    final.delete(ROOT)
    final.delete_many(order["unused"])
    list(map_each(partial(_copy_pack, workspace), order["packs"]))
    workspace.write(_CONTENTS, order["contents"])
    out.sync()
    final.write(ROOT, order["root"].encode(), durable=True)
    workspace.records.child(_STAGED).delete(_COMMIT)
    workspace.records.delete_tree(_STAGED)


def _copy_pack(workspace: Workspace, name: str) -> None:
    workspace.out.child(NAME).write_many(_unpack(workspace, name).items())


def _unpack(workspace: Workspace, name: str) -> dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(workspace.records.child(_STAGED).read(name))) as pack:
        return {key: pack.read(key) for key in pack.namelist()}


def _stored_contents(workspace: Workspace) -> Contents:
    """Empty if it is missing or damaged, so that the whole catalogue is written anew."""
    try:
        given = json.loads(workspace.records.read_if_present(_CONTENTS) or b"")
    except ValueError:
        return Contents()
    return Contents(given["slab_keys"], {k: Piece(*v) for k, v in given["pieces"].items()})
