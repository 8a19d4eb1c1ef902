"""What a microscope's frames share beyond broad trends: a well's shadow, and uneven colour.

The frames are pooled cell by cell. Shading is out of focus, so a sharp edge that they share, such
as a sheet's or a data bar's, is taken out. The rest is kept where it stands out of its noise.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from vigpipe.inference.basis import spline_through
from vigpipe.inference.stack import CellStack
from vigpipe.optics.arrays import Floats, Mask
from vigpipe.optics.falloff import Field
from vigpipe.optics.geometry import Grid
from vigpipe.optics.trends import trends

SPANS = 24
"""Along the long side: fine enough for a wall out of focus, too coarse for a cell or dust."""
GARROTE = 7.0
"""A pattern of k times its noise's energy is scaled by 1 − this / k (Breiman 1995). The noise is
known from one split of the frames, so it may well be a few times too small."""
VISIBLE_STOPS = 0.03
"""2%, about the least step that the eye sees in a mosaic."""


@dataclass(frozen=True, eq=False)
class Detail:
    """Losses at the cells, in stops."""

    shadow: Floats
    """(row, column): what lies beyond the broad trends."""
    tint: Floats
    """(row, column, channel): each channel's loss beyond the others'."""
    seen: Mask

    def added_to(self, smooth: Field, aspect: float) -> Field:
        """With each channel's loss counted from its brightest place."""
        loss = (smooth.values(Grid.of_pixels(self.seen.shape)) + self.shadow)[..., None] + self.tint
        loss -= loss[self.seen].min(axis=0)
        return _field(loss if loss.shape[2] > 1 else loss[..., 0], aspect)


def find_detail(
    stack: CellStack, aspect: float, stray_chance: float, *, in_colour: bool
) -> Detail | None:
    """None if none would show. What is likely to be stray light is no shadow."""
    if len(stack.cells) < 4:  # too few to split, and so to know the noise
        return None
    stops = np.array([each.stops for each in stack.cells])
    broad, shadow = _pattern(stops, stack, aspect)
    # The trends of a deep shadow are steep too, and the gradients would take them for a scene's.
    shadow = (shadow + broad * min(float(np.ptp(shadow)), 1) ** 2) * (1 - stray_chance)
    tint, chroma = np.zeros((*stack.shape, 1)), np.array([each.chroma for each in stack.cells])
    if in_colour and chroma.shape[3] > 1 and stack.scenes > 1:
        cast = -np.dstack([np.add(*_pattern(e, stack, aspect)) for e in np.moveaxis(chroma, 3, 0)])
        cast *= 1 - stack.scenes**-2  # one scene's own colours cannot be told from a tint
        tint = cast if np.ptp(cast, axis=(0, 1)).max() > VISIBLE_STOPS else tint
    return (
        Detail(shadow, tint, stack.seen) if tint.any() or np.ptp(shadow) > VISIBLE_STOPS else None
    )


