"""The tone curve of an ICC profile, named as in `optics.transfer`."""

import struct
from functools import lru_cache

import numpy as np

from vigpipe.optics.transfer import LINEAR, SRGB, Transfer, parse_transfer

_LEVELS = np.linspace(0, 1, 1024)
_SAME_LIGHT = 0.001
_CLOSE_LIGHT = 0.02
_PARAMETER_COUNTS = (1, 3, 4, 5, 7)


@lru_cache(maxsize=16)
def transfer_name(profile: bytes) -> str:
    """Of green, or of grey. Empty for a damaged profile, or one made of look-up tables only."""
    try:
        with np.errstate(all="ignore"):
            curve = _curve(_element(profile, (b"gTRC", b"kTRC")))
            return curve_name(curve) if curve else ""
    except (struct.error, ValueError, IndexError, ZeroDivisionError):
        return ""


def curve_name(curve: Transfer) -> str:
    """Empty for a curve that no image can have.

    >>> curve_name(Transfer(2.2)), curve_name(Transfer(1.0)), curve_name(Transfer(50.0))
    ('gamma:2.2', 'linear', '')
    """
    numbers = (curve.gamma, curve.scale, curve.offset, curve.slope, curve.knee)
    if curve == Transfer(curve.gamma):
        name = f"gamma:{curve.gamma:.4g}"
    else:
        name = "icc:" + ",".join(f"{number:.6g}" for number in numbers)
    try:
        light = parse_transfer(name).decode(_LEVELS)
    except ValueError:
        return ""
    for known, candidate in (("srgb", SRGB), ("linear", LINEAR)):
        if np.abs(light - candidate.decode(_LEVELS)).max() < _SAME_LIGHT:
            return known
    rises = np.diff(light).min() > -_SAME_LIGHT
    return name if rises and abs(light[-1] - 1) < _CLOSE_LIGHT else ""


def linear_profile(*, grey: bool = False) -> bytes:
    """A version 2 profile with no tone curve, and for colour the primaries of sRGB."""

    def xyz(*values: float) -> bytes:
        return b"XYZ \0\0\0\0" + struct.pack(">3i", *(round(65536 * value) for value in values))

    white = xyz(0.9642, 1, 0.8249)
    straight = b"curv" + bytes(8)
    colours = {
        b"rXYZ": xyz(0.43607, 0.22249, 0.01392),
        b"gXYZ": xyz(0.38515, 0.71687, 0.09708),
        b"bXYZ": xyz(0.14307, 0.06061, 0.71410),
        **dict.fromkeys((b"rTRC", b"gTRC", b"bTRC"), straight),
    }
    elements = {
        b"desc": b"desc\0\0\0\0\0\0\0\x0cLinear " + (b"grey" if grey else b"sRGB") + bytes(81),
        b"cprt": b"text\0\0\0\0CC0\0",
        b"wtpt": white,
        **({b"kTRC": straight} if grey else colours),
    }
    table, at = struct.pack(">I", len(elements)), 132 + 12 * len(elements)
    for name, data in elements.items():
        table += struct.pack(">4sII", name, at, len(data))
        at += len(data)
    kind = b"mntrGRAYXYZ " if grey else b"mntrRGB XYZ "
    header = struct.pack(">I4xI12s3H6x", at, 0x02100000, kind, 2000, 1, 1)
    header += struct.pack("4s28x12s48x", b"acsp", white[8:])
    return header + table + b"".join(elements.values())


def _element(profile: bytes, names: tuple[bytes, ...]) -> bytes:
    (count,) = struct.unpack_from(">I", profile, 128)
    for row in range(count):
        name, at, size = struct.unpack_from(">4sII", profile, 132 + 12 * row)
        if name in names:
            return profile[at : at + size]
    return b""


def _curve(element: bytes) -> Transfer | None:
    if element.startswith(b"curv"):
        (count,) = struct.unpack_from(">I", element, 8)
        table = np.frombuffer(element, ">u2", count, 12)
        if count < 2:
            return Transfer(float(table[0]) / 256) if count else LINEAR
        return _fitted(np.interp(_LEVELS, np.linspace(0, 1, count), table / 65535))
    if element.startswith(b"para"):
        count = _PARAMETER_COUNTS[struct.unpack_from(">H", element, 8)[0]]
        numbers = [value / 65536 for value in struct.unpack_from(f">{count}i", element, 12)]
        # Forms with four and seven parameters add a constant, which a gain does not scale.
        return Transfer(*numbers[: 3 if count == 4 else 5])
    return None


def _fitted(light: np.ndarray) -> Transfer | None:
    """The nearest power curve with a straight toe, the family of sRGB, Rec. 709 and L*."""

    def error(curve: Transfer) -> float:
        return float(np.nan_to_num(np.abs(curve.decode(_LEVELS) - light).max(), nan=1))

    if error(SRGB) < 2 * _SAME_LIGHT:
        return SRGB
    curves = []
    for lift in np.linspace(0, 0.3, 61).tolist():
        logs = np.log((_LEVELS[256:] + lift) / (1 + lift))
        gamma = float(logs @ np.log(light[256:]) / (logs @ logs))
        if not lift:
            curves.append(Transfer(gamma))
        elif 1.2 < gamma < 10:
            knee = lift / (gamma - 1)  # where the toe is a tangent
            slope = ((knee + lift) / (1 + lift)) ** gamma / knee
            curves.append(Transfer(gamma, 1 / (1 + lift), lift / (1 + lift), slope, knee))
    best = curves[0] if error(curves[0]) < _SAME_LIGHT else min(curves, key=error)
    return best if error(best) < _CLOSE_LIGHT else None
