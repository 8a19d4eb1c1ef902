"""Which images share one fall-off, and which settings each one has."""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import lru_cache
from math import isfinite
from operator import attrgetter
from typing import Any

from vigpipe import __version__
from vigpipe.config import Config, Settings
from vigpipe.config.scope import matches
from vigpipe.exchange.lens import spelling
from vigpipe.grouping.names import band_name, band_names, exposure_in, folder_names, holds
from vigpipe.io import meaning
from vigpipe.io.files import formats
from vigpipe.io.frames import Frame, Tags
from vigpipe.io.naming import Naming, read_name, shared_folder
from vigpipe.io.table import Table
from vigpipe.optics.transfer import Encoding, usual_transfer
from vigpipe.state.groups import Capture, GroupKey
from vigpipe.state.lenses import brand_of, camera_name, lens_name, with_aliases
from vigpipe.state.records import Record
from vigpipe.state.workspace import digest
from vigpipe.text import number

USUAL_ASPECTS = (1, 5 / 4, 4 / 3, 3 / 2, 16 / 9, 2)
NEAR_ASPECT = 0.008
"""Rounding in a resize, or a sensor's margin, moves an aspect by less than this share."""
FOCUS_RANGES = {
    0.5: "life-size focus",
    0.15: "macro focus",
    0.05: "close focus",
    0.02: "near focus",
}
"""By least magnification. A lens extends by that share of its focal length, which narrows its
field and so its fall-off. Under a fiftieth, the change is a few hundredths of a stop."""


@dataclass(frozen=True, slots=True)
class Image:
    """A frame, with what its name and the user's table and pattern say of it filled in."""

    path: str
    """Its name in the catalogue."""
    index: int
    frame: Frame
    tags: Tags
    settings: Config
    """With its overrides in force, and its own band's `black_level`."""
    overrides: tuple[int, ...]
    """Their places in the config."""
    key: GroupKey | None = None
    """None if it is in no group, and is kept as it is."""
    capture: Capture | None = None
    """None if there are no dark frames."""
    keep_because: str = ""
    is_skipped: bool = False

    @property
    def naming(self) -> Naming:
        return _naming(self.path, self.frame)

    @property
    def encoding(self) -> Encoding:
        return encoding_of(self.frame, self.settings)

    @property
    def knows_black(self) -> bool:
        return self.frame.black_level is not None or self.settings.black_level is not None


