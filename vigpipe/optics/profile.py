"""The profile: a fall-off, how sure it is, and where it came from."""

from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from vigpipe.optics.arrays import Floats, with_channels
from vigpipe.optics.falloff import NO_SHADING, Field, Radial, Shading
from vigpipe.optics.geometry import Geometry, Grid
from vigpipe.optics.overlay import Overlay, are_alike
from vigpipe.optics.tone import ToneCurve

if TYPE_CHECKING:
    from os import PathLike

    from matplotlib.axes import Axes
    from xarray import Dataset

CURVE_RADII = np.linspace(0, 1, 21)
"""Where curves are reported, in half-diagonals from the frame's middle."""


@dataclass(frozen=True, eq=False)
class Vignetting:
    """What a lens does to a frame, in full: a profile may correct only a share of it."""

    shading: Shading = NO_SHADING
    aspect: float = 1.5
    colour: tuple[tuple[float, float], ...] = ()
    """For each channel, the stops that it loses beyond the others, as factors of r² and r⁴."""
    stray: Field | None = None
    """Uneven light that is added to every frame, in stored levels above the black level."""
    margins: tuple[float, ...] = ()
    """Half the width of the 95% interval at `CURVE_RADII`, in stops."""
    tone: ToneCurve | None = None
    """The camera's tone curve. With none, the transfer alone turns stored values into light."""
    in_sensor_light: bool = False
    """Whether `shading` is a calibration, whose stops the tone curve's contrast multiplies."""
    dark: Floats | None = None
    """A dark frame, (y, x) or (y, x, channel), in stored levels with the black level in them."""
    overlay: Overlay | None = None
    dim_light: float = 0.0
    """With an estimated dark level: the stored levels above it of the images' dimmest parts."""
    dark_origin: str = ""
    """The files that `dark` was made from."""

    @property
    def geometry(self) -> Geometry:
        return self.shading.geometry if isinstance(self.shading, Radial) else Geometry()

    @property
    def contrast(self) -> float:
        """The stops of loss that mid-tones show for each stop of sensor light."""
        return self.tone.contrast if self.tone else 1.0

    @cached_property
    def corner_stops(self) -> float:
        return float(self.stops(Grid.of_corners(self.aspect)).mean())

    def stops(self, grid: Grid) -> Floats:
        """The loss: (row, column), or (row, column, channel) if the channels differ."""
        stops = self.shading.stops(grid)
        if self.in_sensor_light:
            stops = stops * self.contrast
        if not self.colour:
            return stops
        squared = (grid.x**2 + grid.y**2)[..., None]
        second, fourth = np.transpose(self.colour)
        return stops[..., None] + squared * (second + squared * fourth)

    def curve(self) -> Floats:
        """The loss at `CURVE_RADII`, averaged over the four half-diagonals and the channels."""
        return _along_diagonals(self.stops(_diagonals(self.aspect)))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile:
    """A fitted or given fall-off, ready to be passed to `vigpipe.correct`.

    Profiles come from `fit`, `estimate`, `load_profile` and `Results.profiles`, and are equal if
    their content is. The constructor and `vignetting` are not public.
    """

    method: str
    transfer: str
    black_level: float = 0.0
    white_level: float | None = None
    corner_interval: tuple[float, float] = (np.nan, np.nan)
    """The 95% interval of the lens's true corner loss, in stops. NaN if given, not fitted."""
    strength: float = 1.0
    """The share of the estimated loss that is corrected: less than 1 when unsure."""
    reason: str = ""
    """Why less than the full estimate is corrected, or nothing at all."""
    origin: str = "estimated"
    image_count: int = 0
    normalise: str = "peak"
    """`mean` lowers every gain by one factor, so that a frame keeps its mean brightness."""
    set_strength: float = 1.0
    """The factor of `strength` that a config set. Not public."""
    vignetting: Vignetting = field(default_factory=Vignetting)
    """Not public."""

    @property
    def model(self) -> str:
        return self.vignetting.shading.model

    @property
    def corner_stops(self) -> float:
        """The mean loss that is corrected at the four corners."""
        return float(corrected_stops(self, Grid.of_corners(self.vignetting.aspect)).mean())

    def falloff(self, shape: tuple[int, int]) -> Floats:
        """V for a frame of (height, width): (y, x), or (y, x, channel) with colour shading."""
        return np.exp2(-corrected_stops(self, Grid.of_pixels(shape)))

    def to_xarray(self, shape: tuple[int, int]) -> "Dataset":
        """The flat field and the dark field, for frames of (height, width).

        Corrected light is `(stored - dark_field) / flat_field`, if the transfer is linear.

        Args:
            shape: The frame's height and width, in pixels.

        Returns:
            `flat_field`, which is `falloff(shape)` as normalised, and `dark_field` in levels.

        >>> profile = Profile(method="auto", transfer="linear", black_level=100)
        >>> float(profile.to_xarray((2, 3)).dark_field.mean())
        100.0
        """
        from vigpipe.api.profiles import fields_of

        return fields_of(self, shape)

    def save(self, path: "str | PathLike[str]") -> None:
        """Write one JSON file, which `load_profile` reads and `run` takes as `profiles`.

        Args:
            path: A path or a URL, such as `lens.json`. A file that is there is replaced.
        """
        from vigpipe.api.profiles import save_profile

        save_profile(self, path)

    def plot(self, ax: "Axes | None" = None, *, kind: Literal["curve", "map"] = "curve") -> "Axes":
        """Draw the loss in stops, as in `profile.plot(kind="map")`.

        Args:
            ax: The Matplotlib axes to draw on. By default, those of a new figure.
            kind: `curve` is the loss against radius with its 95% interval, and `map` the loss over
                the frame.
        """
        from vigpipe.api.plotting import plot_profile

        return plot_profile(self, ax, kind)

    def _repr_html_(self) -> str:
        from vigpipe.api.plotting import profile_html

        return profile_html(self)

    def __eq__(self, other: object) -> bool:
        return _same(self, other) if isinstance(other, Profile) else NotImplemented

    def __hash__(self) -> int:
        return hash((self.model, self.strength, self.black_level, self.vignetting.corner_stops))

    def __repr__(self) -> str:
        low, high = self.corner_interval
        interval = f" (95%: {low:.2f} to {high:.2f})" if np.isfinite(low) else ""
        images = f"{self.image_count} image{'s' * (self.image_count != 1)}"
        source = f"{self.method} on {images}" if self.origin == "estimated" else self.origin
        return (
            f"<Profile: {self.corner_stops:.2f} stops in the corners{interval}; {self.model}, "
            f"from {source}, {self.transfer}{'; ' * bool(self.reason)}{self.reason}>"
        )


