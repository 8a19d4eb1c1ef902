"""What the config asks of a Zarr output, as frozen data that needs neither zarr nor NumPy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from vigpipe.errors import VigpipeError

Lengths: TypeAlias = int | Sequence[int] | Mapping[str, int] | None
"""A number of frames, a length for each dimension, or lengths by the names of dimensions."""


@dataclass(frozen=True)
class OutputSettings:
    """The config's `output`."""

    dtype: str | None = None
    chunks: Lengths = None
    shards: Lengths = None
    """False for none."""
    codec: str | None = None
    plane_by_plane: bool = False
    """The default in an OUT whose arrays were begun with one plane to an object."""

    def check_names(self, dims: Sequence[str]) -> None:
        """`dims` are those of all arrays, since a name need not be in each."""
        for key, given in ("chunks", self.chunks), ("shards", self.shards):
            if isinstance(given, Mapping) and (unknown := given.keys() - set(dims)):
                raise VigpipeError(
                    f"output: {key} names {min(unknown)!r}, but the dimensions are "
                    f"({', '.join(dims)})"
                )


DEFAULT_OUTPUT = OutputSettings()