@dataclass(frozen=True)
class Grouper:
    config: Config
    table: Table | None = None
    flat_names: frozenset[str] = frozenset()
    dark_names: frozenset[str] | None = None
    """The folders that calibration frames are named for. None if there are no dark frames."""
    _settings: dict[object, Config] = field(default_factory=dict)

    @property
    def digest(self) -> str:
        names = [sorted(self.flat_names), self.dark_names is not None and sorted(self.dark_names)]
        return digest(__version__, self.config.settings, self.table and self.table.digest, names)

    def images(self, record: Record) -> Iterator[Image]:
        last: Image | None = None
        by_path = tuple(
            at
            for at, each in enumerate(self.config.overrides)
            if each.match is None or matches(each.match, record.entry.path)
        )
        for index, frame in enumerate(record.frames):
            path = frame.name or record.entry.path
            if last and self._goes_with(last, frame):
                yield Image(path, index, frame, *_all_but_the_frame(last))
            else:
                yield (last := self._image(path, index, frame, by_path))

    def identify(self, path: str, frame: Frame) -> tuple[Tags, GroupKey]:
        """For a calibration frame, which is taken for light whatever it is called."""
        told = _from_pattern(self.config.grouping.pattern, path)
        told.pop("group", None)
        tags = _tags(path, frame, told)
        return tags, _key(path, 0, frame, tags, "", self.config)

    def _image(self, path: str, index: int, frame: Frame, by_path: tuple[int, ...]) -> Image:
        """The overrides by path alone come first, as they can change how its tags are read."""
        overrides = self.config.overrides
        settings = self._under(tuple(at for at in by_path if not overrides[at].where))
        told = _from_pattern(settings.grouping.pattern, path) | self._from_table(path)
        label = str(told.pop("group", ""))
        tags = _tags(path, frame, told)
        key = _key(path, index, frame, tags, label, settings)
        own = tuple(
            at
            for at in by_path
            if not (where := overrides[at].where)
            or holds(where, path, tags, key, self.config.aliases)
        )
        image = Image(path, index, frame, tags, self._under(own, key.band, path), own)
        skips = [overrides[at] for at in own if overrides[at].skip is not None]
        if skips and skips[-1].skip:
            reason = f"it is skipped by the override for {skips[-1].name}"
            return replace(image, keep_because=reason, is_skipped=True)
        if reason := frame.keep_because or _why_keep(path, frame, tags, "band" in told):
            return replace(image, keep_because=reason)
        if own:
            key = _key(path, index, frame, tags, label, image.settings)
            key = key._replace(override=self.config.label_of(overrides[at] for at in own))
        if self.flat_names:
            key = key._replace(flats=_named_in(path, self.flat_names))
        return replace(image, key=key, capture=self._capture(path, frame, tags))

    def _under(self, overrides: tuple[int, ...], band: str = "", path: str = "") -> Config:
        if overrides not in self._settings:
            in_force = (self.config.overrides[at] for at in overrides)
            self._settings[overrides] = self.config.overridden(in_force)
        settings = self._settings[overrides]
        if not isinstance(by_band := settings.black_level, dict):
            return settings
        names = band_names(band, path)
        level = next((v for name, v in by_band.items() if band_name(name) in names), None)
        if (overrides, level) not in self._settings:
            self._settings[overrides, level] = settings.model_copy(update={"black_level": level})
        return self._settings[overrides, level]

    def _capture(self, path: str, frame: Frame, tags: Tags) -> Capture | None:
        if self.dark_names is None:
            return None
        seconds = float(f"{tags.exposure or exposure_in(path):.3g}")
        height, width = frame.shape[:2]
        return Capture(height, width, seconds, tags.iso, _named_in(path, self.dark_names))

    def _goes_with(self, last: Image, frame: Frame) -> bool:
        """Whether two frames of a stack differ only in a name that says nothing."""
        grouping = last.settings.grouping
        if self.table or grouping.pattern or grouping.by == "image" or not grouping.pool_untagged:
            return False
        is_a_file = formats.is_image_name(last.path) or formats.is_image_name(frame.name)
        return bool(frame.stack and not is_a_file) and _unnamed(frame) == _unnamed(last.frame)

    def _from_table(self, path: str) -> dict[str, Any]:
        rows = map(self.table.lookup, names_in_table(path)) if self.table else ()
        return next(filter(None, rows), {})


def encoding_of(frame: Frame, settings: Settings) -> Encoding:
    """The config's word comes before the file's."""
    transfer, black = settings.transfer, settings.black_level
    if transfer == "auto":
        transfer = frame.transfer or usual_transfer(frame.dtype, frame.colours)
    black = black if isinstance(black, float) else frame.black_level
    white = settings.white_level or frame.white_level
    return Encoding(transfer, black or 0.0, white, frame.alpha, frame.no_data)


def _key(
    path: str, index: int, frame: Frame, tags: Tags, label: str, settings: Settings
) -> GroupKey:
    grouping, (height, width) = settings.grouping, frame.shape[:2]
    untagged = not (tags.camera or tags.lens or tags.focal_length)
    if grouping.by == "image" or (
        untagged and not label and not grouping.pool_untagged and grouping.by == "tags"
    ):
        label = f"{path}, plane {index}" if index and not frame.name else path
    elif not label and grouping.by == "folder":
        label = frame.stack or posixpath.dirname(path) or "."
    elif not label and untagged:
        is_scientific = tags.microscope or frame.colours == 1
        folder = shared_folder(path) if is_scientific else posixpath.dirname(path)
        label = frame.stack or folder or "."
    camera = camera_name(tags.make, tags.camera)
    key = GroupKey(
        camera,
        tags.serial,
        _lens(tags.lens or tags.objective, camera),
        round(tags.focal_length, 2),
        round(tags.focal_length_35mm, 1),
        round(tags.aperture, 1),
        tags.band,
        aspect_of(height, width),
        tags.crop,
        tags.raw,
        tags.lens_correction,
        encoding_of(frame, settings).transfer,
        frame.dtype,
        frame.colours,
        tags.factory,
        label,
        f"{width}x{height}" if untagged else "",
        _focus(tags),
        readout=_readout(tags, frame, untagged),
    )
    return with_aliases(key, settings.aliases) if settings.aliases else key


