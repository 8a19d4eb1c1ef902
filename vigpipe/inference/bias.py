"""Tell a camera from a microscope."""

import numpy as np

from vigpipe.inference.sample import Sample

EVEN_SCENES_STOPS, FEWEST_SLIDES = 0.09, 5
"""Slides are lit evenly, so their frames' own corner losses lie within this of each other.
Everyday photos spread by 0.15 or more."""
GREENER_STOPS, PURE_STOPS = 0.3, 2.5
"""Green over red, and the strongest channel over the weakest. By judgement."""


def is_camera(sample: Sample, spread_stops: float) -> bool:
    """Untagged pictures are photos, unless they are as evenly lit as stained slides are."""
    if sample.tagged_camera or sample.has_perspective:
        return True
    is_even = spread_stops < EVEN_SCENES_STOPS and sample.shares.sum() >= FEWEST_SLIDES
    return sample.is_picture and not (sample.moved or (is_even and not _is_outdoors(sample)))


def _is_outdoors(sample: Sample) -> bool:
    """Crops and clear skies are even too. But their brightest parts are green or blue, where a
    slide's are white or stained pink, and a fluorescent one's are of one pure colour."""
    tints = [
        cells.chroma[cells.brightness >= np.quantile(cells.brightness, 0.95)].mean(axis=0)
        for cells in sample.usable.values()
    ]
    if len(tint := np.median(tints, axis=0)) != 3:
        return False
    red, green, _ = tint
    return bool(green - red > GREENER_STOPS and np.ptp(tint) < PURE_STOPS)
