"""Made-up fields of view of a microscope, as light before any shading."""

import numpy as np
from scenes import SHAPE
from scipy.ndimage import gaussian_filter


def blobs(rng, size_px):
    noise = gaussian_filter(rng.normal(size=SHAPE), size_px)
    return noise / noise.std()


def nuclei(rng, count=80, background=150):
    """Fluorescence, in photons."""
    seeds = np.zeros(np.add(SHAPE, 20))
    seeds[tuple(rng.integers(seeds.shape, size=(count, 2)).T)] = rng.lognormal(10.3, 0.3, count)
    return background + gaussian_filter(seeds, 2)[10:-10, 10:-10]


def exposed(rng, light, offset=0, dtype="u2"):
    """With shot noise and read noise."""
    return np.rint(rng.poisson(light) + rng.normal(offset, 2, light.shape)).astype(dtype)


def section(rng):
    """Stained tissue with clear gaps, (y, x, 3), from 0 to 1."""
    tissue = np.clip(3 * blobs(rng, 12) + rng.normal(0.5, 1.5), 0, 1)
    stain = tissue * np.exp(0.5 * blobs(rng, 2))
    return 0.7 * np.exp(-stain[..., None] * [0.3, 1, 0.5]) * rng.normal(1, 0.01, (*SHAPE, 3))
