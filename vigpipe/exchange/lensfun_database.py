"""Find an image's fall-off in a lensfun database: its lens, its frame, then its setting."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import hypot, isclose, log

import numpy as np

from vigpipe.errors import NoEstimateError
from vigpipe.exchange.lens import spelling
from vigpipe.exchange.settings import SAME_CROP, UNKNOWN, grouped
from vigpipe.optics.arrays import Floats
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry
from vigpipe.optics.models import polynomial

SENSOR_ASPECTS = (3 / 2, 4 / 3)
SAME_ASPECT = 0.03
FOCAL_REACH = 1.05
APERTURE_REACH = 1.3
"""How far past its calibrations a lens is trusted, as ratios. This one is 3/4 of a stop."""
STOPPED_DOWN = 8.0
"""Beyond this f-number the barrel shades nothing, and fall-off hardly changes."""
DARKEST_LIGHT = 2.0**-6
_IDLE_WORDS = {"f", "mm", "lens", "zoom", "nikkor", "ed", "if", "art", "contemporary"}
"""Tags and the database each leave these out at will, and they tell no two lenses apart."""
_CATALOGUE_NUMBER = re.compile(r"\s(\d{3}|\[[ACS]\])$")
"""Nikon's id of a lens, or Sigma's year or line."""


@dataclass(frozen=True)
class Camera:
    makers: tuple[str, ...]
    models: tuple[str, ...]
    mount: str
    crop_factor: float

    @cached_property
    def names(self) -> set[tuple[str, str]]:
        """Every (make, model) that tags may give for it."""
        makers = {*map(spelling, self.makers), spelling(UNKNOWN)}
        return {(maker, name) for maker in makers for name in _spellings(self.makers, self.models)}


@dataclass(frozen=True)
class Calibration:
    """The polynomial at one setting. Zero means that it is for images without that tag."""

    focal_length: float
    aperture: float
    distance: float
    coefficients: tuple[float, ...]
    band: str
    crop_factor_known: bool


@dataclass(frozen=True)
class LensEntry:
    makers: tuple[str, ...]
    models: tuple[str, ...]
    mounts: tuple[str, ...]
    crop_factor: float
    aspect: float
    """Of the sensor that it was calibrated on: long side over short, or zero if not stated."""
    centre: tuple[float, float]
    """From the middle of the image, in halves of its short side."""
    calibrations: tuple[Calibration, ...]

    @property
    def name(self) -> str:
        return self.models[0] if self.models else UNKNOWN

    @cached_property
    def names(self) -> set[str]:
        return _spellings(self.makers, self.models)


@dataclass(frozen=True)
class Database:
    cameras: tuple[Camera, ...]
    lenses: tuple[LensEntry, ...]

    def shading(
        self,
        *,
        make: str,
        camera: str,
        lens: str,
        focal_length: float,
        aperture: float,
        crop_factor: float,
        aspect: float,
        band: str = "",
        focus_distance: float = 0.0,
        focal_plane_crop: float = 0.0,
    ) -> Radial:
        """The fall-off of an image with these tags, or a NoEstimateError that says why not.

        Empty text and zero mean unknown. An unknown crop factor is taken from the camera's entry,
        or else from the focal-plane tags, which a resized copy may have kept in error.
        """
        wanted = _spelt(make), _spelt(camera)
        body = next((each for each in self.cameras if wanted in each.names), None)
        entries = self._entries(body, make, lens)
        crop_factor = crop_factor or (body.crop_factor if body else focal_plane_crop)
        if not crop_factor:
            raise NoEstimateError(
                f"the crop factor is unknown, and the database has no camera {camera or UNKNOWN!r}"
            )
        reasons = []
        for entry in sorted(entries, key=lambda each: abs(log(each.crop_factor / crop_factor))):
            try:
                scale = _radius_scale(entry, body, crop_factor, max(aspect, 1 / aspect))
                calibrations = _at_focus(_of_band(entry, band), focus_distance)
                coefficients = _interpolated(calibrations, focal_length, aperture)
                geometry = Geometry(*(each * half_short_side(aspect) for each in entry.centre))
                return _radial(coefficients * scale ** np.array([2, 4, 6]), geometry)
            except NoEstimateError as error:
                reasons.append(f"lens {entry.name!r} {error}")
        raise NoEstimateError(reasons[0])

    def _entries(self, body: Camera | None, make: str, name: str) -> list[LensEntry]:
        """A lens's entries that have vignetting: one for each sensor it was calibrated on."""
        mounted = [lens for lens in self.lenses if body and body.mount in lens.mounts]
        found = [lens for lens in mounted if _spelt(name) in lens.names]
        if not found and body and body.mount[:1].islower():  # lensfun's sign of a fixed lens
            built_in = [lens for lens in mounted if lens.name != UNKNOWN]
            found = [lens for lens in built_in if "(Standard)" in lens.name] or built_in
        if not any(lens.calibrations for lens in found) and spelling(name):
            found += [lens for lens in self.lenses if _is_named(lens, make, name)]
        if is_reworded := not found and bool(spelling(name)):
            found = _reworded(name, mounted or self.lenses, is_mounted=bool(mounted))
        if not found:
            raise NoEstimateError(
                f"the database has no lens {name!r}"
                if spelling(name)
                else "the lens is unknown, and the database has no fixed lens for this camera"
            )
        calibrated = [lens for lens in found if lens.calibrations]
        if not calibrated:
            raise NoEstimateError(f"the database has no vignetting for lens {found[0].name!r}")
        for other in found if is_reworded else calibrated:
            if other.names.isdisjoint(calibrated[0].names) or _rival_makers(other, calibrated[0]):
                raise NoEstimateError(f"the lens could be {calibrated[0].name!r} or {other.name!r}")
        return calibrated