def _field(plane: Floats, aspect: float) -> Field:
    spans = min(SPANS, max(plane.shape[:2]) // 2)
    counts = [max(round(spans * min(side, 1)), 2) + 3 for side in (1 / aspect, aspect)]
    down, across = map(spline_through, plane.shape, counts)
    return Field(np.einsum("iy,yx...,jx->ij...", down, plane, across, optimize=True))


def _pattern(planes: Floats, stack: CellStack, aspect: float) -> tuple[Floats, Floats]:
    """The trends of what (frame, row, column) planes share, and the rest, each less its noise."""
    usable = stack.light > 0
    seen = usable.sum(axis=0) > usable.sum(axis=0).max() / 2
    whole, error = _pooled(np.where(usable, planes, np.nan), seen)
    error *= np.sqrt(len(planes) / stack.scenes)  # views of one scene err together
    whole, error = _without_edges(whole, seen), _without_edges(error, seen)
    # The fewer the scenes, the larger the objects that they do not average away.
    width = max(int(max(stack.shape) / (2 * stack.scenes**0.5)) | 1, 3)
    smooth, noise = (_without_spots(each, width) for each in (whole, error))
    texture = np.median((whole - smooth) ** 2) / stack.scenes

    shapes = trends(Grid.of_pixels(stack.shape, aspect)).reshape(whole.size, -1)
    shapes = np.linalg.qr(np.c_[np.ones(whole.size), shapes])[0]
    broad, broad_noise = ((shapes @ (e.ravel() @ shapes)).reshape(e.shape) for e in (smooth, noise))
    rest, noise = smooth - broad, noise - broad_noise
    blurred, blurred_noise = (scipy.ndimage.gaussian_filter(each, 2) for each in (rest, noise))
    kept = sum(
        band
        * _garrote(scipy.ndimage.gaussian_filter(band**2, stack.window / 2), own.var() + texture)
        for band, own in ((blurred, blurred_noise), (rest - blurred, noise - blurred_noise))
    )
    return broad * _garrote(broad.var(), broad_noise.var() + texture), np.asarray(kept)


def _garrote(energy: Floats, noise: Floats) -> Floats:
    return np.maximum(1 - GARROTE * noise / (energy + 1e-12), 0)


def _pooled(planes: Floats, seen: Mask) -> tuple[Floats, Floats]:
    """The plane that the frames share, and one draw of its error, from two halves of them.

    A plain ground is the darkest part of a fluorescent frame and the brightest of a stained one. So
    the low, middle and high values at each cell are pooled apart, and the steadiest count most.
    """
    offsets = (planes - _band(planes, 0.3, 0.7)).reshape(len(planes), -1).T[::3]
    wholes, errors = [], []
    for low, high in (0, 0.3), (0.3, 0.7), (0.7, 1):
        level = planes - _band(offsets, low, high)[:, None, None]
        wholes.append(_band(level, low, high))
        one, other = (_band(half, low, high) for half in (level[::2], level[1::2]))
        errors.append(np.nan_to_num(one - other) / 2)
    weights = (np.var(np.array(errors)[:, seen], axis=1) + 1e-8) ** -2
    return tuple(np.nan_to_num(np.average(each, 0, weights)) for each in (wholes, errors))


def _band(values: Floats, low: float, high: float) -> Floats:
    """The mean between two quantiles along the first axis, without NaNs."""
    count = np.isfinite(values).sum(axis=0)
    ranks = np.arange(len(values)).reshape(-1, *[1] * count.ndim)
    shares = np.maximum(np.minimum(ranks + 1, high * count) - np.maximum(ranks, low * count), 0)
    total = np.sum(shares * np.nan_to_num(np.sort(values, axis=0)), axis=0)
    return total / np.where(count, (high - low) * count, np.nan)


def _without_edges(plane: Floats, seen: Mask) -> Floats:
    """A step that is over twice as steep as those around it gives way to them."""

    def kept(axis: int) -> Floats:
        steps = np.nan_to_num(np.diff(np.where(seen, plane, np.nan), axis=axis))
        around = _median_along(_median_along(steps, 7, 0), 7, 1)
        excess = steps - around
        usual = 2 * np.abs(around) + 10 * np.median(np.abs(excess)) + 1e-4
        return around + excess / (1 + (excess / usual) ** 4)

    return _summed(kept(0), kept(1))


def _without_spots(plane: Floats, width: int) -> Floats:
    """A slope stays, and so does whatever is long in one direction."""
    return np.median([plane, *(_median_along(plane, width, axis) for axis in (0, 1))], axis=0)


def _median_along(plane: Floats, width: int, axis: int) -> Floats:
    return scipy.ndimage.median_filter(plane, width, mode="nearest", axes=(axis,))


def _summed(down: Floats, across: Floats) -> Floats:
    """The surface whose steps are nearest to these: Poisson's equation, by cosine transform."""
    divergence = np.diff(down, axis=0, prepend=0, append=0)
    divergence += np.diff(across, axis=1, prepend=0, append=0)
    rows, columns = (2 * np.cos(np.pi * np.arange(n) / n) - 2 for n in divergence.shape)
    laplacian = rows[:, None] + columns
    laplacian[0, 0] = np.inf
    return scipy.fft.idctn(scipy.fft.dctn(divergence) / laplacian)
