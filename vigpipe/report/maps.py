"""The flat field, and the median image before and after, all on one scale of stops."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vigpipe.optics.arrays import Floats, Pixels
from vigpipe.report.drawing import Axis, linear_axis
from vigpipe.report.medians import alike, median_image
from vigpipe.report.pictures import Picture, embed, fit_into
from vigpipe.report.samples import Correction, Example
from vigpipe.state.summary import FEW_IMAGES

FLAT_FIELD_SIDE_PX = 128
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
_RAMP = [
    np.interp(np.linspace(_PLACES[0], _PLACES[-1], 256), _PLACES, c) for c in np.transpose(_COLOURS)
]
_PALETTE = np.vstack([np.transpose(_RAMP), _NO_DATA]).round().astype(np.uint8)


@dataclass(frozen=True)
class Maps:
    flat_field: Picture | None
    """None if nothing is corrected."""
    before: Picture | None
    """The median image. None if no image could be measured."""
    after: Picture | None
    image_count: int
    has_gaps: bool
    scale: Axis
    scale_picture: Picture

    @property
    def shows_scenes(self) -> bool:
        return self.image_count < FEW_IMAGES


def draw_maps(samples: Sequence[Example], correction: Correction) -> Maps | None:
    aspect, is_corrected = correction.group.key.aspect, bool(correction.profile.strength)
    cells = alike([each.cells for each in samples if each.cells])
    if not (cells or is_corrected):
        return None
    loss = correction.stops(fit_into(FLAT_FIELD_SIDE_PX, FLAT_FIELD_SIDE_PX, aspect)).mean(axis=2)
    # Not quite the largest, since a flat field's dead pixels would stretch the scale.
    most = max(float(np.sort(loss, axis=None)[-1 - loss.size // 1000]), LEAST_RANGE_STOPS)

    def draw(stops: Floats) -> Picture:
        return embed(_coloured(stops / most), aspect, QUALITY)

    before, after, has_gaps = None, None, False
    if cells:
        seen, left = median_image(cells, correction)
        before, after = draw(seen), draw(left) if is_corrected else None
        has_gaps = bool(np.isnan(left).any())
    scale = linear_axis("stops lost", _PLACES[0] * most, most, most_ticks=7)
    ramp = draw(np.linspace(scale.low, scale.high, 256)[None])
    return Maps(
        draw(loss) if is_corrected else None, before, after, len(cells), has_gaps, scale, ramp
    )


def _coloured(shares: Floats) -> Pixels:
    places = (shares - _PLACES[0]) * (255 / (_PLACES[-1] - _PLACES[0]))
    return _PALETTE[np.nan_to_num(places.clip(0, 255) + 0.5, nan=256).astype(int)]
