"""Apply a profile's gain in linear light, in one compiled pass that frees the GIL.

The gain is worked out on a grid of nodes, once per profile and frame size, and interpolated
along each row. No full-size float image is made unless one is asked for.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from math import ceil

import numpy as np

from vigpipe.optics import exposure, kernels, tables
from vigpipe.optics.arrays import Floats, Pixels, with_channels
from vigpipe.optics.highlights import RollOff, darkening
from vigpipe.optics.nodes import Nodes, gain_at, nodes_of
from vigpipe.optics.profile import Profile
from vigpipe.optics.response import Response
from vigpipe.optics.transfer import LINEAR, Encoding
from vigpipe.optics.unlit import set_aside

MAX_GAIN = 16.0
SAMPLE_ACROSS = 100
"""About this many pixels along a picture's long side tell how much of it would overflow."""
STRIP_ROWS = 32


@dataclass(frozen=True)
class _Correction:
    """light = (value − added) × gain, stored less `lowered`."""

    nodes: Nodes
    response: Response
    lowered: float

    @property
    def is_gain_alone(self) -> bool:
        return not (self.nodes.added.size or self.lowered)

    @property
    def alpha_channel(self) -> int | None:
        return self.response.colours if self.response.encoding.alpha else None


def apply_gain(
    image: Pixels,
    profile: Profile,
    encoding: Encoding,
    *,
    max_gain: float = MAX_GAIN,
    out: Pixels | None = None,
    subtract_black: bool = False,
    as_float: bool = False,
) -> tuple[Pixels, int]:
    """The corrected image, and how many of its values were sound and are now clipped at white.

    A picture's highlights roll off. Measurements are never bent: integers stop at white, unless
    `as_float` asks for float32 in the same units. What is not the lens's light stays as it is:
    no-data values, a black surround and an overlay. `out` may be `image` itself, if that is
    contiguous; a float32 result does not use it.
    """
    if as_float:
        encoding = replace(encoding, white_level=encoding.white(image.dtype))
        image = out = image.astype(np.float32, order="C")
    source = with_channels(np.ascontiguousarray(image))
    result = np.empty(image.shape, image.dtype) if out is None else out
    target = with_channels(result)
    lowered = encoding.black_level if subtract_black else 0.0
    correction = _plan(source.shape, source.dtype, profile, encoding, max_gain, lowered)
    unlit = set_aside(source, encoding, profile.vignetting.overlay)
    if unlit:
        source = unlit.blanked(source, target)
    clipped = _multiply(source, target, correction)
    if unlit:
        unlit.restore(target, lowered)
    return result, clipped


@lru_cache(maxsize=12)
def _plan(
    shape: tuple[int, int, int],
    dtype: np.dtype,
    profile: Profile,
    encoding: Encoding,
    max_gain: float,
    lowered: float,
) -> _Correction:
    colours = shape[2] - encoding.alpha
    nodes = nodes_of(profile, shape[:2], dtype == np.uint8, max_gain)
    for name, values in ("profile", nodes.stops), ("dark frame", nodes.added):
        if values.shape[2] not in (1, colours):
            raise ValueError(
                f"the {name} has {values.shape[2]} channels and the image has {colours}"
            )
    tone = None if encoding.curve == LINEAR else profile.vignetting.tone
    return _Correction(nodes, Response(encoding, dtype, colours, tone), lowered)


def _multiply(source: Pixels, target: Pixels, correction: _Correction) -> int:
    """By the fastest kernel that serves."""
    nodes, response = correction.nodes, correction.response
    roll_off = _roll_off(source, correction) if response.is_picture else None
    frame, (_, width, channels) = (kernels.lines(source), kernels.lines(target)), source.shape

    def rows(values: Floats) -> kernels.Rows:
        return kernels.Rows.of(values, nodes.spacing, width, channels)

    if response.is_linear and (response.is_tabled or source.dtype in (np.float32, np.float64)):
        gain = rows(gain_at(nodes, 1, correction.alpha_channel))
        line = np.empty(width * channels, source.dtype)
        if response.is_tabled:
            levels = response.black, correction.lowered, response.blown, response.white
            numbers = np.array([*levels, response.colours], np.float32)
            return kernels.scale_integers(*frame, gain, rows(nodes.added), line, numbers)
        if correction.is_gain_alone:
            kernels.scale_floats(*frame, gain, line, source.dtype.type(response.black))
            return 0
    is_darkened = response.is_picture and nodes.least_stops < 0  # which no kernel can do
    if is_darkened or not (response.is_tabled and correction.is_gain_alone):
        return _multiply_any(source, target, correction, roll_off)
    dither = tables.dither(width, channels, source.dtype == np.uint8)
    if roll_off and tables.can_expose(response):
        levels_at = tables.exposure_tables(response, ceil(nodes.most_stops))
        limits = tables.gain_limits(response, roll_off, nodes.most_stops)
        return exposure.expose(*frame, rows(nodes.stops), dither, response, levels_at, limits)
    if roll_off or response.tone:
        return _multiply_any(source, target, correction, roll_off)
    roots = rows(gain_at(nodes, 1 / response.encoding.curve.gamma, correction.alpha_channel))
    curve = tables.root_tables(response.encoding, source.dtype)
    return kernels.stretch(*frame, roots, dither, np.float32(response.blown), *curve)


def _roll_off(source: Pixels, correction: _Correction) -> RollOff | None:
    """None if a plain gain will do: the picture has no tone curve, and would not overflow."""
    nodes, response = correction.nodes, correction.response
    every = max(max(source.shape[:2]) // (SAMPLE_ACROSS * nodes.spacing), 1)
    step = every * nodes.spacing
    sample = source[::step, ::step, : response.colours]
    stops = nodes.stops[::every, ::every][: sample.shape[0], : sample.shape[1]]
    return RollOff.for_sample(sample, stops, response)


def _multiply_any(
    source: Pixels, target: Pixels, correction: _Correction, roll_off: RollOff | None
) -> int:
    """The rarer dtypes and curves: NumPy, a strip at a time. Floats are never clipped."""
    nodes, response, clipped = correction.nodes, correction.response, 0
    colours, black = response.colours, response.black
    target[..., colours:] = source[..., colours:]
    for top in range(0, len(source), STRIP_ROWS):
        rows = slice(top, top + STRIP_ROWS)
        before: Floats = source[rows, :, :colours].astype(np.float64)
        place = nodes.spacing, top, *before.shape[:2]
        stored = before - kernels.strip(nodes.added, *place) if nodes.added.size else before
        gain = kernels.strip(gain_at(nodes), *place)
        if roll_off or (response.is_picture and nodes.least_stops < 0):
            stops = np.log2(gain)
            raised = roll_off.held(stops.clip(0), stored, response) if roll_off else stops.clip(0)
            gain = np.exp2(raised + darkening(stops, stored, response))
        if response.is_linear:
            stored = (stored - black) * gain + black
        else:
            stored = response.stored(response.light(stored) * gain)
        stored -= correction.lowered
        if source.dtype.kind != "f":
            is_sound = before < response.blown
            # The largest 64-bit integers have no float, and would wrap around.
            white = np.maximum(min(response.white, 2.0**63 - 1024), before)
            is_over = stored > (white - 0.5 if roll_off else white + 0.5)
            clipped += int(np.count_nonzero(is_over & is_sound))
            least = np.where(is_sound, np.iinfo(source.dtype).min, before)
            stored = np.clip(np.rint(stored), least, white)
        target[rows, :, :colours] = stored
    return clipped
