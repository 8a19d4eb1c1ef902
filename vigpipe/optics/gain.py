"""Apply a profile's gain in linear light, in one compiled pass that frees the GIL.

The gain is worked out on a grid of nodes, once per profile and frame size, and interpolated
along each row. No full-size float image is ever made.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil, log2

import numpy as np

from vigpipe.optics import kernels
from vigpipe.optics.arrays import Floats, Pixels, with_channels
from vigpipe.optics.falloff import Flat
from vigpipe.optics.geometry import Grid
from vigpipe.optics.profile import Profile
from vigpipe.optics.thumbnail import border_mask, light_table
from vigpipe.optics.transfer import LINEAR, Encoding

MAX_GAIN = 16.0
STEPS_PER_STOP = 1024
"""Of the 8-bit table: fine enough to err by under a tenth of a level."""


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
    if source.dtype == np.uint8 and not nodes.stray.size:
        table = _level_table(encoding, ceil(log2(max_gain)))
        steps, white = _table_steps(nodes), int(encoding.white(np.uint8))
        clipped = kernels.look_up(source, target, steps, nodes.spacing, table, colours, white)
    else:
        clipped = _multiply(source, target, nodes, encoding)
    if kept is not None:
        target[border] = kept
    return result, clipped


def _multiply(source: Pixels, target: Pixels, nodes: _Nodes, encoding: Encoding) -> int:
    gain = _gain(nodes)
    tabled = source.dtype in (np.uint8, np.uint16)
    if tabled and (encoding.curve == LINEAR or not nodes.stray.size):
        black, white = np.array([encoding.black_level, encoding.white(source.dtype)], np.float32)
        colours = source.shape[2] - encoding.alpha
        frame = source, target, gain, nodes.spacing, colours
        if encoding.curve == LINEAR:
            return kernels.scale_levels(*frame, nodes.stray, black, white)
        tables = light_table(encoding, source.dtype), _root_table(encoding, source.dtype)
        return kernels.scale_coded(*frame, *tables, white)
    return _multiply_any(source, target, gain, nodes, encoding)


def _multiply_any(
    source: Pixels, target: Pixels, gain: Floats, nodes: _Nodes, encoding: Encoding
) -> int:
    """Floats, which are never clipped, and the rarer integers: NumPy, a strip at a time."""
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
    if isinstance(profile._shading, Flat):
        spacing = 1  # dust and single pixels are part of a flat field
    rows, columns = ((2 * np.arange(0, side + spacing, spacing) + 1) / side - 1 for side in shape)
    grid = Grid(rows, columns, shape[1] / shape[0])
    stops = np.minimum(with_channels(profile._stops(grid)), log2(max_gain))
    stray: Floats = np.empty((0, 0, 1))
    if profile._stray is not None:
        stray = profile.strength * profile._stray.values(grid)[..., None]
    return _Nodes(np.ascontiguousarray(stops, np.float32), stray.astype(np.float32), spacing)


@lru_cache(maxsize=12)
def _table_steps(nodes: _Nodes) -> Floats:
    return nodes.stops * np.float32(STEPS_PER_STOP) + np.float32(0.5)


@lru_cache(maxsize=12)
def _gain(nodes: _Nodes) -> Floats:
    return np.exp2(nodes.stops)


@lru_cache(maxsize=8)
def _level_table(encoding: Encoding, stops: int) -> Pixels:
    """(gain step, level) results in 256ths of a level, or `kernels.CLIPPED`."""
    gain = np.exp2(np.arange(stops * STEPS_PER_STOP + 2) / STEPS_PER_STOP, dtype=np.float32)
    levels, white = np.arange(256), encoding.white(np.uint8)
    stored = encoding.stored(gain[:, None] * light_table(encoding, np.dtype(np.uint8)), np.uint8)
    table = np.rint(256 * np.clip(stored, 0, white)).astype(np.uint16)
    table[stored > white + 0.5] = kernels.CLIPPED
    table[:, levels >= white] = 256 * levels[levels >= white]
    return table


@lru_cache(maxsize=8)
def _root_table(encoding: Encoding, dtype: np.dtype) -> Floats:
    """Stored levels by the square root of light, in which every curve is nearly straight."""
    roots = np.arange(kernels.ROOT_STEPS + 2) / kernels.ROOT_STEPS
    return encoding.stored(roots**2, dtype).astype(np.float32)
