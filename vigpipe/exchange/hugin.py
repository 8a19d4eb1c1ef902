"""Hugin projects of one image: V = 1 + Vb r² + Vc r⁴ + Vd r⁶, around a centre moved by Vx, Vy."""

from collections.abc import Iterator
from math import atan, degrees, hypot

from vigpipe.exchange.documents import Document, Exported
from vigpipe.exchange.lens import LensProfile
from vigpipe.exchange.refit import Rings, Sample, fit_rings

FULL_FRAME_DIAGONAL_MM = hypot(36, 24)
STAND_IN_VIEW_DEGREES = 50.0
_LINEAR_RESPONSE = "Ra0 Rb0 Rc0 Rd0 Re0 Rt1"
_SRGB_RESPONSE = "Ra-0.215 Rb-1.057 Rc-0.248 Rd-0.064 Re-0.04 Rt0"
"""Hugin's EMoR curve, fitted to sRGB. Its default curve would overcorrect by half a stop."""
_DIVIDE_BY_RADIAL = 5


def write(samples: list[Sample]) -> Iterator[Document]:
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
            warnings.append(
                f"Hugin decodes {transfer} with a response curve that is only close to sRGB, and "
                "the refit's error does not count that"
            )
        project = _project(source, rings, view).encode()
        yield Document(source.title, ".pto", project, [Exported(sample, rings.stops, warnings)])


def _view_degrees(source: LensProfile) -> float | None:
    """The horizontal field of view."""
    equivalent_mm = source.focal_length * source.crop_factor
    width_mm = FULL_FRAME_DIAGONAL_MM * source.shape[1] / hypot(*source.shape)
    return degrees(2 * atan(width_mm / 2 / equivalent_mm)) if equivalent_mm > 0 else None


def _project(source: LensProfile, rings: Rings, view: float) -> str:
    height, width = source.shape
    half_diagonal = hypot(height, width) / 2
    centre = rings.geometry.centre_x * half_diagonal, rings.geometry.centre_y * half_diagonal
    values = dict(zip(("Vb", "Vc", "Vd", "Vx", "Vy"), (*rings.coefficients, *centre), strict=True))
    variables = " ".join(f"{name}{value:.6f}" for name, value in values.items())
    response = _LINEAR_RESPONSE if source.profile.transfer == "linear" else _SRGB_RESPONSE
    frame = f"w{width} h{height} f0 v{view:.4f}"
    lines = [
        "# hugin project file",
        "#hugin_ptoversion 2",
        f"# vigpipe: {source.title}",
        f'p {frame} E0 R0 n"TIFF_m c:LZW"',
        "m i0",
        f"#-hugin  cropFactor={source.crop_factor or 1:g}",
        f"i {frame} r0 p0 y0 Eev0 Er1 Eb1 {response} "
        f'Va1 {variables} Vm{_DIVIDE_BY_RADIAL} n"image.tif"',
    ]
    return "\n".join(lines) + "\n"
