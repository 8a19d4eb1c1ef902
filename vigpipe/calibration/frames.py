"""Flat fields and dark frames as people keep them: in one file or a folder, and named by habit."""

import io
import posixpath
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np

from vigpipe.config import Config
from vigpipe.errors import ImageError, VigpipeError
from vigpipe.grouping.images import Grouper
from vigpipe.grouping.names import band_name, exposure_in, folded
from vigpipe.io.files.folder import FolderSource
from vigpipe.io.files.skipping import CALIBRATION_FILE
from vigpipe.io.frames import Frame, Tags
from vigpipe.io.naming import shared_folder
from vigpipe.io.opening import file_name
from vigpipe.io.protocols import Entry, Item
from vigpipe.optics.arrays import Pixels
from vigpipe.state.groups import GroupKey
from vigpipe.storage import open_store

T = TypeVar("T")
Kind: TypeAlias = Literal["flat field", "dark frame"]

MOST_KEPT = 4
"""Combined frames are large, so only the latest are kept for the groups that share them."""
MOST_CHANNELS = 4
"""An array with a longer last axis has its planes along the first."""
_FLAT = re.compile(r"(?<![a-z])(master)?(flat|illum|ffp|shading|(?-i:SC_))", re.IGNORECASE)
_DARK = re.compile(r"(?<![a-z])(master)?(dark|bias|dfp|(?-i:DC_))", re.IGNORECASE)
NO_TIME = 1e-6
"""In seconds, as an exposure of zero means unknown."""
_BIAS = re.compile(r"(?<![a-z])(master)?bias(?![a-z])", re.IGNORECASE)
_FOR_FLATS = re.compile(r"(flats?[\W_]?darks?|darks?[\W_]?flats?|bias)(?![a-z])", re.IGNORECASE)
_KIND_WORD = re.compile(
    r"[\W_]*(?<![a-z])(?:master)?(?:flat|dark|bias|illum(?=.))(?:s|field)?[\W_]*"
)
_PAIRED = re.compile(
    r"(?:(.*)[-_/])?(?:(ffp|dfp)(?:\.ome)?\.tiff?|(illum|dark)\.npy)", re.IGNORECASE
)
"""BaSiC names its two fields so, and so does our export for CellProfiler."""
_CELLPROFILER_BAND = re.compile(r"Illum_?(?!ination)([^/]+)\.npy$")


@dataclass(frozen=True, eq=False)
class Shot:
    """One plane of a calibration file."""

    item: Item
    index: int
    tags: Tags
    key: GroupKey
    title: str
    """Its file, for messages."""
    names: frozenset[str] = frozenset()
    """Of its folders and its file, where they differ from other frames': see `folder_names`."""

    @property
    def path(self) -> str:
        return self.item.entry.path

    @property
    def frame(self) -> Frame:
        return self.item.frames[self.index]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.frame.shape[:2]

    @property
    def place(self) -> tuple[int, int]:
        """Its channel, and how many its file has. Planes with no names each count as one."""
        frames = self.item.frames
        if self.frame.channel is None:
            return self.index, len(frames)
        return self.frame.channel, len({frame.channel for frame in frames})

    @property
    def is_computed(self) -> bool:
        """Whether BaSiC or CellProfiler made it, to be applied to stored values as it is."""
        return _is_array(self.path) or bool(_PAIRED.fullmatch(self.path))

    @property
    def is_for_flats(self) -> bool:
        return bool(_FOR_FLATS.search(self.path))


