"""What the config asks of a Zarr output, as frozen data that needs neither zarr nor NumPy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from vigpipe.errors import VigpipeError

Lengths: TypeAlias = int | tuple[int, ...] | tuple[tuple[str, int], ...]
"""A number of frames, a length for each dimension, or pairs of a dimension and its length."""


@dataclass(frozen=True)
class Wanted:
    """The config's `output`."""

    dtype: str | None = None
    chunks: Lengths | None = None
    shards: Lengths | None = None
    """False for none."""
    codec: str | None = None
    plane_by_plane: bool = False
    """The default in an OUT whose arrays were begun with one plane to an object."""

    @classmethod
    def of(cls, output: Mapping[str, Any], *, plane_by_plane: bool) -> "Wanted":
        def frozen(value: Any) -> Any:
            value = list(value.items()) if isinstance(value, dict) else value
            return tuple(value) if isinstance(value, list) else value

        settings = {key: frozen(value) for key, value in output.items()}
        return cls(**settings, plane_by_plane=plane_by_plane)

    def check_names(self, dims: Sequence[str]) -> None:
        """`dims` are those of all arrays, since a name need not be in each."""
        for key, given in ("chunks", self.chunks), ("shards", self.shards):
            for name in by_name(given).keys() - set(dims):
                raise VigpipeError(
                    f"output: {key} names {name!r}, but the dimensions are ({', '.join(dims)})"
                )


AS_USUAL = Wanted()


def by_name(given: Lengths | None) -> dict[str, Any]:
    pairs = given if isinstance(given, tuple) else ()
    return dict(pair for pair in pairs if isinstance(pair, tuple))
