"""Open what a config names as `profiles` and `darks`, and give each group its share of them."""

import hashlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from vigpipe.calibration.catalogues import Catalogue, Saved
from vigpipe.calibration.flats import Flats
from vigpipe.calibration.frames import Frames, is_frame, list_files
from vigpipe.calibration.makers import Lensfun
from vigpipe.calibration.matches import Match, ProfileSource, Request
from vigpipe.calibration.selection import FrameQuery, Selection, select
from vigpipe.config import Config, Settings
from vigpipe.config.in_memory import InMemory
from vigpipe.errors import NoEstimateError, VigpipeError
from vigpipe.io.opening import file_name, read_file
from vigpipe.state.catalogue import find_catalogue
from vigpipe.state.groups import Capture, GroupKey, ImageGroup
from vigpipe.state.profiles import parse_profile
from vigpipe.storage import open_store
from vigpipe.storage.base import OWN_FOLDER


@dataclass(frozen=True)
class Choice:
    """Where a group's profile and its dark frames come from, as far as headers tell."""

    match: Match | None
    """None if no source has a profile for it."""
    misses: tuple[str, ...] = ()
    """Why each source before that one has none."""
    darks: Mapping[Capture, Selection | str] = field(default_factory=dict)
    """For each way in which its images were taken, the dark frames or why none fits."""

    @property
    def is_estimate(self) -> bool:
        return bool(self.match and not self.match.profile)

    @property
    def refusal(self) -> str:
        if self.match:
            return ""
        lead = "no given profile fits" if len(self.misses) > 1 else "the given profile does not fit"
        return f"{lead}: {'; '.join(self.misses)}"


@dataclass(frozen=True)
class Sources:
    profiles: Mapping[str, ProfileSource]
    darks: Mapping[str, Frames]
    """Both by their names in the config."""

    @classmethod
    def open(cls, config: Config) -> "Sources":
        """Raises `VigpipeError` for any that cannot be used at all, before anything is written."""
        variants = config.variants()
        profiles = dict.fromkeys(source for each in variants for source in each.sources)
        darks = dict.fromkeys(each.darks for each in variants if each.darks)
        return cls(
            {source: _open(source, config) for source in profiles},
            {location: Frames.open("dark frame", location, config) for location in darks},
        )

    @property
    def version(self) -> list[object]:
        darks = [each.version for each in self.darks.values()]
        return [each.version for each in self.profiles.values()] + darks

    @property
    def flat_names(self) -> frozenset[str]:
        """The folders and files of images that some flat fields may be named for."""
        return frozenset().union(*(each.frames.names for each in self._flats))

    @property
    def dark_names(self) -> frozenset[str] | None:
        """The same for dark frames. None if there are none."""
        darks = [*self.darks.values(), *(each.darks for each in self._flats if each.darks)]
        return frozenset().union(*(each.names for each in darks)) if darks else None

    @property
    def _flats(self) -> list[Flats]:
        return [each for each in self.profiles.values() if isinstance(each, Flats)]

    def choose(self, groups: Mapping[ImageGroup, Settings]) -> dict[GroupKey, Choice]:
        for_flats = _folders(group.key.flats for group in groups)
        for_darks = _folders(each.folders for group in groups for each in group.captures)
        choices = {}
        for group, settings in groups.items():
            folders = _folders([group.key.flats])
            target = FrameQuery(
                group.path, group.tags, group.key, group.shape, group.channel, folders, for_flats
            )
            darks = self.darks.get(settings.darks or "")
            black = group.encoding.black_level if group.black_level_known else None
            match, misses = self._first(Request(group, settings, target, darks, black))
            darks, chosen = darks or (match.darks if match else None), {}
            if match and darks:
                chosen = {e: _dark(darks, target, e, for_darks) for e in group.captures}
            choices[group.key] = Choice(match, misses, chosen)
        return choices

    def _first(self, request: Request) -> tuple[Match | None, tuple[str, ...]]:
        misses: list[str] = []
        names = request.settings.sources
        for name in names:
            try:
                return self.profiles[name].match(request), tuple(misses)
            except NoEstimateError as refusal:
                misses.append(f"{file_name(name)}: " * (len(names) > 1) + str(refusal))
        return None if names else EstimateSource().match(request), tuple(misses)


class EstimateSource:
    """The word `estimate`, which is also what a run does with no `profiles`."""

    version = None

    def match(self, request: Request) -> Match:
        has_factory = request.group.key.factory and request.settings.factory
        return Match("factory" if has_factory else "estimated")


def _open(source: str, config: Config) -> ProfileSource:
    if isinstance(source, InMemory):
        return Saved("given in Python", source.by_band, source)
    place, name = open_store(source), file_name(source)
    if not place.is_file():
        if found := find_catalogue(place):
            return Catalogue(name, place, hashlib.sha256(found.root).hexdigest(), config.aliases)
        if not place.exists():
            if source in ("estimate", "lensfun"):
                return EstimateSource() if source == "estimate" else Lensfun.installed()
            raise VigpipeError(
                f"profiles: {place.location} does not exist, and is not `lensfun` or `estimate`"
            )
        if place.child(OWN_FOLDER).exists() or name.endswith(".zarr"):
            raise VigpipeError(f"profiles: {place.location} holds no complete catalogue")
    folder, entries = list_files(source, config)
    if any(map(is_frame, entries)):
        return Flats.open(source, config)
    if not folder.only:
        paths = [each.path for each in entries if re.fullmatch(r"(?i)[^./][^/]*\.xml", each.path)]
        if not paths:
            raise VigpipeError(
                f"profiles: {place.location} holds no catalogue, flat fields or lensfun XML"
            )
        files = {place.child(path).location: place.read(path) for path in paths}
    elif name.lower().endswith((".npz", ".mat")):
        raise VigpipeError(f"{place.location}: save this flat field as a TIFF or a .npy file")
    else:
        files = {place.location: read_file(source)}
        data = files[place.location]
        if name.lower().endswith(".json") or data.lstrip().startswith(b"{"):
            profile, version = parse_profile(data, place.location), hashlib.sha256(data).hexdigest()
            return Saved(f"saved profile: {name}", {"": profile}, version)
    database = Lensfun(f"lensfun: {name}", files)
    _ = database.database  # to refuse a damaged file now
    return database


def _dark(
    darks: Frames, group: FrameQuery, capture: Capture, others: frozenset[str]
) -> Selection | str:
    target = replace(
        group,
        tags=replace(group.tags, exposure=capture.exposure, iso=capture.iso),
        shape=(capture.height, capture.width),
        folders=_folders([capture.folders]),
        other_folders=others,
    )
    try:
        return select(darks, target)
    except NoEstimateError as refusal:
        return str(refusal)


def _folders(joined: Iterable[str]) -> frozenset[str]:
    return frozenset(name for each in joined for name in each.split("/") if name)
