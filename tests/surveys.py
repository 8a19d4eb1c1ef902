"""Made-up frames that overlap: a flight over farmland, and the tiles of a slide."""

import cv2
import numpy as np
from scenes import SHAPE, scene
from scipy.ndimage import gaussian_filter

from vigpipe.optics.transfer import SRGB


def coded(light):
    return np.rint(255 * SRGB.encode(np.clip(light, 0, 1))).astype(np.uint8)


def view(ground, x, y, turn=0.0):
    """The frame whose middle is at (x, y), turned by so many radians."""
    matrix = cv2.getRotationMatrix2D((x, y), np.degrees(turn), 1)
    matrix[:, 2] += np.array(SHAPE[::-1]) / 2 - (x, y)
    return cv2.warpAffine(np.float32(ground), matrix, SHAPE[::-1], borderMode=cv2.BORDER_REFLECT)


def flight(falloff, count=12, tone=lambda light: light):
    """There and back over one strip, wobbling, with an exposure for each frame."""
    rng, ground, frames = np.random.default_rng(0), scene(0, (330, 660)), []
    for number in range(count):
        back, along = divmod(number, count // 2)
        x = 150 + 720 / count * (count // 2 - 1 - along if back else along)
        light = view(ground, x, 130 + 70 * back, np.pi * back + rng.normal(0, 0.1))
        light = light * falloff.reshape(*SHAPE, -1) * 2 ** rng.uniform(-0.5, 0.2)
        frames.append(coded(tone(light)))
    return frames


def tiles(falloff, step=0.85, dark=0, slope_stops=0.0):
    """Three rows of four, 16-bit. The specimen brightens by `slope_stops` a half-diagonal."""
    rng, (height, width) = np.random.default_rng(0), SHAPE
    slide = np.exp(1.5 * gaussian_filter(rng.normal(size=(3 * height, 4 * width)), 1.5))
    slide *= 2000 * np.exp2(slope_stops * np.arange(4 * width) / (np.hypot(*SHAPE) / 2))
    corners = [(int(y * step * height), int(x * step * width)) for y in range(3) for x in range(4)]
    light = [slide[y : y + height, x : x + width] * falloff for y, x in corners]
    return [(rng.poisson(each) + dark).astype(np.uint16) for each in light]
