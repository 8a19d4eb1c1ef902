"""Count each group's images, and choose the sample that its profile is fitted on."""

from bisect import insort
from collections import Counter
from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple

from vigpipe import __version__
from vigpipe.images.frames import Frame, Tags
from vigpipe.optics.transfer import Encoding
from vigpipe.pipeline.grouping import Grouper, GroupKey, Image
from vigpipe.pipeline.job import Job
from vigpipe.state.workspace import digest

SAMPLE_OF_SMALL, SAMPLE_OF_LARGE, LARGE_PIXELS = 160, 48, 2_000_000
"""Past these counts, what scenes have in common limits a fit more than their number does."""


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
            words = [f"{key.size} in {key.label}" if key.label != "." else key.size, key.band]
        return ", ".join(filter(None, words)) or "unknown lens"

    @property
    def title(self) -> str:
        key = self.key
        words = [
            self.lens_title,
            f"{key.focal_length:g} mm" * bool(key.focal_length),
            f"f/{key.aperture:g}" * bool(key.aperture),
            key.crop,
            _kind(key) * key.is_untagged,
            "RAW" * key.raw,
            "corrected in camera" * (key.lens_correction == "on"),
            key.label * (not key.is_untagged),
        ]
        return ", ".join(filter(None, words))


def _kind(key: GroupKey) -> str:
    """What tells apart untagged groups of one size in one folder."""
    return (
        f"{key.dtype} {'grey' if key.colours == 1 else 'colour'} {key.transfer.partition(':')[0]}"
    )


def find_groups(job: Job, grouper: Grouper, most: int | None) -> dict[GroupKey, ImageGroup]:
    """In order of key. A sample has `most` images at most, or by default as their size suggests."""
    groups: dict[GroupKey, ImageGroup] = {}
    for record in job.ledger:
        for image in () if record.removed else grouper.images(record):
            if image.key is None:
                continue
            if image.key not in groups:
                encoding, known = grouper.encoding(image.frame), grouper.knows_black(image.frame)
                groups[image.key] = ImageGroup(image.key, image.tags, image.frame, encoding, known)
            group = groups[image.key]
            group.shapes[image.frame.shape[:2]] += 1
            _offer(
                group,
                image,
                record.entry.path,
                record.entry.version,
                grouper,
                most or SAMPLE_OF_SMALL,
            )
    for number, key in enumerate(sorted(groups)):
        group = groups[key] = groups.pop(key)
        group.number = number
        if not most and prod(group.shape) > LARGE_PIXELS:
            del group.sample[SAMPLE_OF_LARGE:]
    return groups


def _offer(
    group: ImageGroup, image: Image, entry: str, version: str, grouper: Grouper, most: int
) -> None:
    # An ingested file keeps its path, so it ranks as it did in its folder.
    rank = digest(image.path, 0 if image.frame.name else image.index)
    if len(group.sample) < most or rank < group.sample[-1].rank:
        encoding = vars(grouper.encoding(image.frame))
        name = (
            digest(__version__, entry, version, image.index, encoding, grouper.settings.method)
            + ".npz"
        )
        insort(group.sample, Sampled(rank, entry, image.index, image.tags.time, name, image.path))
        del group.sample[most:]