@dataclass(frozen=True, eq=False)
class Frames:
    """The calibration frames of one kind in one place."""

    kind: Kind
    name: str
    source: FolderSource
    shots: list[Shot]
    _recent: dict[Hashable, Any] = field(default_factory=dict)

    @classmethod
    def open(cls, kind: Kind, location: str, config: Config) -> "Frames":
        """Reads the headers. Raises `VigpipeError` if any file there cannot be used."""
        source, entries = list_files(location, config)
        entries = [each for each in entries if is_frame(each)]
        # One folder may hold both kinds. A file that was asked for by name is taken as it is.
        own = [each for each in entries if source.only or _kind_of(each.path) in (kind, None)]
        if not own:
            hint = ", only files that are named as the other kind" * bool(entries)
            raise VigpipeError(f"{source.store.location} holds no {kind}{hint}")
        return cls._of(kind, file_name(location), source, own, config)

    def paired_darks(self, config: Config) -> "Frames | None":
        """The dark fields that BaSiC saved beside these flat fields. A blank one says nothing."""
        pairs = filter(None, (_PAIRED.fullmatch(each.path) for each in self.shots))
        paths = {_other_of_pair(found) for found in pairs}
        source = replace(self.source, only="")
        entries = sorted(source.entries_at(sorted(paths)), key=lambda entry: entry.path)
        darks = self._of(
            "dark frame", "" if self.source.only else self.name, source, entries, config
        )
        return darks if any(pixels.any() for _, pixels in darks.read(darks.shots)) else None

    @classmethod
    def _of(
        cls, kind: Kind, name: str, source: FolderSource, entries: list[Entry], config: Config
    ) -> "Frames":
        grouper, shots = Grouper(config), []
        described = source.describe([each for each in entries if not _is_array(each.path)])
        for entry in entries:
            try:
                frames = _array_frames(source, entry) if _is_array(entry.path) else next(described)
            except ImageError as error:
                frames = error
            if isinstance(frames, Exception):
                raise VigpipeError(f"{source.store.child(entry.path).location}: {frames}")
            title = entry.path if source.only else posixpath.join(name, entry.path)
            item = Item(entry, tuple(frames))
            for index, frame in enumerate(frames):
                shots.append(Shot(item, index, *grouper.identify(entry.path, frame), title))
        return cls(kind, name, source, _with_names(_with_bias(_with_named_exposures(shots))))

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(shot.names for shot in self.shots))

    @property
    def version(self) -> object:
        return [(shot.path, shot.item.entry.version) for shot in self.shots if not shot.index]

    def read(self, shots: Sequence[Shot]) -> Iterator[tuple[Shot, Pixels]]:
        for path, of_file in groupby(shots, lambda shot: shot.path):
            planes = list(of_file)
            item, indices = planes[0].item, [each.index for each in planes]
            try:
                if _is_array(path):
                    yield from zip(planes, _load(self.source, item.entry)[indices], strict=True)
                else:
                    frames = self.source.read(item, indices, reduced=False)
                    yield from zip(planes, frames, strict=True)
            except ImageError as error:
                raise self.error(planes[0], error) from None

    def combined(self, function: Callable[..., T], *arguments: Hashable) -> T:
        """`function(self, *arguments)`, which is not worked out again if it was just now."""
        if (key := (function, *arguments)) not in self._recent:
            self._recent[key] = function(self, *arguments)
            if len(self._recent) > MOST_KEPT:
                del self._recent[next(iter(self._recent))]
        found: T = self._recent[key]
        return found

    def error(self, shot: Shot, cause: object) -> VigpipeError:
        return VigpipeError(f"{self.source.store.child(shot.path).location}: {cause}")


def list_files(location: str, config: Config) -> tuple[FolderSource, list[Entry]]:
    """One file, or all in a folder, in order of path."""
    store, max_pixels = open_store(location), round(config.max_megapixels * 1e6)
    if store.is_file():
        source = FolderSource(store.split()[0], max_pixels, only=store.split()[1])
    elif store.exists():
        source = FolderSource(store, max_pixels)
    else:
        raise VigpipeError(f"{store.location} does not exist")
    return source, sorted(source.entries(), key=lambda entry: entry.path)


def is_frame(entry: Entry) -> bool:
    return entry.skip_because in ("", CALIBRATION_FILE) or _is_array(entry.path)


