"""A group of images that share one fall-off, and the groups of one lens."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from vigpipe.io.frames import Frame, Tags
from vigpipe.optics.transfer import LINEAR, Encoding

SAME_CROP = 1.08
"""Focal lengths are rounded in tags, so one sensor's crop factors differ by up to this."""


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
    """The globs of the config's overrides that give it other settings, one a line."""

    @property
    def is_untagged(self) -> bool:
        return bool(self.size)


class Sampled(NamedTuple):
    rank: str
    """A hash of its name, so that order does not change the sample and a new image barely does."""
    entry: str
    plane: int
    time: str
    statistics: str
    """The name of its stored measurement."""
    path: str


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
    sample: list[Sampled] = field(default_factory=list)
    shapes: Counter[tuple[int, ...]] = field(default_factory=Counter)
    channel: tuple[int, int] = (0, 1)
    """Its place among the bands of its stack or instrument, and their number."""
    dark: str = ""
    """The name of its stored dark frame."""
    refusal: str = ""
    """Why its images must fail, such as a dark frame that does not fit."""
    is_estimated: bool = True
    """False if a given profile says all, so that not even a tone curve is wanted of it."""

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
    def crop_factor(self) -> float:
        tags = self.tags
        return tags.focal_length_35mm / tags.focal_length if tags.focal_length else 0.0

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
            key.focus,
            _kind(key) * key.is_untagged,
            "RAW" * key.raw,
            "corrected in camera" * (key.lens_correction == "on"),
            key.label * (not key.is_untagged),
            *(f"overridden for {glob}" for glob in key.override.splitlines()),
        ]
        return ", ".join(filter(None, words))


def lens_of(key: GroupKey) -> GroupKey:
    """The key without what varies from shot to shot, and from body to body of one model."""
    if key.is_untagged or not (key.focal_length or key.aperture):
        return key
    long = round(max(key.aspect, 1 / key.aspect), 2)  # a frame may have been saved turned
    return key._replace(
        serial="", focal_length=0, focal_length_35mm=0, aperture=0, aspect=long, factory=""
    )


def by_lens(groups: Iterable[ImageGroup]) -> Iterator[list[ImageGroup]]:
    """The groups that may borrow from one another. A crop mode counts as another lens."""
    lenses = defaultdict(list)
    for group in groups:
        lenses[lens_of(group.key)].append(group)
    for lens in lenses.values():
        alike: list[ImageGroup] = []
        for group in sorted(lens, key=lambda each: each.crop_factor):
            if alike and group.crop_factor > SAME_CROP * alike[-1].crop_factor:
                yield alike
                alike = []
            alike.append(group)
        yield alike


def _kind(key: GroupKey) -> str:
    """What tells apart untagged groups of one size in one folder."""
    return (
        f"{key.dtype} {'grey' if key.colours == 1 else 'colour'} {key.transfer.partition(':')[0]}"
    )
