"""Scenes that meet every method's assumptions, under a known fall-off."""

import numpy as np
from skimage.draw import disk

from vigpipe.methods import METHODS
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Grid
from vigpipe.optics.thumbnail import make_thumbnail
from vigpipe.optics.transfer import SRGB, Encoding

SHAPE = (300, 450)
ASPECT = 1.5
GRID = Grid.of_pixels((40, 60))
LENS = Radial("off-axis", (0.7,))
"""1.15 stops in the corners."""
WALL = (0.85, 0.6, 0.4)


def scene(seed=0, shape=SHAPE, discs=60):
    """Linear light: small dark discs, strewn evenly on an evenly lit wall."""
    rng = np.random.default_rng(seed)
    light = np.tile(WALL, (*shape, 1))
    for _ in range(discs):
        spot = disk(rng.uniform(0, shape), rng.uniform(0.01, 0.04) * min(shape), shape=shape)
        light[spot] = rng.uniform(0.2, 0.7, 3)
    return light * rng.normal(1, 0.004, (*shape, 1))


def through(falloff, light):
    return light * np.exp2(-falloff.stops(Grid.of_pixels(light.shape)))[..., None]


def eight_bit(light):
    return np.rint(255 * SRGB.encode(light.clip(0, 1))).astype(np.uint8)


def measured(method, image):
    encoding = Encoding("srgb" if image.dtype == np.uint8 else "linear")
    return METHODS[method].measure(make_thumbnail(image, encoding))


def fitted(method, *images, model="auto", **options):
    statistics = [measured(method, image) for image in images]
    aspect = images[0].shape[1] / images[0].shape[0]
    return METHODS[method].fit(statistics, aspect=aspect, model=model, **options)


def error_stops(falloff, truth, grid=GRID):
    """Root mean square over the frame. Leaving `LENS` uncorrected scores 0.51."""
    return np.sqrt(np.mean((falloff.stops(grid) - truth.stops(grid)) ** 2))