def _from_pattern(pattern: str | None, path: str) -> dict[str, Any]:
    match = re.search(pattern, path) if pattern else None
    if not match:
        return {}
    if not match.re.groupindex:
        return {"group": "/".join(filter(None, match.groups())) or match[0]}
    told: dict[str, Any] = {name: text for name, text in match.groupdict().items() if text}
    return told | {
        name: _number(told[name]) for name in ("focal_length", "aperture") if name in told
    }


def _named_in(path: str, names: frozenset[str]) -> str:
    return "/".join(sorted(names & folder_names(path))) if names else ""


def _readout(tags: Tags, frame: Frame, has_size: bool) -> str:
    """A region has a fall-off of its own, and is no resized copy of a larger one."""
    words = [
        f"binned {tags.binning:g} × {tags.binning:g}" * (tags.binning > 1),
        f"{frame.shape[1]}x{frame.shape[0]}" * (bool(tags.region) and not has_size),
        f"from {tags.region.replace(' ', ', ')}" * (tags.region not in ("", "0 0")),
    ]
    return " ".join(filter(None, words))


def names_in_table(path: str) -> tuple[str, ...]:
    """A Zarr frame may be named by its index alone, and an ingested page by its file."""
    folder, name = posixpath.split(path)
    return (path, name, folder) if name.isdigit() else (path,)


def aspect_of(height: int, width: int) -> float:
    """Width over height, the same for a frame and its resized copies.

    >>> aspect_of(4016, 6016), aspect_of(667, 1000), aspect_of(520, 696)
    (1.5, 1.5, 1.3333)
    """
    long = max(height, width) / min(height, width)
    usual = min(USUAL_ASPECTS, key=lambda each: abs(long / each - 1))
    long = usual if abs(long / usual - 1) < NEAR_ASPECT else round(long, 2)
    return round(long if width >= height else 1 / long, 4)


def _naming(path: str, frame: Frame) -> Naming:
    """A Zarr frame's path ends in a number, and a colour photo's name tells of its subject."""
    if not formats.is_image_name(path) or (frame.colours > 1 and frame.tags.focal_length):
        return Naming()
    return read_name(path, grey=frame.colours == 1)


def _tags(path: str, frame: Frame, told: dict[str, Any]) -> Tags:
    """The user's word comes first, then the file's tags, then its name."""
    tags, naming = frame.tags, _naming(path, frame)
    # A monochrome camera's `DJI_0001.JPG` or `poppy_red.jpg` is a photo, and no band.
    if tags.focal_length and frame.transfer not in ("", "linear"):
        naming = Naming()
    if naming.channel and not tags.band:
        told = {"band": naming.channel} | told
    if naming.microscope:
        told = {"microscope": True} | told
    return replace(tags, **told) if told else tags


def _why_keep(path: str, frame: Frame, tags: Tags, band_is_given: bool) -> str:
    """Naming a file's band is how a user says that its path misleads."""
    if tags.corrected:
        return "vigpipe has already corrected it"
    if tags.panorama:
        return "a panorama has no single fall-off"
    reason = meaning.why_not_light_by_tags(tags, frame)
    if reason or band_is_given or not formats.is_image_name(path):
        return reason
    if _ORTHOMOSAIC.search(path) and not tags.focal_length:
        return "an orthomosaic has no single fall-off, going by its file's name"
    return meaning.why_not_light_by_path(path, frame)


def _focus(tags: Tags) -> str:
    """By a thin lens's magnification, f / (distance − f)."""
    focal_m = tags.focal_length / 1000
    if not 0 < focal_m < tags.focus_distance:
        return ""
    magnification = focal_m / (tags.focus_distance - focal_m)
    return next((name for least, name in FOCUS_RANGES.items() if magnification >= least), "")


def _number(text: str) -> float:
    try:
        value = number(text.replace("_", "."))
    except ValueError:
        return 0.0
    return value if isfinite(value) and value > 0 else 0.0


_ORTHOMOSAIC = re.compile(r"(ortho(photo|mosaic)|transparent_mosaic)[^/]*\.tiff?$", re.IGNORECASE)
_unnamed = attrgetter(*(each.name for each in fields(Frame) if each.name != "name"))
_all_but_the_frame = attrgetter(*(each.name for each in fields(Image)[3:]))


@lru_cache(maxsize=1024)
def _lens(written: str, camera: str) -> str:
    """Without the camera's maker's name, which some of its bodies and some editors add."""
    name = lens_name(spelling(written), camera)
    return name.model if name.model and name.maker == brand_of(camera) else spelling(written)
