"""Take a flat field's own noise out of it, and leave its dust and the sensor's fixed pattern in."""

import cv2
import numpy as np

from vigpipe.optics.arrays import Floats

SCALES = {1: 0.87, 2: 0.19, 4: 0.095}
"""For Gaussians of these widths in pixels, the share of white noise that each removes beyond the
one before. Past the last, 7% is left."""
SIGNIFICANT = 3.0
"""Detail is kept where its local power is over this many times the noise's, which noise alone
seldom reaches. By trial on specks of 1 to 12 pixels, as are the window and the squared gain."""
MOST_CORRELATION = 4.0
"""Demosaicing and JPEG move noise to coarser scales, by up to about this factor."""
COMPARED_SIDE_PX = 1024
_SIGMAS_PER_MAD = 1.4826


def without_noise(light: Floats) -> Floats:
    """Of one plane: each scale of detail is kept as far as it stands out of the noise around it.

    It works on the root of the light, in which shot noise is equally strong everywhere.
    """
    root = result = finer = np.sqrt(light)
    white_noise = 0.0
    for width, share in SCALES.items():
        coarser = cv2.GaussianBlur(root, (0, 0), width, borderType=cv2.BORDER_REFLECT)
        detail, finer = finer - coarser, coarser
        sparse = detail[:: 1 + len(detail) // 256]
        spread = _SIGMAS_PER_MAD * float(np.median(np.abs(sparse - np.median(sparse))))
        white_noise = white_noise or (spread + 1e-12) / share
        # At coarse scales, the spread of a clean flat is its curvature and not its noise.
        noise = min(spread, MOST_CORRELATION * share * white_noise)
        power = cv2.blur(detail * detail, (2 * width + 1,) * 2)
        dropped = np.minimum(SIGNIFICANT * noise**2 / (power.clip(0) + 1e-30), 1)
        result = result - detail * dropped * dropped
    return np.square(result)


def shared_part(grain: Floats, image: Floats) -> float:
    """The share of a flat's `grain`, its light over the smoothed light, that an image has too.

    That is the sensor's fixed pattern, and the rest is the flat's own noise. It is the slope of
    the image's fine detail on the grain's, with the scene's edges given little weight.
    """
    top, left = (max(side - COMPARED_SIDE_PX, 0) // 2 for side in grain.shape)
    x, y = (
        _fine_detail(each[top:, left:][:COMPARED_SIDE_PX, :COMPARED_SIDE_PX])
        for each in (grain, image)
    )
    busy = cv2.blur(y * y, (15, 15))
    weights = (y != 0) / (busy + np.median(busy) + 1e-12)
    slope = np.sum(weights * x * y) / (np.sum(weights * x * x) + 1e-30)
    # In steps, so that another image gives the same profile.
    return round(float(np.clip(slope, 0, 1)), 1)


def _fine_detail(light: Floats) -> Floats:
    light = np.nan_to_num(light.astype(np.float32), posinf=0, neginf=0)
    around = cv2.blur(light, (3, 3))
    return np.divide(light - around, around, out=np.zeros_like(light), where=around > 0).clip(-1, 1)
