"""A library's versions, each a whole catalogue in one file that is written once.

`versions/3.zarr.zip` is version 3, and writing it is the commit. `catalogue.zarr` is an unpacked
copy of the latest, for other programs.
"""

import io
import json
import re
import time
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from vigpipe.errors import StorageError, VigpipeError
from vigpipe.runtime.cancellation import check_for_stop
from vigpipe.state.workspace import Workspace
from vigpipe.storage import Store
from vigpipe.storage.base import LockedError
from vigpipe.storage.lock import Held, hold

FORMAT = 1
FORMAT_KEY = "library_format"
"""The attribute that marks a catalogue as a library's."""
PATIENCE_SECONDS = 600.0
"""How long a writer waits for another."""
_VERSIONS, _LATEST, _ROOT = "versions", "catalogue.zarr", "zarr.json"
_VERSION_FILE = re.compile(r"([1-9]\d*)\.zarr\.zip")
_WITH_VERSION = re.compile(r"(.*)@(-?\d{1,18})")


def version_numbers(library: Store) -> list[int]:
    """Ascending. Empty if it is no library."""
    found = map(_VERSION_FILE.fullmatch, library.names(_VERSIONS))
    return sorted(int(match[1]) for match in found if match)


def split_version(place: Store) -> tuple[Store, int] | None:
    """The library and the number, if `place` is written like `LIB@3` and is not itself there."""
    folder, name = place.split()
    if (match := _WITH_VERSION.fullmatch(name)) and not place.exists():
        return folder.child(match[1]), int(match[2])
    return None


def find_version(place: Store) -> dict[str, bytes] | None:
    """The Zarr objects of `LIB@3`, or of the latest version of `LIB`. None if it is no library."""
    library, number = split_version(place) or (place, None)
    if not (numbers := version_numbers(library)):
        return None
    if number is not None and number not in numbers:
        raise VigpipeError(
            f"the library {library.location} has no version {number}; its latest is {numbers[-1]}"
        )
    key = _key(number or numbers[-1])
    try:
        with zipfile.ZipFile(io.BytesIO(library.read(key))) as pack:
            objects = {name: pack.read(name) for name in pack.namelist()}
        is_newer = json.loads(objects[_ROOT])["attributes"][FORMAT_KEY] > FORMAT
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, RuntimeError):
        raise VigpipeError(
            f"{library.location}/{key} is damaged; restore it from a backup"
        ) from None
    if is_newer:
        raise VigpipeError(f"{library.location}/{key} was written by a newer vigpipe")
    return objects


@contextmanager
def writing(library: Store) -> Iterator[Held]:
    """Be the library's only writer. A new one must be an empty folder."""
    if split_version(library):
        raise VigpipeError(f"{library.location} is a version, which never changes; drop the @")
    workspace, deadline = Workspace(library), time.monotonic() + PATIENCE_SECONDS
    if library.is_file():
        raise VigpipeError(f"{library.location} is a file; name a library or a new folder")
    if not version_numbers(library):
        workspace.inspect("library")
    with ExitStack() as stack:
        while True:
            try:
                held = stack.enter_context(hold(library))
                break
            except LockedError:
                if time.monotonic() > deadline:
                    raise
                check_for_stop()
                time.sleep(0.25)
        library.clear_temporary()
        workspace.claim("library", "")
        _check_none_is_lost(library)
        yield held


def publish(library: Store, number: int, objects: Mapping[str, bytes]) -> None:
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as pack:
        for key, value in objects.items():
            pack.writestr(zipfile.ZipInfo(key), value, zipfile.ZIP_DEFLATED)
    if not library.write_once(_key(number), data.getvalue()):
        raise StorageError(f"another writer made version {number} of {library.location}; try again")
    unpack_latest(library, objects)


def unpack_latest(library: Store, objects: Mapping[str, bytes]) -> None:
    """Its root goes first and comes last, so that other programs open all of it or nothing."""
    copy = library.child(_LATEST)
    if copy.read_if_present(_ROOT) == objects[_ROOT]:
        return
    copy.delete(_ROOT)
    copy.delete_many([found.key for found in copy.list() if found.key not in objects])
    copy.write_many(each for each in objects.items() if each[0] != _ROOT)
    library.sync()
    copy.write(_ROOT, objects[_ROOT], durable=True)


def _check_none_is_lost(library: Store) -> None:
    """Or else its number would be given to another version."""
    try:
        root = json.loads(library.child(_LATEST).read(_ROOT))
        copied = root["attributes"]["library_version"]
    except (FileNotFoundError, ValueError, KeyError):
        return
    if copied > max(version_numbers(library), default=0):
        raise VigpipeError(
            f"{library.location}/{_key(copied)} is missing; restore it from a backup"
        )


def _key(number: int) -> str:
    return f"{_VERSIONS}/{number}.zarr.zip"
