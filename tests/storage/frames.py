"""Small frames with a known loss, in stops."""

import numpy as np
import tifffile
from scipy.ndimage import gaussian_filter

SHAPE = 120, 160
_Y, _X = ((np.indices(SHAPE).T + 0.5 - np.divide(SHAPE, 2)) / 100).T
BOWL = _X**2 + _Y**2
TILT = 0.3 * _X


def textures(count, loss, level=3000, seed=0):
    noise = np.random.default_rng(seed).normal(size=(count, *SHAPE))
    return level * np.exp(gaussian_filter(noise, (0, 1.2, 1.2)) * 0.6) * 2.0**-loss


def flat_file(folder, loss=BOWL):
    tifffile.imwrite(folder / "flat.tif", (30_000 * 2.0**-loss).astype("u2"))
    return folder / "flat.tif"


def error(gained, loss):
    """In stops, leaving out the overall brightness."""
    return float(np.std(np.asarray(gained) - loss))