def with_vignetting(profile: Profile, **parts: Any) -> Profile:
    return replace(profile, vignetting=replace(profile.vignetting, **parts))


def with_strength(profile: Profile, share: float) -> Profile:
    """Correcting this share of its loss, in place of any share that an earlier config set."""
    if share == 1 or not profile.strength:
        return profile
    own = [each for each in profile.reason.split("; ") if not each.startswith("`strength`")]
    return replace(
        profile,
        strength=min(profile.strength / profile.set_strength, 1) * share,
        set_strength=share,
        reason="; ".join(filter(None, (*own, f"`strength` is set to {share:g}"))),
    )


def corrected_stops(profile: Profile, grid: Grid) -> Floats:
    """The loss to correct. It is never negative, so blown highlights stay blown and neutral."""
    return np.maximum(profile.vignetting.stops(grid), 0) * profile.strength


def sensor_stops(profile: Profile, grid: Grid) -> Floats:
    """The loss to correct as the sensor saw it, before any tone curve raised its contrast."""
    return corrected_stops(profile, grid) / profile.vignetting.contrast


def corrected_curve(profile: Profile) -> Floats:
    """As `Vignetting.curve`, for the loss to correct."""
    return _along_diagonals(corrected_stops(profile, _diagonals(profile.vignetting.aspect)))


def stops_apart(one: Profile, other: Profile) -> float:
    """The most that two corrections differ by, anywhere in the frame."""
    if bool(one.strength) != bool(other.strength) or one.white_level != other.white_level:
        return np.inf
    if one.normalise != other.normalise:
        return np.inf
    ours, theirs = one.vignetting, other.vignetting
    same_dark = ours.dark is theirs.dark or np.array_equal(ours.dark, theirs.dark)  # type: ignore[arg-type]
    if not (same_dark and are_alike(ours.overlay, theirs.overlay)):
        return np.inf
    places = np.linspace(-1, 1, 512 if "flat" in (one.model, other.model) else 33)
    grid = Grid(places, places, one.vignetting.aspect)
    first, second = (with_channels(corrected_stops(each, grid)) for each in (one, other))
    # A dark level matters most in the dimmest parts, taken to be at least twice as bright.
    dark, other_dark = added_light(one, grid), added_light(other, grid)
    dimmest = max(np.max(abs(dark) + abs(other_dark)), ours.dim_light, theirs.dim_light, 1e-30)
    dark_stops = np.max(np.abs(dark - other_dark)) / dimmest
    tone_stops = _tones_apart(ours.tone, theirs.tone, float(first.max()))
    return float(np.abs(first - second).max() + dark_stops * first.max() + tone_stops)


def _same(one: Any, other: Any) -> bool:
    """Whether two values hold the same, through dataclasses and arrays, with NaN equal to NaN."""
    if one is other:
        return True
    if is_dataclass(one):
        return type(one) is type(other) and all(
            _same(getattr(one, each.name), getattr(other, each.name)) for each in fields(one)
        )
    if one is None or other is None or isinstance(one, str):
        return type(one) is type(other) and one == other
    return np.array_equal(one, other, equal_nan=True)


def _tones_apart(one: ToneCurve | None, other: ToneCurve | None, gain_stops: float) -> float:
    """The most that one gain shows differently through two curves, from deep shadow to white."""
    shown = np.geomspace(2**-7, 1, 50)
    first, second = (
        np.minimum(curve.apply(curve.undo(shown) * 2**gain_stops), 1)
        for curve in (one or ToneCurve(), other or ToneCurve())
    )
    return float(np.abs(np.log2(first / second)).max())


def added_light(profile: Profile, grid: Grid) -> Floats:
    stray = profile.vignetting.stray
    return profile.black_level + (stray.values(grid) if stray else np.zeros(1))


def _diagonals(aspect: float) -> Grid:
    along = np.r_[-CURVE_RADII, CURVE_RADII]
    return Grid(along, along, aspect)


def _along_diagonals(stops: Floats) -> Floats:
    count = len(CURVE_RADII)
    return np.einsum("aibic->iabc", stops.reshape(2, count, 2, count, -1)).mean(axis=(1, 2, 3))
