"""The earlier name of `stores`."""

from vigpipe.io.zarr.stores import open_origin

__all__ = ["open_origin"]
