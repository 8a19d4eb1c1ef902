"""What in a frame is not the lens's light, and so passes through a correction as it is."""

from dataclasses import dataclass, replace

import numpy as np

from vigpipe.optics.arrays import Mask, Pixels
from vigpipe.optics.overlay import Overlay
from vigpipe.optics.thumbnail import border_mask
from vigpipe.optics.transfer import Encoding


@dataclass(frozen=True, eq=False)
class Unlit:
    """Values set aside while the gain is applied. Frames are (y, x, channel)."""

    encoding: Encoding
    missing: Mask | None
    """(y, x, channel): the no-data values."""
    missing_values: Pixels
    fixed: Mask | None
    """(y, x): the pixels of a black surround or an overlay."""
    fixed_values: Pixels

    def blanked(self, source: Pixels, target: Pixels) -> Pixels:
        """`target`, filled from `source` but black where unlit, so that nothing there overflows."""
        target[...] = source
        for mask in self.missing, self.fixed:
            if mask is not None:
                target[mask] = _black(self.encoding, target.dtype)
        return target

    def restore(self, target: Pixels, lowered: float) -> None:
        """`lowered` is the black level, if the result is stored without it."""
        colours = target.shape[2] - self.encoding.alpha
        if self.fixed is not None:
            values = self.fixed_values.copy()
            if lowered:
                floor = lowered if target.dtype.kind == "u" else -np.inf
                values[:, :colours] = np.maximum(values[:, :colours], floor) - lowered
            target[self.fixed] = values
        for value in self.encoding.no_data:
            light = target[..., :colours]
            light[light == value] = _beside(value, target.dtype, self.encoding.black_level)
        if self.missing is not None:
            target[self.missing] = self.missing_values


def set_aside(source: Pixels, encoding: Encoding, overlay: Overlay | None) -> Unlit | None:
    """None if the whole frame is light, and no value is reserved for no data."""
    missing, missing_values = encoding.missing(source), np.empty(0)
    if missing is not None:
        missing_values = source[missing]
        source = np.where(missing, _black(encoding, source.dtype), source)
    fixed = border_mask(source, encoding if missing is None else replace(encoding, no_data=()))
    if overlay is not None:
        covered = overlay.mask(source, encoding)
        fixed = covered if fixed is None else fixed | covered
    if missing is None and fixed is None:
        return None
    fixed_values = np.empty(0) if fixed is None else source[fixed]
    return Unlit(encoding, missing, missing_values, fixed, fixed_values)


def _black(encoding: Encoding, dtype: np.dtype) -> np.generic:
    """The nearest stored value to the black level, which may be negative."""
    return dtype.type(max(encoding.black_level, 0) if dtype.kind == "u" else encoding.black_level)


def _beside(value: float, dtype: np.dtype, black: float) -> float:
    """What light that lands on a no-data value is stored as: the next one towards the middle."""
    if dtype.kind == "f":
        return np.nextafter(dtype.type(value), dtype.type(np.inf if value <= black else 0))
    limits = np.iinfo(dtype)
    return int(np.clip(value + (1 if value <= black else -1), limits.min, limits.max))