def _is_array(path: str) -> bool:
    return path.lower().endswith(".npy") and not posixpath.basename(path).startswith("._")


def _kind_of(path: str) -> Kind | None:
    """By the innermost name that tells.

    >>> list(map(_kind_of, ["darks/1.tif", "flatdark_1.tif", "flat_darkfield.tif", "a.tif"]))
    ['dark frame', 'dark frame', 'flat field', None]
    """
    for name in reversed(path.split("/")):
        if paired := _PAIRED.fullmatch(name):
            name = paired[2] or paired[3]
        if _FOR_FLATS.search(name) or (_DARK.search(name) and not _FLAT.search(name)):
            return "dark frame"
        if _FLAT.search(name):
            return "flat field"
    return None


def _other_of_pair(found: re.Match[str]) -> str:
    part, word = (2, "dfp") if found[2] else (3, "dark")
    return found.string[: found.start(part)] + word + found.string[found.end(part) :]


def _load(source: FolderSource, entry: Entry) -> Pixels:
    """A `.npy` file as (plane, y, x) or (plane, y, x, channel)."""
    try:
        with source.open(entry) as stream:
            array = np.lib.format.read_array(io.BytesIO(stream.read()), allow_pickle=False)
    except (ValueError, EOFError, MemoryError):
        raise ImageError("it is not a whole NumPy array of numbers") from None
    array = array.squeeze()
    if array.ndim not in (2, 3) or array.dtype.kind not in "uif" or not array.size:
        raise ImageError(f"it holds {array.dtype} of shape {array.shape}, and no image")
    array = array.astype(array.dtype.newbyteorder("="))
    return array if array.ndim == 3 and array.shape[2] > MOST_CHANNELS else array[None]


def _array_frames(source: FolderSource, entry: Entry) -> Sequence[Frame]:
    planes, band = _load(source, entry), _CELLPROFILER_BAND.search(entry.path)
    tags = Tags(band=band[1] if band else "")
    return [Frame(planes.shape[1:], planes.dtype.name, tags=tags)] * len(planes)


def _with_named_exposures(shots: list[Shot]) -> list[Shot]:
    """A path's `30s` may be a time point, so it counts only where it tells frames apart."""
    if len({exposure_in(shot.path) for shot in shots} - {0}) < 2:
        return shots
    return [
        replace(e, tags=replace(e.tags, exposure=e.tags.exposure or exposure_in(e.path)))
        for e in shots
    ]


def _with_bias(shots: list[Shot]) -> list[Shot]:
    """Beside timed darks, a bias frame is one of no time. Alone, it serves every exposure."""
    others = [shot for shot in shots if not _BIAS.search(shot.path)]
    seconds = NO_TIME if any(shot.tags.exposure for shot in others) else 0.0
    return [
        replace(e, tags=replace(e.tags, exposure=seconds)) if _BIAS.search(e.path) else e
        for e in shots
    ]


def _with_names(shots: list[Shot]) -> list[Shot]:
    names = [_names(shot) for shot in shots]
    shared = set.intersection(*names) if names else set()
    return [replace(e, names=frozenset(own - shared)) for e, own in zip(shots, names, strict=True)]


def _names(shot: Shot) -> set[str]:
    """`roll1/1.tif`, `roll1.tif` and `flat_roll1_02.tif` are all named for `roll1`."""
    name = folded(posixpath.basename(shot.path))
    if paired := _PAIRED.fullmatch(name):
        words = {paired[1], f"{paired[1]}.*"} if paired[1] else set()
    else:
        words = set(_KIND_WORD.split(posixpath.splitext(name)[0]))
        words |= {re.sub(r"[-_ ]\d+$", "", word) for word in words}
    names = {word for word in words if not word.isdigit()}
    names |= set(folded(shared_folder(shot.path)).split("/"))
    return {each for each in names if band_name(each) not in ("", band_name(shot.key.band))}
