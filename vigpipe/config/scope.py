"""Which paths of the source a run looks at."""

import posixpath
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import translate
from functools import lru_cache

from vigpipe.errors import VigpipeError


@dataclass(frozen=True)
class Scope:
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()
    paths: frozenset[str] | None = None
    """If given, only these, and nothing is listed."""

    @property
    def is_narrow(self) -> bool:
        return bool(self.include or self.exclude) or self.paths is not None

    def holds(self, path: str) -> bool:
        if self.paths is not None and path not in self.paths:
            return False
        if self.include and not any(matches(glob, path) for glob in self.include):
            return False
        return not (self.exclude and any(matches(glob, path) for glob in self.exclude))


def read_paths(text: str, name: str, source: str, typed: str = "") -> frozenset[str]:
    r"""One path a line, relative to `source` or starting with it, in full or as it was `typed`.

    `name` is for messages.

    >>> sorted(read_paths("./a.jpg\n\ns3://b/in/c d.jpg\n", "new.txt", "s3://b/in"))
    ['a.jpg', 'c d.jpg']
    """
    paths = set()
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip():
            continue
        path = line.removeprefix(source.rstrip("/") + "/")
        if typed and path == line:
            path = line.removeprefix("./").removeprefix(typed + "/")
        if "://" in path or path.startswith("/") or ".." in path.split("/"):
            raise VigpipeError(f"{name}, line {number}: the path is not inside {source}")
        paths.add(posixpath.normpath(path))
    return frozenset(paths)


def matches(glob: str, path: str) -> bool:
    """Whether a glob names the path or a folder above it. `*` also crosses folders.

    >>> [matches(glob, "2024/day [1]/a.jpg") for glob in ("2024", "*.jpg", "**/2024/day [1]/")]
    [True, True, True]
    >>> [matches(glob, "2024/day [1]/a.jpg") for glob in ("202", "a.jpg", "*.JPG")]
    [False, False, False]
    """
    return bool(_pattern(glob).match(unicodedata.normalize("NFC", path) + "/"))


@lru_cache(maxsize=1024)
def _pattern(glob: str) -> re.Pattern[str]:
    """For a path with a slash added, so that `folder/*` names the folder itself too."""
    glob = unicodedata.normalize("NFC", glob).replace("\\", "/").removeprefix("./").strip("/")
    # `**/` may stand for no folder, and brackets may be part of a name.
    spellings = {glob, glob.replace("**/", ""), glob.replace("**/", "", 1)}
    spellings |= {each.replace("[", "[[]") for each in spellings}
    globs = [each + ending for each in sorted(spellings) for ending in ("/*", "")]
    return re.compile("|".join(map(translate, globs)))
