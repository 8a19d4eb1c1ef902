"""Find libraries a place for their caches, for a user who can write no home folder.

Such a user is the rule in a container. numba would refuse to load a cached kernel, Matplotlib
would warn and Prefect could not start its server.
"""

# This runs at every import, and pathlib would take longer to load than all of it.
# ruff: noqa: PTH102, PTH103, PTH105, PTH111, PTH112, PTH120, PTH208

import os
import stat
import sys
from contextlib import suppress

TEMPORARY_FOLDERS = "/tmp", "/var/tmp", "/dev/shm"
"""The last is writable even in a container whose root is not."""


def provide_folders() -> None:
    """Changes nothing where the usual places serve, nor any setting of the user's that can work."""
    if os.name != "posix":
        return
    home = os.path.expanduser("~")
    cache = os.environ.get("XDG_CACHE_HOME") or f"{home}/.cache"
    usual = {
        "NUMBA_CACHE_DIR": [os.path.dirname(__file__), f"{cache}/numba"],
        "MPLCONFIGDIR": [os.environ.get("XDG_CONFIG_HOME") or f"{home}/.config/matplotlib"],
        "PREFECT_HOME": [f"{home}/.prefect"],
    }
    lacking = [
        name
        for name, places in usual.items()
        if not os.environ.get(name) and not any(map(_can_make, places))
    ]
    baked = os.environ.get("NUMBA_CACHE_DIR", "")
    is_read_only = os.path.isdir(baked) and not _is_writable(baked)
    lacking += ["NUMBA_CACHE_DIR"] * is_read_only
    if not lacking or not (folder := _private_folder()):
        return
    if "PREFECT_HOME" in lacking and os.access(
        profiles := f"{home}/.prefect/profiles.toml", os.R_OK
    ):
        os.environ.setdefault("PREFECT_PROFILES_PATH", profiles)
    for name in lacking:
        os.environ[name] = f"{folder}/{name.lower()}"
    if is_read_only:  # as an image's own kernels may be, which numba would then pass over
        _copy_missing(baked, os.environ["NUMBA_CACHE_DIR"])
    if "NUMBA_CACHE_DIR" in lacking and "numba" in sys.modules:
        sys.modules["numba"].config.reload_config()


def has_temporary_folder() -> bool:
    return os.name != "posix" or _temporary_folder() is not None


def _copy_missing(source: str, target: str) -> None:
    import shutil

    for folder, _, names in os.walk(source):
        to = target + folder.removeprefix(source.rstrip("/"))
        os.makedirs(to, exist_ok=True)
        for name in set(names) - set(os.listdir(to)):
            shutil.copyfile(f"{folder}/{name}", part := f"{to}/{name}.{os.getpid()}")
            os.replace(part, f"{to}/{name}")


def _can_make(folder: str) -> bool:
    while not os.path.lexists(folder) and folder != os.path.dirname(folder):
        folder = os.path.dirname(folder)
    return _is_writable(folder)


def _is_writable(folder: str) -> bool:
    return os.path.isdir(folder) and os.access(folder, os.W_OK | os.X_OK)


def _temporary_folder() -> str | None:
    return next(filter(_is_writable, (os.environ.get("TMPDIR", ""), *TEMPORARY_FOLDERS)), None)


def _private_folder() -> str | None:
    """The same one for each of a user's runs, so that kernels are compiled once."""
    if not (temporary := _temporary_folder()):
        return None
    # Python would otherwise try the working folder before /dev/shm, and that may be the source.
    os.environ["TMPDIR"] = temporary
    folder = f"{temporary}/vigpipe-{os.getuid()}"
    with suppress(FileExistsError):
        os.mkdir(folder, 0o700)
    status = os.lstat(folder)
    if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o077:
        return folder
    # A cache holds code, so one that someone else has made or can change is not used.
    import tempfile

    return tempfile.mkdtemp(prefix="vigpipe-", dir=temporary)
