"""Profiles that are passed to `run` as objects, in a config that must stay plain data."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from vigpipe.optics.profile import Profile


class InMemory(str):
    """A name that changes with the profiles' content, which is all that a run records of them."""

    by_band: "Mapping[str, Profile]"
    """Under an empty name, one for every band."""

    @classmethod
    def of(cls, given: object) -> Self:
        """Raises `ValueError` unless it is a `Profile`, or a mapping of them by band."""
        from vigpipe.optics.profile import Profile
        from vigpipe.optics.profile_document import to_document
        from vigpipe.state.workspace import digest

        by_band = (
            {str(k): v for k, v in given.items()} if isinstance(given, Mapping) else {"": given}
        )
        if not (by_band and all(isinstance(each, Profile) for each in by_band.values())):
            raise ValueError(
                "it should be a path, a URL, `lensfun` or `estimate`, or a list of them; in "
                "Python, also a Profile or a mapping of them by band"
            )
        documents = {band: to_document(each) for band, each in by_band.items()}  # type: ignore[arg-type]
        named = cls(f"Profile {digest(documents)}")
        named.by_band = by_band  # type: ignore[assignment]
        return named
