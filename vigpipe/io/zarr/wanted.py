"""The earlier name of `settings`."""

from collections.abc import Mapping
from typing import Any

from vigpipe.io.zarr.settings import OutputSettings


class Wanted:
    @staticmethod
    def of(output: Mapping[str, Any], *, plane_by_plane: bool) -> OutputSettings:
        return OutputSettings(**output, plane_by_plane=plane_by_plane)