def half_short_side(aspect: float) -> float:
    """The unit of lensfun's centre, in half-diagonals."""
    return min(aspect, 1) / hypot(1, aspect)


def _spelt(name: str) -> str:
    return spelling(name) or spelling(UNKNOWN)


def _spellings(makers: Iterable[str], models: Iterable[str]) -> set[str]:
    """Each name with and without its maker in front, as tags and databases differ in that."""
    prefixes = {"", *map(spelling, makers)}
    bare = {spelling(model).removeprefix(prefix) for model in models for prefix in prefixes}
    return bare | {prefix + name for prefix in prefixes for name in bare}


def _is_named(lens: LensEntry, make: str, name: str) -> bool:
    """Whether `name` means this lens on another mount. A bare `50mm f/1.8` could be anyone's."""
    if spelling(name) not in lens.names:
        return False
    own_brand = any(spelling(make).startswith(spelling(maker)) for maker in lens.makers)
    return own_brand or not re.fullmatch(r"[\d.-]+(mm)?(f[\d.-]+)?", spelling(name))


def _reworded(name: str, lenses: Iterable[LensEntry], *, is_mounted: bool) -> list[LensEntry]:
    """Those with the same words in any order. A name of numbers alone needs the camera's mount."""
    wanted = _words(name)
    if not any(isinstance(word, str) for word in wanted):
        return [
            lens
            for lens in (lenses if is_mounted and len(wanted) > 1 else ())
            if wanted == {word for word in _words(lens.name) if isinstance(word, float)}
        ]
    return [
        lens
        for lens in lenses
        for makers in [_words(" ".join(lens.makers))]
        if any(wanted - makers == _words(model) - makers for model in lens.models)
    ]


@lru_cache(maxsize=8192)
def _words(name: str) -> frozenset[str | float]:
    """
    >>> _words("35mm F1.4 DG HSM | Art 012") == _words("DG HSM 35.0 mm f/1.4")
    True
    """
    found = re.findall(
        r"(\d+(?:\.\d+)?)|([^\W\d_]+|[*+])", _CATALOGUE_NUMBER.sub("", name).casefold()
    )
    return frozenset(float(number) if number else word for number, word in found) - _IDLE_WORDS


def _rival_makers(one: LensEntry, other: LensEntry) -> bool:
    """Whether two entries share a name only once their makers are left out."""
    same_model = spelling(one.name) == spelling(other.name)
    return not same_model and {*map(spelling, one.makers)}.isdisjoint(map(spelling, other.makers))


