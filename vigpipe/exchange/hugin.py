"""Hugin projects of one image: V = 1 + Vb r² + Vc r⁴ + Vd r⁶, around a centre moved by Vx, Vy."""

from collections.abc import Iterator
from math import atan, degrees, hypot

import numpy as np

from vigpipe.exchange.documents import Document, Exported
from vigpipe.exchange.lens import LensProfile
from vigpipe.exchange.refit import Rings, SampledLoss, fit_rings
from vigpipe.optics.profile import Profile

FULL_FRAME_DIAGONAL_MM = hypot(36, 24)
STAND_IN_VIEW_DEGREES = 50.0
_SRGB_RESPONSE = np.array([-0.215, -1.057, -0.248, -0.064, -0.04])
"""Hugin's EMoR curve, fitted to sRGB. Its default curve would overcorrect by half a stop."""
_CAMERA_RESPONSE, _CAMERA_CONTRAST = np.array([-3.687, -0.492, 0.011, 0.068, 0.05]), 1.40
"""The same for the typical camera's tone curve and then sRGB, fitted to what `nona` renders."""
_DIVIDE_BY_RADIAL = 5


def write(samples: list[SampledLoss]) -> Iterator[Document]:
    """A project for each profile, which renders `image.tif` with only its vignetting removed."""
    for sample in samples:
        source, rings = sample.source, fit_rings(sample)
        warnings = list(rings.losses)
        if not (view := _view_degrees(source)):
            view = STAND_IN_VIEW_DEGREES
            warnings.append(
                f"the focal length or crop factor is unknown; a view of {view:g} degrees was "
                "written, which does not affect vignetting"
            )
        if (transfer := source.profile.transfer) != "linear":
            toned = " and the camera's tone curve" * (source.profile.vignetting.contrast != 1)
            warnings.append(
                f"Hugin decodes {transfer} with a response curve that is only close to sRGB"
                f"{toned}, and the refit's error does not count that"
            )
        project = _project(source, rings, view).encode()
        yield Document(source.title, {".pto": project}, [Exported(sample, rings.stops, warnings)])


def _view_degrees(source: LensProfile) -> float | None:
    """The horizontal field of view."""
    equivalent_mm = source.focal_length * source.crop_factor
    width_mm = FULL_FRAME_DIAGONAL_MM * source.shape[1] / hypot(*source.shape)
    return degrees(2 * atan(width_mm / 2 / equivalent_mm)) if equivalent_mm > 0 else None


def _response(profile: Profile) -> str:
    """Between sRGB's and the typical camera's, by the contrast of the profile's tone curve."""
    if profile.transfer == "linear":
        return "Ra0 Rb0 Rc0 Rd0 Re0 Rt1"
    share = (profile.vignetting.contrast - 1) / (_CAMERA_CONTRAST - 1)
    terms = _SRGB_RESPONSE + share * (_CAMERA_RESPONSE - _SRGB_RESPONSE)
    return (
        " ".join(f"R{name}{term:.4g}" for name, term in zip("abcde", terms, strict=True)) + " Rt0"
    )


def _project(source: LensProfile, rings: Rings, view: float) -> str:
    height, width = source.shape
    half_diagonal = hypot(height, width) / 2
    centre = rings.geometry.centre_x * half_diagonal, rings.geometry.centre_y * half_diagonal
    values = dict(zip(("Vb", "Vc", "Vd", "Vx", "Vy"), (*rings.coefficients, *centre), strict=True))
    variables = " ".join(f"{name}{value:.6f}" for name, value in values.items())
    frame = f"w{width} h{height} f0 v{view:.4f}"
    lines = [
        "# hugin project file",
        "#hugin_ptoversion 2",
        f"# vigpipe: {source.title}",
        f'p {frame} E0 R0 n"TIFF_m c:LZW"',
        "m i0",
        f"#-hugin  cropFactor={source.crop_factor or 1:g}",
        f"i {frame} r0 p0 y0 Eev0 Er1 Eb1 {_response(source.profile)} "
        f'Va1 {variables} Vm{_DIVIDE_BY_RADIAL} n"image.tif"',
    ]
    return "\n".join(lines) + "\n"
