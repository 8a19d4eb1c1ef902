"""Stored profiles. In OUT, each is stored once under a digest of its content, and never changed."""

import json
import zlib
from functools import lru_cache
from weakref import WeakValueDictionary

from vigpipe.errors import VigpipeError
from vigpipe.optics.profile import Profile
from vigpipe.optics.profile_document import from_document, to_document
from vigpipe.state.workspace import Workspace, digest

_LOADED: WeakValueDictionary[str, Profile] = WeakValueDictionary()
"""One object for each id, even if threads load it at once. Caches that are keyed by a profile
would otherwise compare its arrays with its twin's for every frame."""


def parse_profile(data: bytes, location: str) -> Profile:
    """A file that `Profile.save` wrote."""
    try:
        return from_document(json.loads(data))
    except VigpipeError as error:
        raise VigpipeError(f"{location}: {error}") from None
    except (ValueError, LookupError, TypeError, EOFError, zlib.error) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise VigpipeError(f"{location} is not a saved profile: {cause}") from None


def store_profile(workspace: Workspace, profile: Profile) -> str:
    """Returns its id."""
    document = to_document(profile)
    name = digest(document)
    if not workspace.records.stat(_key(name)):
        workspace.write(_key(name), document, durable=True)
    return name


@lru_cache(maxsize=256)
def load_profile(workspace: Workspace, name: str) -> Profile:
    return _LOADED.setdefault(name, from_document(json.loads(profile_text(workspace, name))))


def profile_text(workspace: Workspace, name: str) -> str:
    data = workspace.records.read_if_present(_key(name))
    if data is None:
        raise VigpipeError(f"{workspace.records.location}/{_key(name)} is missing; use a new OUT")
    return data.decode()


def _key(name: str) -> str:
    return f"profiles/{name}.json"
