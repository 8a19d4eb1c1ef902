"""What a source of profiles is asked about a group, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, TypeAlias

from vigpipe.config import Settings
from vigpipe.optics.arrays import Floats
from vigpipe.optics.falloff import Shading
from vigpipe.optics.profile import Profile, Vignetting
from vigpipe.state.groups import ImageGroup

if TYPE_CHECKING:
    from vigpipe.calibration.frames import Frames
    from vigpipe.calibration.selection import FrameQuery
    from vigpipe.inference.sample import Sample

Found: TypeAlias = tuple[Profile, list[str]]
"""With warnings for the user."""


@dataclass(frozen=True)
class Request:
    """A group, as its headers describe it."""

    group: ImageGroup
    settings: Settings
    target: "FrameQuery"
    darks: "Frames | None"
    stated_black: float | None
    """By the config or the tags, and not by a dark frame."""


class Images(Protocol):
    """A group's pixels, once its sample has been measured."""

    def load(self) -> "Sample": ...

    def light(self) -> Floats | None:
        """One image in full, as (y, x, channel) light above its known black level."""


@dataclass(frozen=True)
class Match:
    """A source has a profile for the group."""

    origin: str
    profile: Callable[[Images], Found] | None = None
    """None for the estimate. Raises `NoEstimateError` if the pixels show that it does not fit."""
    needs_tone: bool = False
    """Whether it is in sensor light, and so acts through the images' tone curve."""
    sample: int = 0
    """How many images it needs measured for another purpose."""
    darks: "Frames | None" = None
    """Dark frames that come with it."""
    inputs: object = None
    """If its profile is slow to make and worth keeping, JSON values for the files behind it."""


class ProfileSource(Protocol):
    @property
    def version(self) -> object:
        """JSON values that change whenever its profiles do."""

    def match(self, request: Request) -> Match:
        """Raises `NoEstimateError`, with the cause, if it has no profile that fits."""


def given_profile(
    group: ImageGroup, shading: Shading, origin: str, *, in_sensor_light: bool = False
) -> Profile:
    encoding = group.encoding
    return Profile(
        method="given",
        transfer=encoding.transfer,
        black_level=encoding.black_level,
        white_level=encoding.white_level,
        origin=origin,
        vignetting=Vignetting(shading, group.key.aspect, in_sensor_light=in_sensor_light),
    )
