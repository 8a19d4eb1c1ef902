"""Formulas for fall-off around an optical centre, and the table of them.

Each takes offsets x and y in half-diagonals and its parameters, and returns V, 1 at the centre.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from vigpipe.optics.arrays import Floats
from vigpipe.optics.geometry import radius
from vigpipe.optics.splines import RADIAL_KNOTS, radial_spline

LEAST_LIGHT = 2.0**-10
"""Formulas that run to zero or below are held here, so that a loss in stops is always finite."""


@dataclass(frozen=True)
class Parameter:
    name: str
    start: float
    """A mild fall-off, from which a fit can move either way."""
    low: float
    high: float
    units: str = "1"


@dataclass(frozen=True)
class Model:
    formula: Callable[[Floats, Floats, Floats], Floats]
    parameters: tuple[Parameter, ...]
    elliptical: bool = False
    """Whether a fit frees the rings' stretch and shear from the start."""


def off_axis(x: Floats, y: Floats, parameters: Floats) -> Floats:
    """The cos⁴ law of a thin lens, V = (1 + (t r)²)⁻² (Cho et al. 2014, eq. 8).

    t, the tangent of the field angle in the corner, is the half-diagonal over the focal length.

    >>> off_axis(np.array([0.0, 1.0]), np.zeros(2), np.array([1.0])).tolist()
    [1.0, 0.25]
    """
    return 1 / (1 + parameters[0] ** 2 * (x * x + y * y)) ** 2


def kang_weiss(x: Floats, y: Floats, parameters: Floats) -> Floats:
    """Off-axis fall-off times the geometric factor 1 − Σ αᵢ rⁱ (Cho et al. 2014, eqs. 7 to 9)."""
    return off_axis(x, y, parameters) * polyval(radius(x, y), np.r_[1, -parameters[1:]])


def aperture_limit(x: Floats, y: Floats, parameters: Floats) -> Floats:
    """Light left by a tube, V = 2/π (arccos u − u √(1 − u²)), u = k r (Yu et al. 2023, eq. 11)."""
    shift = np.clip(parameters[0] * radius(x, y), 0, 1)
    return 2 / np.pi * (np.arccos(shift) - shift * np.sqrt(1 - shift**2))


def variable_cone(x: Floats, y: Floats, parameters: Floats) -> Floats:
    """Off-axis fall-off times the aperture limit (Yu et al. 2023, eq. 4)."""
    return off_axis(x, y, parameters[:1]) * aperture_limit(x, y, parameters[1:])


def polynomial(x: Floats, y: Floats, parameters: Floats) -> Floats:
    """V = 1 + k₁ r² + k₂ r⁴ + k₃ r⁶, as lensfun, Hugin and Adobe store it."""
    return polyval(x * x + y * y, np.r_[1, parameters])


def hypercosine(x: Floats, y: Floats, parameters: Floats) -> Floats:
    """V = (1 + c) / (cosh(a x) cosh(b y) + c) (Yu et al. 2023, eq. 2, made 1 at the centre)."""
    rate_x, rate_y, bias = parameters
    return (1 + bias) / (np.cosh(rate_x * x) * np.cosh(rate_y * y) + bias)


def spline(x: Floats, y: Floats, parameters: Floats) -> Floats:
    """A cubic spline in radius through the given losses, in stops, at `RADIAL_KNOTS`."""
    return np.exp2(-radial_spline(radius(x, y), parameters))


def power_series(x: Floats, y: Floats, parameters: Floats) -> Floats:
    """V = 1 + k₁ r + k₂ r² + …, as MicaSense stores it."""
    return polyval(radius(x, y), np.r_[1, parameters])


def gain_series(x: Floats, y: Floats, parameters: Floats) -> Floats:
    """1 / V = 1 + k₁ r + k₂ r² + …, as DJI stores it and the method `entropy` finds it."""
    return 1 / np.maximum(power_series(x, y, parameters), LEAST_LIGHT)


def _series(name: str, count: int, limit: float) -> tuple[Parameter, ...]:
    return tuple(Parameter(f"{name}{n}", 0.0, -limit, limit) for n in range(1, count + 1))


_TANGENT = Parameter("field_tangent", 0.4, 0.0, 4.0)
_OCCLUSION = Parameter("occlusion", 0.2, 0.0, 0.98)
_RATES = tuple(Parameter(f"rate_{axis}", 0.7, 0.0, 6.0) for axis in "xy")
_KNOTS = tuple(Parameter(f"loss_at_{r:.3f}", 0.4 * r**2, -1.0, 10.0, "stops") for r in RADIAL_KNOTS)

MODELS: dict[str, Model] = {
    "off-axis": Model(off_axis, (_TANGENT,)),
    "kang-weiss": Model(kang_weiss, (_TANGENT, *_series("alpha", 4, 1.0))),
    "elliptical": Model(kang_weiss, (_TANGENT, *_series("alpha", 5, 1.0)), elliptical=True),
    "aperture-limit": Model(aperture_limit, (_OCCLUSION,)),
    "variable-cone": Model(variable_cone, (_TANGENT, _OCCLUSION)),
    "polynomial": Model(polynomial, (Parameter("k1", -0.2, -4.0, 1.0), *_series("k", 3, 5.0)[1:])),
    "hypercosine": Model(hypercosine, (*_RATES, Parameter("bias", 0.0, -0.9, 10.0))),
    "spline": Model(spline, _KNOTS),
}
"""The models that can be fitted. A series may be given more terms than its entry lists."""

GIVEN_MODELS: dict[str, Model] = {
    "power-series": Model(power_series, _series("k", 6, np.inf)),
    "gain-series": Model(gain_series, _series("k", 6, np.inf)),
}
"""Formulas that profiles arrive in, and that users cannot ask to have fitted."""

MODEL_NAMES = ("auto", *MODELS, "field")
