"""A group of images that share one fall-off."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from vigpipe.io.frames import Frame, Tags
from vigpipe.optics.transfer import LINEAR, Encoding

MOST_DARKS_NAMED = 6


class GroupKey(NamedTuple):
    """Images pool if all of this is equal. Names are in `spelling`'s form."""

    camera: str
    serial: str
    lens: str
    focal_length: float
    focal_length_35mm: float
    aperture: float
    band: str
    aspect: float
    crop: str
    raw: bool
    lens_correction: str
    transfer: str
    dtype: str
    colours: int
    factory: str
    label: str
    """The user's name for the group or, with no camera tags, the folder or stack."""
    size: str
    """Only with no camera tags, since nothing then tells a resized frame from a cropped one."""
    focus: str = ""
    """How close it was focused, such as `close focus`. Empty for far or unknown."""
    override: str = ""
    """The names of the config's overrides that give it other settings, one a line."""
    readout: str = ""
    """Its binning and its place on the sensor, such as `binned 2 × 2`. Empty for the usual."""
    flats: str = ""
    """The names of its folders that flat fields are named for, joined by `/`."""
    crop_factor: float = 0.0
    """From the focal-plane tags. It is set only in `ImageGroup.stored_key`, and splits no group."""

    @property
    def is_untagged(self) -> bool:
        return bool(self.size)


class Capture(NamedTuple):
    """What a dark frame must match, of all that may differ between the images of one group."""

    height: int
    width: int
    exposure: float
    iso: float
    folders: str
    """The names of its folders that dark frames are named for, joined by `/`."""


class DarkFrame(NamedTuple):
    name: str = ""
    """Of its stored pixels."""
    level: float = 0.0
    origin: str = ""
    refusal: str = ""
    """Why none fits, so that its images must fail."""


class Sampled(NamedTuple):
    rank: str
    """A hash of its name, so that order does not change the sample and a new image barely does."""
    entry: str
    plane: int
    time: str
    statistics: str
    """The name of its stored measurement."""
    path: str
    capture: Capture | None = None


@dataclass(eq=False)
class ImageGroup:
    key: GroupKey
    tags: Tags
    """As its first image spells them."""
    frame: Frame
    """Its first image's."""
    encoding: Encoding
    black_level_known: bool
    number: int = 0
    path: str = ""
    """Its first image's."""
    sample: list[Sampled] = field(default_factory=list)
    shapes: Counter[tuple[int, ...]] = field(default_factory=Counter)
    channel: tuple[int, int] = (0, 1)
    """Its place among the bands of its stack or instrument, and their number."""
    captures: Counter[Capture] = field(default_factory=Counter)
    darks: dict[Capture, DarkFrame] = field(default_factory=dict)
    is_estimated: bool = True
    """False if a given profile says all, so that no tone curve or offset is wanted of it."""

    @property
    def is_picture(self) -> bool:
        """Whether it may have a tone curve."""
        return self.encoding.curve != LINEAR and not self.key.raw

    @property
    def count(self) -> int:
        return self.shapes.total()

    @property
    def shape(self) -> tuple[int, int]:
        """The commonest (height, width)."""
        height, width = max(self.shapes, key=lambda shape: (self.shapes[shape], shape))
        return height, width

    @property
    def usual_dark(self) -> DarkFrame | None:
        """The one that most of its images get. A refusal only if all are refused."""
        counts = Counter[DarkFrame]()
        for capture, dark in self.darks.items():
            counts[dark] += self.captures[capture]
        return max(counts, key=lambda dark: (not dark.refusal, counts[dark], dark), default=None)

    @property
    def dark_origins(self) -> str:
        """Plain choices come before blends, which an automatic exposure may make many of."""
        origins = sorted(
            {dark.origin for dark in self.darks.values()} - {""}, key=lambda e: (len(e), e)
        )
        more = [f"{len(origins) - MOST_DARKS_NAMED} more"] * (len(origins) > MOST_DARKS_NAMED)
        return "; ".join(origins[:MOST_DARKS_NAMED] + more)

    @property
    def stored_key(self) -> GroupKey:
        """With all that tells its lens in `state.lenses`, as the catalogue keeps it."""
        return self.key._replace(crop_factor=self.tags.crop_factor)

    @property
    def where(self) -> dict[str, str | float]:
        """The tags by which an override picks it out."""
        tags, key = self.tags, self.key
        named = {"group": key.label, "camera": tags.camera, "serial": key.serial and tags.serial}
        named["lens"] = tags.lens or tags.objective
        setting = {"focal_length": key.focal_length, "aperture": key.aperture}
        return {k: v for k, v in {**named, **setting, "band": key.band}.items() if v}  # type: ignore[misc]

    @property
    def lens_title(self) -> str:
        tags, key = self.tags, self.key
        maker = "" if tags.camera.lower().startswith(tags.make.lower()[:4]) else tags.make
        words = [f"{maker} {tags.camera}".strip(), tags.lens, key.band]
        if key.is_untagged:
            words = [f"{key.size} in {key.label}" if key.label != "." else key.size]
            words += [tags.objective, "" if key.band in key.label.split("/") else key.band]
        return ", ".join(filter(None, words)) or "unknown lens"

    @property
    def title(self) -> str:
        key = self.key
        words = [
            self.lens_title,
            f"{key.focal_length:g} mm" * bool(key.focal_length),
            f"f/{key.aperture:g}" * bool(key.aperture),
            key.crop,
            key.readout,
            key.focus,
            _kind(key) * key.is_untagged,
            "RAW" * key.raw,
            "corrected in camera" * (key.lens_correction == "on"),
            key.label * (not key.is_untagged),
            f"in {key.flats}" * (key.flats not in key.label),
            *(f"overridden for {name}" for name in key.override.splitlines()),
        ]
        return ", ".join(filter(None, words))


def _kind(key: GroupKey) -> str:
    """What tells apart untagged groups of one size in one folder."""
    return (
        f"{key.dtype} {'grey' if key.colours == 1 else 'colour'} {key.transfer.partition(':')[0]}"
    )
