"""A profile as plain values for JSON, and back."""

import base64
import io
import zlib
from dataclasses import asdict
from math import isfinite, nan
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vigpipe.errors import VigpipeError
from vigpipe.optics.arrays import Floats
from vigpipe.optics.falloff import Field, Flat, Radial, Shading
from vigpipe.optics.geometry import Geometry
from vigpipe.optics.models import GIVEN_MODELS, MODELS
from vigpipe.optics.overlay import Overlay
from vigpipe.optics.profile import Profile, Vignetting
from vigpipe.optics.tone import ToneCurve

FORMAT = 3
"""Format 2 added `_later_parts`, and format 3 `_latest_parts` and fields with channels. A profile
is written in the first format that holds it, so that it keeps its id and its outputs stay valid."""
_PLAIN = ("method", "transfer", "black_level", "white_level", "reason", "origin", "image_count")


def to_document(profile: Profile) -> dict[str, Any]:
    later, latest = _later_parts(profile.vignetting), _latest_parts(profile)
    shading = profile.vignetting.shading
    is_latest = latest or (isinstance(shading, Field) and shading.coefficients.ndim == 3)
    return (
        {name: getattr(profile, name) for name in _PLAIN}
        | later
        | latest
        | {
            "format": 3 if is_latest else 2 if later else 1,
            "black_level": rounded(profile.black_level),
            "strength": rounded(profile.strength),
            "corner_interval": rounded(profile.corner_interval)
            if isfinite(profile.corner_interval[0])
            else None,
            "aspect": profile.vignetting.aspect,
            "shading": _shading_document(profile.vignetting.shading),
            "colour": rounded(profile.vignetting.colour),
            "stray": rounded(profile.vignetting.stray.coefficients)
            if profile.vignetting.stray
            else None,
            "curve_margin": rounded(profile.vignetting.margins),
        }
    )


def from_document(document: dict[str, Any]) -> Profile:
    if document["format"] > FORMAT:
        raise VigpipeError("a profile was written by a newer vigpipe")
    low, high = document["corner_interval"] or (nan, nan)
    tone, dark, overlay = (document.get(name) for name in ("tone", "dark", "overlay"))
    return Profile(
        **{name: document[name] for name in _PLAIN},
        strength=document["strength"],
        corner_interval=(low, high),
        normalise=document.get("normalise", "peak"),
        set_strength=document.get("set_strength", 1.0),
        vignetting=Vignetting(
            aspect=document["aspect"],
            shading=_shading(document["shading"]),
            colour=tuple(map(tuple, document["colour"])),
            stray=Field(np.array(document["stray"])) if document["stray"] else None,
            margins=tuple(document["curve_margin"]),
            tone=tone and ToneCurve(tone["log_slopes"], tone["contrast"]),
            in_sensor_light=document.get("in_sensor_light", False),
            dark=dark and _unpacked(dark),
            dim_light=document.get("dim_light", 0.0),
            dark_origin=document.get("dark_origin", ""),
            overlay=overlay and Overlay(_unpacked(overlay["brightness"]), overlay["tolerance"]),
        ),
    )


def as_stored(profile: Profile) -> Profile:
    """With its numbers rounded, so that it equals what is read back from a file."""
    return from_document(to_document(profile))


def rounded(values: ArrayLike) -> Any:
    """Plain numbers or lists, with the seven digits that a fit's float32 sums can carry."""
    array = np.asarray(values, float)
    return np.reshape([float(f"{value:.7g}") for value in array.ravel()], array.shape).tolist()


def _later_parts(vignetting: Vignetting) -> dict[str, Any]:
    parts: dict[str, Any] = {}
    if tone := vignetting.tone:
        parts["tone"] = {"log_slopes": rounded(tone.log_slopes), "contrast": rounded(tone.contrast)}
        parts["in_sensor_light"] = vignetting.in_sensor_light
    if vignetting.dark is not None:
        parts["dark"] = _packed(vignetting.dark)
    if overlay := vignetting.overlay:
        parts["overlay"] = {
            "brightness": _packed(overlay.brightness),
            "tolerance": rounded(overlay.tolerance),
        }
    return parts


def _latest_parts(profile: Profile) -> dict[str, Any]:
    parts = {
        "normalise": (profile.normalise, "peak"),
        "set_strength": (profile.set_strength, 1),
        "dark_origin": (profile.vignetting.dark_origin, ""),
        "dim_light": (rounded(profile.vignetting.dim_light), 0),
    }
    return {name: value for name, (value, default) in parts.items() if value != default}


def _packed(values: Floats) -> str:
    """A float32 `.npy` file, compressed by zlib, in Base64."""
    npy = io.BytesIO()
    np.save(npy, values.astype("<f4"))
    return base64.b64encode(zlib.compress(npy.getbuffer(), 1)).decode()


def _unpacked(text: str) -> Floats:
    return np.load(io.BytesIO(zlib.decompress(base64.b64decode(text))))


def _shading_document(shading: Shading) -> dict[str, Any]:
    if isinstance(shading, Radial):
        geometry = {name: rounded(value) for name, value in asdict(shading.geometry).items()}
        return {
            "model": shading.model,
            "parameters": rounded(shading.parameters),
            "geometry": geometry,
        }
    if isinstance(shading, Field):
        return {"model": "field", "coefficients": rounded(shading.coefficients)}
    npy = io.BytesIO()
    np.save(npy, shading.light.astype("<f4"))
    return {"model": "flat", "npy_base64": base64.b64encode(npy.getbuffer()).decode()}


def _shading(document: dict[str, Any]) -> Shading:
    if document["model"] not in ("field", "flat", *MODELS, *GIVEN_MODELS):
        raise ValueError(f"its model {document['model']!r} is unknown")
    if document["model"] == "field":
        return Field(np.array(document["coefficients"]))
    if document["model"] == "flat":
        return Flat(np.load(io.BytesIO(base64.b64decode(document["npy_base64"]))))
    return Radial(
        document["model"], tuple(document["parameters"]), Geometry(**document["geometry"])
    )
