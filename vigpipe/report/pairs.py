"""Before and after, from the stored previews."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vigpipe.optics.arrays import Floats, Pixels
from vigpipe.optics.transfer import SRGB
from vigpipe.report.pictures import Picture, embed
from vigpipe.report.samples import Correction, Example

MOST_BYTES_A_PAIR = 140_000
QUALITY = 75
_STEPS = 4095
_SRGB_LEVELS = np.rint(255 * SRGB.encode(np.linspace(0, 1, _STEPS + 1))).astype(np.uint8)


@dataclass(frozen=True)
class Pair:
    path: str
    before: Picture
    after: Picture | None
    """None if it is not corrected."""


def draw_pairs(samples: Sequence[Example], correction: Correction, most: int) -> list[Pair]:
    # An image with no cells is black, white or tiny, and shows little.
    telling = [each for each in samples if each.cells] or samples
    shown = [each for each in telling if each.is_drawable][:most]
    return [_pair(sample, correction) for sample in shown]


def _pair(sample: Example, correction: Correction) -> Pair:
    is_corrected = correction.profile.strength
    lights = correction.before_and_after(sample) if is_corrected else [correction.before(sample)]
    return pair_of(
        sample.path, [each / sample.white for each in lights], correction.group.key.aspect
    )


def pair_of(path: str, lights: Sequence[Floats], aspect: float) -> Pair:
    """From the light before and after, 1 at white. At half size if too detailed, as noise is."""
    pixels = [_for_the_eye(light) for light in lights]
    while True:
        before, *after = pictures = [embed(each, aspect, QUALITY) for each in pixels]
        if sum(len(each.uri) for each in pictures) <= MOST_BYTES_A_PAIR:
            return Pair(path, before, after[0] if after else None)
        pixels = [each[::2, ::2] for each in pixels]


def _for_the_eye(light: Floats) -> Pixels:
    return _SRGB_LEVELS.take((np.clip(light, 0, 1) * _STEPS + 0.5).astype(np.uint16))
