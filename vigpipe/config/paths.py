"""The keys that name places, and where a file's relative paths start from."""

from pathlib import Path
from typing import Any

from vigpipe.config.file import spelling
from vigpipe.config.values import listed

PROFILE_WORDS = ("lensfun", "estimate")
"""What `profiles` takes beside paths, where no path of that name exists."""
PATH_KEYS = ("source", "out", "library", "metadata", "darks", "paths")


def with_paths_from(file: Path, given: Any) -> Any:
    """A schedule runs in some other folder, so a file's paths start from the file."""

    def path(text: Any) -> Any:
        text = str(text) if type(text) is int else text  # a folder may be named by its year
        if not (isinstance(text, str) and text.strip()) or "://" in text:
            return text
        return str(file.absolute().parent / Path(text).expanduser())

    def source(text: Any) -> Any:
        return text if text in PROFILE_WORDS and not Path(path(text)).exists() else path(text)

    if not isinstance(given, dict):
        return given
    given = {spelling(key): value for key, value in given.items()}
    given |= {name: path(given[name]) for name in PATH_KEYS if name in given}
    if given.get("profiles"):
        given["profiles"] = list(map(source, listed(given["profiles"])))
    for name in "overrides", "archives":
        if isinstance(given.get(name), list):
            given[name] = [with_paths_from(file, each) for each in given[name]]
    return given
