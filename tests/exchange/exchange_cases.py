"""Profiles to export, and a way to run the programs that read them back."""

import os
import shutil
import subprocess

import numpy as np
import pytest
import tifffile

from vigpipe import exchange
from vigpipe.exchange.lens import LensProfile
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry
from vigpipe.optics.profile import Profile, Vignetting

SHAPE = (200, 300)
CENTRED = Radial("off-axis", (0.7,))
"""1.15 stops in the corners, by a formula that no format stores."""
OFF_CENTRE = Radial("off-axis", (0.6,), Geometry(centre_x=0.08, centre_y=-0.05))
TAGS = {
    "make": "Acme",
    "camera": "Acme One",
    "lens": "Acme Zoom 24-70mm f/2.8",
    "focal_length": 24.0,
    "aperture": 4.0,
    "crop_factor": 1.5,
}


def lens_profile(shading=CENTRED, *, shape=SHAPE, profile=None, **tags):
    fields = {"method": "test", "transfer": "linear"} | (profile or {})
    parts = {
        name: fields.pop(name) for name in ("colour", "tone", "stray", "dark") if name in fields
    }
    vignetting = Vignetting(shading, shape[1] / shape[0], **parts)
    made = Profile(vignetting=vignetting, **fields)
    return LensProfile(profile=made, shape=shape, **TAGS | tags)


def only_file(profiles, format):
    (data,) = exchange.export(profiles, format).files.values()
    return data


def residual_stops(gain, source):
    """The farthest that a frame is from flat, after the source's fall-off and then `gain`."""
    light = np.atleast_3d(source.profile.falloff(source.shape))
    return float(np.abs(np.log2(np.atleast_3d(gain) * light)).max())


def needs(*programs):
    missing = [program for program in programs if not shutil.which(program)]
    return pytest.mark.skipif(bool(missing), reason=f"not on PATH: {', '.join(missing)}")


def run(folder, *command):
    """Run a program on one thread, with its settings kept out of the user's home."""
    homes = dict.fromkeys(("HOME", "XDG_CONFIG_HOME", "XDG_CACHE_HOME"), str(folder))
    environment = os.environ | homes | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, encoding="utf-8", timeout=120
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def write_dng(path, level=8000, tags=TAGS):
    """A Bayer frame of even grey, or of the given levels."""
    identity = [value for entry in np.eye(3, dtype=int).ravel() for value in (entry, 1)]
    tags = [
        (271, "s", 0, tags["make"]),
        (272, "s", 0, tags["camera"]),
        (33421, "H", 2, (2, 2)),  # CFARepeatPatternDim
        (33422, "B", 4, (0, 1, 1, 2)),  # CFAPattern
        (50706, "B", 4, (1, 4, 0, 0)),  # DNGVersion
        (50708, "s", 0, tags["camera"]),  # UniqueCameraModel
        (50717, "H", 1, 65535),  # WhiteLevel
        (50721, "2i", 9, identity),  # ColorMatrix1
        (50728, "2I", 3, (1, 1) * 3),  # AsShotNeutral
    ]
    pixels = np.full(SHAPE, level, np.uint16)
    tifffile.imwrite(path, pixels, photometric="cfa", subfiletype=0, extratags=tags, metadata=None)
