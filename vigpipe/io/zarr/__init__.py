"""Zarr and OME-Zarr stores, as sources and as sinks."""