def _radius_scale(lens: LensEntry, body: Camera | None, crop_factor: float, aspect: float) -> float:
    """The image's half-diagonal in those of the sensor that the lens was calibrated on."""
    scale = lens.crop_factor / crop_factor
    if not any(calibration.crop_factor_known for calibration in lens.calibrations):
        if not body or body.mount not in lens.mounts:
            raise NoEstimateError("was calibrated on another camera, of unknown crop factor")
        scale = 1.0
    same_sensor = isclose(scale, 1, rel_tol=SAME_CROP)
    if scale > 1 and not same_sensor:
        raise NoEstimateError(
            f"was calibrated at crop factor {lens.crop_factor:g}, which does not reach the corners "
            f"at {crop_factor:g}"
        )
    aspects = [lens.aspect] if lens.aspect and same_sensor else [lens.aspect, *SENSOR_ASPECTS]
    if not any(isclose(aspect, each, rel_tol=SAME_ASPECT) for each in aspects):
        raise NoEstimateError(f"was not calibrated for aspect {aspect:.2f}; is the image cropped?")
    # On the camera that it was calibrated on, a small difference is only the tags' rounding.
    return 1.0 if same_sensor and body and body.crop_factor == lens.crop_factor else scale


def _of_band(lens: LensEntry, band: str) -> list[Calibration]:
    fitting = [
        each
        for each in lens.calibrations
        if not band or not each.band or spelling(each.band) == spelling(band)
    ]
    if not fitting:
        raise NoEstimateError(
            f"was calibrated for band {lens.calibrations[0].band!r}, not {band!r}"
        )
    return fitting


def _at_focus(calibrations: list[Calibration], metres: float) -> list[Calibration]:
    """For each setting the one nearest in 1 / distance, or with no distance the farthest."""
    wanted = 1 / metres if metres else 0.0
    worst_first = sorted(calibrations, key=lambda each: -abs(1 / max(each.distance, 1e-3) - wanted))
    best = {(each.focal_length, each.aperture): each for each in worst_first}
    return [each for _, each in sorted(best.items())]


def _interpolated(calibrations: list[Calibration], focal_length: float, aperture: float) -> Floats:
    """Coefficients, linear in log aperture and then in log focal length."""
    lengths = {each.focal_length for each in calibrations}
    if not focal_length and len(lengths) == 1:  # a prime lens needs no tag
        (focal_length,) = lengths
    comparable = [
        each
        for each in calibrations
        if (bool(each.focal_length), bool(each.aperture)) == (bool(focal_length), bool(aperture))
    ]
    by_length = {}
    for length, series in grouped(comparable, lambda each: each.focal_length).items():
        widest, narrowest = series[0].aperture, series[-1].aperture
        if widest / APERTURE_REACH <= aperture and (
            aperture <= narrowest * APERTURE_REACH or narrowest >= STOPPED_DOWN
        ):
            by_length[length] = _between({c.aperture: c.coefficients for c in series}, aperture)
    if by_length and min(by_length) / FOCAL_REACH <= focal_length <= max(by_length) * FOCAL_REACH:
        return _between(by_length, focal_length)
    at_length = f"{focal_length:g} mm" if focal_length else "an unknown focal length"
    at_aperture = f"f/{aperture:g}" if aperture else "an unknown aperture"
    raise NoEstimateError(f"has no calibration near {at_length} and {at_aperture}")


def _between(known: dict[float, tuple[float, ...]] | dict[float, Floats], at: float) -> Floats:
    values = np.array(list(known.values()))
    if len(values) == 1:
        return values[0]
    return np.array([np.interp(log(at), np.log(list(known)), column) for column in values.T])


def _radial(coefficients: Floats, geometry: Geometry) -> Radial:
    light = polynomial(np.linspace(0, 1, 50), np.zeros(1), coefficients)
    if not light.min() >= DARKEST_LIGHT:
        raise NoEstimateError("has a curve that leaves next to no light in this frame")
    return Radial("polynomial", tuple(coefficients.tolist()), geometry)
