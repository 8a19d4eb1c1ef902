"""The lens shading that a DNG asks its reader to correct, which LibRaw does not.

GainMap and FixVignetteRadial are laid out as in the DNG specification's chapter on opcode lists.
"""

import json
import struct
from collections.abc import Iterator

import numpy as np

from vigpipe.io.files.tags.ifd import Directory
from vigpipe.optics.arrays import Floats

NODES = 21
"""Along each side, from edge to edge. Phones' own maps have about 17."""
STEPS_PER_STOP = 256
_FIX_VIGNETTE_RADIAL, _GAIN_MAP = 3, 9
_ON_THE_MOSAIC, _AFTER_DEMOSAICING = 51009, 51022
_SUBFILE_TYPE, _CFA_SIZE, _CFA_PATTERN = 254, 33421, 33422
_MOST_BYTES = 1 << 24
_GAIN_MAP_HEAD = struct.Struct(">10I4dI")
_PLACES = np.linspace(0, 1, NODES)


def shading_json(main: Directory, shape: tuple[int, ...]) -> str:
    """As `exchange.factory` reads it. Empty if the file asks for no gain."""
    raw = next((e for e in (main, *main.children()) if not e.number(_SUBFILE_TYPE)), main)
    colours = shape[2] if len(shape) > 2 else 1
    stops = np.zeros((NODES, NODES, colours))
    try:
        with np.errstate(all="raise"):
            for code in _ON_THE_MOSAIC, _AFTER_DEMOSAICING:
                cells = _mosaic(raw) if code == _ON_THE_MOSAIC and colours > 1 else None
                for opcode, data in _opcodes(raw.data(code, _MOST_BYTES)):
                    if opcode == _GAIN_MAP:
                        stops += _gain_map(data, shape, cells, colours)
                    elif opcode == _FIX_VIGNETTE_RADIAL:
                        stops += _radial(data, shape)[..., None]
        steps = np.vectorize(round)(stops * STEPS_PER_STOP)
    except (struct.error, ValueError, ArithmeticError):
        return json.dumps({"kind": "unreadable"})
    document = {"kind": "grid", "size": shape[:2], "per_stop": STEPS_PER_STOP}
    return (
        json.dumps(document | {"steps": steps.tolist()}, separators=(",", ":"))
        if steps.any()
        else ""
    )


def _opcodes(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 4
    for _ in range(int.from_bytes(data[:4])):
        opcode, _version, _flags, size = struct.unpack_from(">4I", data, at)
        yield opcode, data[at + 16 : at + 16 + size]
        at += 16 + size


def _mosaic(raw: Directory) -> np.ndarray | None:
    """The colour of each cell of its repeating pattern."""
    size = [int(side) for side in raw.numbers(_CFA_SIZE, 2)]
    return np.reshape(raw.numbers(_CFA_PATTERN), size) if size else None


def _gain_map(
    data: bytes, shape: tuple[int, ...], cells: np.ndarray | None, colours: int
) -> Floats:
    """In stops for each colour, weighted by the share of that colour's pixels that it is for."""
    top, left, bottom, right, plane, planes, *rest = _GAIN_MAP_HEAD.unpack_from(data)
    row_pitch, column_pitch, rows, columns, down, across, first_y, first_x, depth = rest
    gains = np.frombuffer(data, ">f4", rows * columns * depth, _GAIN_MAP_HEAD.size)
    gains = _interpolated(gains.reshape(rows, columns, depth).astype(float), first_y, down)
    gains = _interpolated(gains.swapaxes(0, 1), first_x, across).swapaxes(0, 1)
    # A map may be for one half of the sensor. An empty area stands for the whole.
    y, x = (np.clip(_PLACES * side, 8, side - 8) for side in shape[:2])
    inside = np.outer((top <= y) & (y < (bottom or np.inf)), (left <= x) & (x < (right or np.inf)))
    stops, each = np.log2(gains) * inside[..., None], np.arange(colours)
    if cells is None:
        shares = ((plane <= each) & (each < plane + planes)) / (row_pitch * column_pitch)
        return stops[..., np.clip(each - plane, 0, depth - 1)] * shares
    steps = np.arange(np.prod(cells.shape))
    met = cells[
        np.ix_(
            (top + row_pitch * steps) % len(cells), (left + column_pitch * steps) % cells.shape[1]
        )
    ]
    shares = np.array([np.mean(met == colour) / np.mean(cells == colour) for colour in each])
    return stops[..., :1] * shares / (row_pitch * column_pitch)


def _interpolated(gains: Floats, first: float, spacing: float) -> Floats:
    """Along the first axis, at `_PLACES`. The edge values hold beyond the map."""
    known = first + spacing * np.arange(len(gains))
    return np.apply_along_axis(lambda line: np.interp(_PLACES, known, line), 0, gains)


def _radial(data: bytes, shape: tuple[int, ...]) -> Floats:
    """The gain is 1 + k₀ r² + … + k₄ r¹⁰, where r is 1 at the corner farthest from the centre."""
    *terms, centre_x, centre_y = struct.unpack(">7d", data)
    squared = ((_PLACES[:, None] - centre_y) * shape[0]) ** 2 + (
        (_PLACES - centre_x) * shape[1]
    ) ** 2
    return np.log2(np.polynomial.polynomial.polyval(squared / squared.max(), [1, *terms]))
