"""DNG opcode lists, ready to be a file's OpcodeList3 tag. They hold gain, and are big-endian."""

import struct
from collections.abc import Iterator
from math import hypot

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from vigpipe.exchange.documents import Document, Exported
from vigpipe.exchange.refit import Rings, SampledLoss, as_gain, fit_rings
from vigpipe.optics.arrays import with_channels
from vigpipe.optics.geometry import Grid
from vigpipe.optics.profile import sensor_stops

RADIAL_TOLERANCE_STOPS = 0.01
MAP_POINTS = 65
_FIX_VIGNETTE_RADIAL, _GAIN_MAP = 3, 9
_DNG_VERSION = bytes([1, 3, 0, 0])
_OPTIONAL = 1
"""The flag that lets a reader without this opcode still open the image."""
_COLOUR_PLANES = 3
_WHOLE_IMAGE = (0, 0, 300_000, 300_000)
"""Readers clip this to the image. An empty rectangle should do too, but Adobe's SDK refuses it."""


def write(samples: list[SampledLoss]) -> Iterator[Document]:
    """A list of one opcode for each profile: FixVignetteRadial where it fits, else GainMap."""
    for sample in samples:
        rings = fit_rings(sample, (as_gain,), terms=5)
        if sample.error(rings.stops)[1] <= RADIAL_TOLERANCE_STOPS:
            opcode, parameters = _FIX_VIGNETTE_RADIAL, _radial(rings, sample.grid.aspect)
            entry = Exported(sample, rings.stops)
        else:
            opcode, (parameters, entry) = _GAIN_MAP, _gain_map(sample)
        header = struct.pack(">II4sII", 1, opcode, _DNG_VERSION, _OPTIONAL, len(parameters))
        yield Document(sample.source.title, {".opcodes": header + parameters}, [entry])


def _radial(rings: Rings, aspect: float) -> bytes:
    """Five coefficients, for r = 1 at the farthest corner, then the centre as fractions."""
    half_width, half_height = aspect / hypot(1, aspect), 1 / hypot(1, aspect)
    x, y = rings.geometry.centre_x, rings.geometry.centre_y
    farthest = hypot(half_width + abs(x), half_height + abs(y))
    coefficients = rings.coefficients * farthest ** np.arange(2, 11, 2)
    return struct.pack(">7d", *coefficients, (1 + x / half_width) / 2, (1 + y / half_height) / 2)


def _gain_map(sample: SampledLoss) -> tuple[bytes, Exported]:
    nodes = np.linspace(-1, 1, MAP_POINTS)
    stops = with_channels(
        sensor_stops(sample.source.profile, Grid(nodes, nodes, sample.grid.aspect))
    )
    warnings = []
    if sample.coloured and stops.shape[2] != _COLOUR_PLANES:
        warnings.append("the colour shading is lost in this format, as its channels are not RGB")
    if warnings or not sample.coloured:
        stops = stops.mean(axis=2, keepdims=True)
    gain = np.exp2(stops)

    area = struct.pack(">4i4I", *_WHOLE_IMAGE, 0, _COLOUR_PLANES, 1, 1)
    spacing = 1 / (MAP_POINTS - 1)
    layout = struct.pack(">2I4dI", MAP_POINTS, MAP_POINTS, spacing, spacing, 0, 0, gain.shape[2])
    points = sample.grid.rows[:, None], sample.grid.columns[None, :]
    applied = np.log2(RegularGridInterpolator((nodes, nodes), gain)(points))
    return area + layout + gain.astype(">f4").tobytes(), Exported(sample, applied, warnings)
