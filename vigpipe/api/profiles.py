"""A profile as a file, and as flat and dark fields."""

import json
import os
from typing import TYPE_CHECKING

import numpy as np

from vigpipe.io.opening import read_file
from vigpipe.optics.arrays import Floats, with_channels
from vigpipe.optics.falloff import resampled
from vigpipe.optics.geometry import Grid
from vigpipe.optics.profile import Profile
from vigpipe.optics.profile_document import to_document
from vigpipe.state.profiles import parse_profile
from vigpipe.storage import open_store

if TYPE_CHECKING:
    from xarray import Dataset


def load_profile(path: str | os.PathLike[str]) -> Profile:
    """Read a profile that `Profile.save` wrote, as in `load_profile("lens.json")`.

    Args:
        path: A path or a URL.

    Raises:
        VigpipeError: If the file is missing, is no profile, or comes from a newer vigpipe.
    """
    location = os.fspath(path)
    return parse_profile(read_file(location), open_store(location).location)


def save_profile(profile: Profile, path: str | os.PathLike[str]) -> None:
    folder, name = open_store(os.fspath(path)).split()
    folder.write(name, json.dumps(to_document(profile), indent=1).encode() + b"\n", durable=True)


def fields_of(profile: Profile, shape: tuple[int, int]) -> "Dataset":
    import xarray

    def variable(values: Floats, meaning: str, units: str) -> xarray.Variable:
        dims = ("y", "x", "channel")[: values.ndim]
        return xarray.Variable(dims, values, {"long_name": meaning, "units": units})

    shape = shape[0], shape[1]  # a colour image's shape has its channels too
    vignetting, grid = profile.vignetting, Grid.of_pixels(shape)
    dark = np.full((*shape, 1), float(profile.black_level))
    if vignetting.dark is not None:
        dark = resampled(with_channels(vignetting.dark).astype(float), grid)
    if vignetting.stray is not None:
        dark = dark + profile.strength * vignetting.stray.values(grid)[..., None]
    dark = dark[..., 0] if dark.shape[2] == 1 else dark
    flat = profile.falloff(shape)
    flat /= flat.mean() if profile.normalise == "mean" else 1
    fields = {
        "flat_field": variable(flat, "share of the light that arrives", "1"),
        "dark_field": variable(dark, "stored value of no light", "levels"),
    }
    return xarray.Dataset(fields, attrs={"transfer": profile.transfer})
