"""The flat field, and the pooled image before and after, all on one scale of stops."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vigpipe.optics.arrays import Floats, Pixels
from vigpipe.report.drawing import Axis, linear_axis
from vigpipe.report.pictures import Picture, embed, fit_into
from vigpipe.report.pooled import alike, pool
from vigpipe.report.samples import Correction, Example
from vigpipe.state.summary import FEW_IMAGES

FLAT_FIELD_SIDE_PX = 160
QUALITY = 92
LEAST_RANGE_STOPS = 1.0
_PLACES = (-0.5, -0.25, 0.0, 0.25, 0.5, 0.75, 1.0)
"""Of the colours, as shares of the scale's largest loss."""
_COLOURS = (
    (214, 134, 52),
    (238, 196, 140),
    (238, 236, 230),
    (166, 200, 214),
    (92, 150, 188),
    (48, 96, 152),
    (26, 44, 88),
)
_NO_DATA = (128, 128, 128)


@dataclass(frozen=True)
class Maps:
    flat_field: Picture
    pooled: tuple[Picture, Picture] | None
    """Before and after. None if no image could be measured."""
    pooled_count: int
    has_gaps: bool
    scale: Axis
    scale_picture: Picture

    @property
    def shows_scenes(self) -> bool:
        return self.pooled_count < FEW_IMAGES


def draw_maps(samples: Sequence[Example], correction: Correction) -> Maps:
    aspect = correction.group.key.aspect
    loss = correction.stops(fit_into(FLAT_FIELD_SIDE_PX, FLAT_FIELD_SIDE_PX, aspect)).mean(axis=2)
    # Not quite the largest, since a flat field's dead pixels would stretch the scale.
    most = max(float(np.sort(loss, axis=None)[-1 - loss.size // 1000]), LEAST_RANGE_STOPS)

    def draw(stops: Floats) -> Picture:
        return embed(_coloured(stops / most), aspect, QUALITY)

    cells, pooled, has_gaps = alike([each.cells for each in samples if each.cells]), None, False
    if cells:
        before, after = pool(cells, correction)
        pooled, has_gaps = (draw(before), draw(after)), bool(np.isnan(after).any())
    scale = linear_axis("stops lost", _PLACES[0] * most, most, most_ticks=7)
    ramp = draw(np.linspace(scale.low, scale.high, 256)[None])
    return Maps(draw(loss), pooled, len(cells), has_gaps, scale, ramp)


def _coloured(shares: Floats) -> Pixels:
    planes = [np.interp(shares, _PLACES, channel) for channel in np.transpose(_COLOURS)]
    colours = np.where(np.isnan(shares)[..., None], _NO_DATA, np.stack(planes, axis=2))
    return np.rint(colours).astype(np.uint8)
