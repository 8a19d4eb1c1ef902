"""The whole way from stored values to the light in which a loss is a plain factor, and back."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from vigpipe.optics.arrays import Floats, Pixels
from vigpipe.optics.thumbnail import NEARLY_WHITE
from vigpipe.optics.tone import ToneCurve
from vigpipe.optics.transfer import LINEAR, Encoding

SATURATED = 0.999
"""A reading this near the white level is taken as blown: 12 bits shifted to 16 end at 65520."""
NO_LIGHT_STOPS = -200.0


@dataclass(frozen=True)
class Response:
    """An image's levels and transfer, and its camera's tone curve."""

    encoding: Encoding
    dtype: np.dtype
    colours: int
    tone: ToneCurve | None

    @property
    def black(self) -> float:
        return self.encoding.black_level

    @cached_property
    def white(self) -> float:
        return self.encoding.white(self.dtype)

    @cached_property
    def is_linear(self) -> bool:
        return self.encoding.curve == LINEAR

    @cached_property
    def is_picture(self) -> bool:
        """Whether values are there to be looked at, so that bending them beats clipping them."""
        is_measurement = self.is_linear or self.encoding.is_band or self.colours not in (1, 3)
        return self.dtype.kind != "f" and not is_measurement

    @cached_property
    def blown(self) -> float:
        """The level from which a value was lost before we came to it."""
        return self.white * (NEARLY_WHITE if self.is_picture else SATURATED)

    @cached_property
    def is_tabled(self) -> bool:
        return self.dtype in (np.uint8, np.uint16)

    def light(self, stored: Floats) -> Floats:
        shown = self.encoding.light(stored, self.dtype)
        return self.tone.undo(shown) if self.tone else shown

    def stored(self, light: Floats) -> Floats:
        """The inverse of `light`, neither rounded nor clipped."""
        return self.encoding.stored(self.tone.apply(light) if self.tone else light, self.dtype)

    def stops(self, stored: Pixels) -> Floats:
        """log₂ of the light: 0 at white, and `NO_LIGHT_STOPS` at black."""
        if stored.dtype == self.dtype and self.is_tabled:
            return _stops_table(self)[stored]
        return np.log2(np.maximum(self.light(stored.astype(np.float64)), 2**NO_LIGHT_STOPS))


@lru_cache(maxsize=16)
def _stops_table(response: Response) -> Floats:
    return response.stops(np.arange(np.iinfo(response.dtype).max + 1.0))
