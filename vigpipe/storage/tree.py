"""Walk a folder tree on a disk, following links but never in circles."""

import errno
import os
import stat
from collections.abc import Iterator

from vigpipe.storage.base import OWN_FOLDER, Obstacle, SkipRule, Stored, join
from vigpipe.storage.filenames import to_key


def stored_file(key: str, status: os.stat_result) -> Stored:
    return Stored(key, status.st_size, f"{status.st_size}-{status.st_mtime_ns}")


def is_within(inner: str, outer: str) -> bool:
    return inner == outer or inner.startswith(outer.rstrip(os.sep) + os.sep)


def walk_tree(
    top: str, prefix: str, *, skip_rule: SkipRule | None = None, avoid: str | None = None
) -> Iterator[Stored | Obstacle]:
    """Files under `top`, with `prefix` before their keys.

    With a `skip_rule` the tree is taken as an archive: earlier outputs are left out, and so are
    links to folders that the walk reaches anyway. `avoid` is a resolved path to stay out of.
    """
    real_top = os.path.realpath(top)
    if avoid and is_within(real_top, avoid):
        avoid = None
    # Each folder comes with the resolved folders that led to it, its own last.
    pending: list[tuple[str, tuple[str, ...]]] = [(prefix, (real_top,))]
    while pending:
        folder, trail = pending.pop()
        for found in _scan(folder, trail[-1]):
            if isinstance(found, Obstacle):
                yield found
                continue
            key, child, status = found
            linked = child.is_symlink()
            real = os.path.realpath(child.path) if linked else child.path
            if avoid and is_within(real, avoid):
                if linked and real != avoid:
                    yield Obstacle(key, "a link into the output")
            elif stat.S_ISREG(status.st_mode):
                yield stored_file(key, status)
            elif not stat.S_ISDIR(status.st_mode):
                yield Obstacle(key, "not a regular file")
            elif linked and any(is_within(earlier, real) for earlier in trail):
                yield Obstacle(key, "a link loop")
            elif skip_rule is None:
                pending.append((key, (*trail, real)))
            elif child.name == OWN_FOLDER or os.path.lexists(f"{real}/{OWN_FOLDER}"):
                continue
            elif linked and is_within(real, real_top):
                yield Obstacle(key, "a link to another folder of the source")
            elif reason := skip_rule(to_key(child.name)):
                yield Obstacle(key, reason)
            else:
                pending.append((key, (*trail, real)))


def _scan(
    folder: str, path: str
) -> Iterator[tuple[str, os.DirEntry[str], os.stat_result] | Obstacle]:
    try:
        with os.scandir(path) as children:
            for child in children:
                key = join(folder, to_key(child.name))
                try:
                    yield key, child, child.stat()
                except FileNotFoundError:
                    if child.is_symlink():
                        yield Obstacle(key, "a link to something that is missing", is_fault=True)
                except OSError as error:
                    if error.errno == errno.ELOOP:
                        yield Obstacle(key, "a link loop")
                    else:
                        yield Obstacle(key, f"cannot be examined: {error.strerror}", is_fault=True)
    except (FileNotFoundError, NotADirectoryError):
        return
    except OSError as error:
        yield Obstacle(folder, f"the folder cannot be opened: {error.strerror}", is_fault=True)
