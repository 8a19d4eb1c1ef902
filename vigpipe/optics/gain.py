"""Apply a profile's gain in linear light, in one compiled pass that frees the GIL.

The gain is worked out on a grid of nodes, once per profile and frame size, and interpolated
along each row. No full-size float image is ever made.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import log2

import numpy as np

from vigpipe.optics import kernels
from vigpipe.optics.arrays import Floats, Pixels, with_channels
from vigpipe.optics.falloff import Flat
from vigpipe.optics.geometry import Grid
from vigpipe.optics.profile import Profile, corrected_stops
from vigpipe.optics.thumbnail import border_mask, light_table
from vigpipe.optics.transfer import LINEAR, Encoding

MAX_GAIN = 16.0


@dataclass(frozen=True, eq=False)
class _Nodes:
    """Float32 (row, column, 1 or channel) values at every `spacing`-th pixel."""

    stops: Floats
    stray: Floats
    """Stray light to take off, in stored levels. Empty if there is none."""
    spacing: int


def apply_gain(
    image: Pixels,
    profile: Profile,
    encoding: Encoding,
    *,
    max_gain: float = MAX_GAIN,
    out: Pixels | None = None,
) -> tuple[Pixels, int]:
    """The corrected image, and how many of its values the gain pushed past white.

    `out` may be `image` itself, if that is contiguous. A black surround stays as it is.
    """
    source = with_channels(np.ascontiguousarray(image))
    result = np.empty(image.shape, image.dtype) if out is None else out
    target, colours = with_channels(result), source.shape[2] - encoding.alpha
    nodes = _nodes(profile, source.shape[:2], source.dtype == np.uint8, max_gain)
    if nodes.stops.shape[2] not in (1, colours):
        raise ValueError(
            f"the profile has {nodes.stops.shape[2]} channels and the image has {colours}"
        )
    border = border_mask(source, encoding)
    kept = None if border is None else source[border]
    clipped = _multiply(source, target, nodes, encoding)
    if kept is not None:
        target[border] = kept
    return result, clipped


def _multiply(source: Pixels, target: Pixels, nodes: _Nodes, encoding: Encoding) -> int:
    dtype, (_, width, channels) = source.dtype, source.shape
    is_linear, has_stray = encoding.curve == LINEAR, bool(nodes.stray.size)
    is_tabled, colours = dtype in (np.uint8, np.uint16), channels - encoding.alpha
    alpha_channel = colours if encoding.alpha else None
    if is_tabled and not has_stray:
        roots = _gain(nodes, 1 / encoding.curve.gamma, alpha_channel)
        dither = _dither(width, channels, dtype == np.uint8)
        curve = _curve_tables(encoding, dtype)
        return kernels.stretch(source, target, roots, nodes.spacing, dither, *curve)
    if is_tabled and is_linear:
        black, white = np.array([encoding.black_level, encoding.white(dtype)], np.float32)
        frame = source, target, _gain(nodes, 1, alpha_channel), nodes.spacing, colours
        return kernels.scale_less_stray(*frame, nodes.stray, black, white)
    if dtype in (np.float32, np.float64) and is_linear and not has_stray:
        gain, black = _gain(nodes, 1, alpha_channel), dtype.type(encoding.black_level)
        kernels.scale_floats(source, target, gain, nodes.spacing, black)
        return 0
    return _multiply_any(source, target, _gain(nodes, 1, None), nodes, encoding)


def _multiply_any(
    source: Pixels, target: Pixels, gain: Floats, nodes: _Nodes, encoding: Encoding
) -> int:
    """The rarer dtypes and curves: NumPy, a strip at a time. Floats are never clipped."""
    dtype, colours, clipped = source.dtype, source.shape[2] - encoding.alpha, 0
    target[..., colours:] = source[..., colours:]
    for top in range(0, len(source), 32):
        stored: Floats = source[top : top + 32, :, :colours].astype(np.float64)
        before, place = stored, (nodes.spacing, top, *stored.shape[:2])
        if nodes.stray.size:
            stored = stored - kernels.strip(nodes.stray, *place)
        factor = kernels.strip(gain, *place)
        if encoding.curve == LINEAR:
            stored = (stored - encoding.black_level) * factor + encoding.black_level
        else:
            stored = encoding.stored(encoding.light(stored, dtype) * factor, dtype)
        if dtype.kind != "f":
            # The largest 64-bit integers have no float, and would wrap around.
            white = np.maximum(min(encoding.white(dtype), 2.0**63 - 1024), before)
            clipped += int(np.count_nonzero((stored > white + 0.5) & (before < white)))
            stored = np.clip(np.rint(stored), np.iinfo(dtype).min, white)
        target[top : top + 32, :, :colours] = stored
    return clipped


@lru_cache(maxsize=12)
def _nodes(profile: Profile, shape: tuple[int, int], eight_bit: bool, max_gain: float) -> _Nodes:
    spacing = max(1, max(shape) // (250 if eight_bit else 1000))
    if isinstance(profile.vignetting.shading, Flat):
        spacing = 1  # dust and single pixels are part of a flat field
    rows, columns = ((2 * np.arange(0, side + spacing, spacing) + 1) / side - 1 for side in shape)
    grid = Grid(rows, columns, shape[1] / shape[0])
    stops = np.minimum(with_channels(corrected_stops(profile, grid)), log2(max_gain))
    stray: Floats = np.empty((0, 0, 1))
    if profile.vignetting.stray is not None:
        stray = profile.strength * profile.vignetting.stray.values(grid)[..., None]
    return _Nodes(np.ascontiguousarray(stops, np.float32), stray.astype(np.float32), spacing)


@lru_cache(maxsize=12)
def _gain(nodes: _Nodes, power: float, alpha_channel: int | None) -> Floats:
    gain = np.exp2(nodes.stops * np.float32(power))
    if alpha_channel is None:
        return gain
    with_alpha = np.ones((*gain.shape[:2], alpha_channel + 1), np.float32)
    with_alpha[..., :-1] = gain
    return with_alpha


@lru_cache(maxsize=8)
def _dither(width: int, channels: int, eight_bit: bool) -> Pixels:
    """(row, value) rounding thresholds in 256ths, spread evenly in space (the R2 sequence).

    They stop a tenth short of 0 and 1, so that a result stays within one level of the truth.
    """
    if not eight_bit:
        return np.full((1, width * channels), 128, np.uint8)
    shares = (np.arange(64)[:, None] * 0.56984 + np.arange(width) * 0.75488) % 1
    return (26 + 204 * shares).astype(np.uint8).repeat(channels, axis=1)


@lru_cache(maxsize=8)
def _curve_tables(encoding: Encoding, dtype: np.dtype) -> tuple[Floats, Floats, Floats]:
    """For `kernels.stretch`: its three levels, each level's root, and the level for each root."""
    curve, black, white = encoding.curve, encoding.black_level, encoding.white(dtype)
    pivot = black - (white - black) * curve.offset / curve.scale
    has_toe = curve.knee > 0 or curve.offset != 0
    toe_end = max(black + (white - black) * curve.knee, black, pivot) if has_toe else 0
    light = light_table(encoding, dtype)
    root_of = np.copysign(np.abs(light) ** (1 / curve.gamma), light)
    roots = np.arange(-kernels.ROOT_STEPS, kernels.ROOT_STEPS + 2) / kernels.ROOT_STEPS
    stored = encoding.stored(np.copysign(np.abs(roots) ** curve.gamma, roots), dtype)
    levels = np.array([pivot, min(toe_end, white), white], np.float32)
    return levels, root_of.astype(np.float32), np.clip(stored, 0, white).astype(np.float32)
