"""Places that hold bytes under keys: folders on a disk, and prefixes in an object store."""

import re
from urllib.parse import unquote

from vigpipe.errors import VigpipeError
from vigpipe.storage.base import KeyRefusedError, Obstacle, Store, Stored
from vigpipe.storage.local import LocalStore
from vigpipe.storage.remote import ObjectStore

__all__ = ["KeyRefusedError", "Obstacle", "Store", "Stored", "open_store"]

_URL = re.compile(r"([a-z][a-z0-9+.-]+)://([^/]*)(.*)", re.IGNORECASE | re.DOTALL)
_OBJECT_SCHEMES = ("s3", "gs", "az")


def open_store(location: str) -> Store:
    """The store at a path or a file://, s3://, gs:// or az:// URL. Nothing is read or written."""
    if not location:
        raise VigpipeError("a path is empty; use . for the current folder")
    url = _URL.fullmatch(location)
    if url is None:
        return LocalStore.at(location)
    scheme, host, path = url[1].lower(), url[2], url[3]
    # No message here repeats the URL, which may hold a secret.
    if "@" in host or ":" in host or "?" in location:
        raise VigpipeError(
            f"the {scheme}:// URL holds a user name, password, port or token; "
            "give credentials and endpoints through the environment"
        )
    if scheme == "file":
        if host not in ("", "localhost") or not path:
            raise VigpipeError("a file URL needs an absolute path, as in file:///photos")
        return LocalStore.at(unquote(path, errors="surrogateescape"))
    if scheme not in _OBJECT_SCHEMES:
        raise VigpipeError(f"{scheme}:// is not supported; use a path, s3://, gs:// or az://")
    if not re.fullmatch(r"[\w.$-]+", host):
        raise VigpipeError(f"the URL names no valid bucket; write {scheme}://bucket/prefix")
    return ObjectStore(scheme, host).child("/".join(filter(None, path.split("/"))))
