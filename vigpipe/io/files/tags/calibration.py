"""The calibrations that multispectral cameras write into XMP: vignetting, scale and black."""

import json

from vigpipe.io.files.tags import c2pa, xmp

_SERIES = ("VignettingPolynomial", "VignettingData")
_FIELD = "VignettingPolynomial2D"
_SCALES = ("RadiometricCalibration", "SensorGainAdjustment")
"""MicaSense's and DJI's. Radiance is the first number times (value − black) / 2^bits."""
_BLACKS = ("BlackCurrent", "BlackLevel", "DarkRowValue")


def factory_json(packet: bytes, make: str, size: tuple[int, int]) -> str:
    """As `exchange.factory` reads it. Empty if there is none, or if it was already applied."""
    if b":Vignetting" not in packet or xmp.number(packet, "VignettingFlag"):
        return ""
    factors, powers = xmp.numbers(packet, _FIELD), _powers(packet)
    if factors and len(factors) == len(powers):
        terms = [[i, j, factor] for (i, j), factor in zip(powers, factors, strict=True)]
        varies = any(factor and (i or j) for i, j, factor in terms)
        return json.dumps({"kind": "xy", "size": size, "terms": terms}) if varies else ""
    series = xmp.numbers(packet, _SERIES[0]) or xmp.numbers(packet, _SERIES[1])
    centre = xmp.numbers(packet, "VignettingCenter") or [
        value for axis in "XY" for value in xmp.numbers(packet, "CalibratedOpticalCenter" + axis)
    ]
    if not any(series) or len(centre) != 2:
        return ""
    if "sentera" in make.lower():
        series.reverse()
    kind = "gain" if make.lower().startswith("dji") or b"drone-dji:" in packet else "falloff"
    return json.dumps({"kind": kind, "size": size, "centre": centre, "coefficients": series})


def corrected_packet(packet: bytes) -> bytes:
    """The XMP of a corrected image: marked as such, and with every polynomial equal to 1."""
    packet = c2pa.without_link(xmp.as_utf8(packet))
    for name in _SERIES:
        packet = xmp.with_items(packet, name, [], b"0")
    constant = [b"1" if power == (0, 0) else b"0" for power in _powers(packet)]
    packet = xmp.with_items(packet, _FIELD, constant or [b"1"], b"0")
    packet = xmp.with_items(packet, "VignettingFlag", [], b"1")
    return xmp.with_mark(packet, "Corrected")


def has_scale(packet: bytes) -> bool:
    return any(xmp.number(packet, name) > 0 for name in _SCALES)


def rescaled_packet(packet: bytes, factor: float) -> bytes:
    """The XMP that gives the same radiance once (value − black) / 2^bits is `factor` times it."""
    for name in _SCALES:
        if scale := xmp.number(packet, name):
            packet = xmp.with_items(packet, name, [repr(scale / factor).encode()])
    return packet


def with_scale_mark(packet: bytes, scale: float) -> bytes:
    """Records that the light was multiplied by `scale`, to fit."""
    return packet if scale == 1 else xmp.with_mark(packet, "Scale", repr(scale).encode())


def without_black_level(packet: bytes) -> bytes:
    for name in _BLACKS:
        packet = xmp.with_items(packet, name, [], b"0")
    return packet


def _powers(packet: bytes) -> list[tuple[int, int]]:
    powers = [int(power) for power in xmp.numbers(packet, _FIELD + "Name")]
    return list(zip(powers[::2], powers[1::2], strict=False))
