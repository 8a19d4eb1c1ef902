"""vigpipe's own profiles as a source: an earlier OUT, a library, or profiles that were saved."""

import json
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import isclose
from typing import Any

from vigpipe.calibration.matches import Found, Images, Match, Request
from vigpipe.errors import NoEstimateError
from vigpipe.grouping.names import band_name, band_names
from vigpipe.inference.lens import combine
from vigpipe.optics.arrays import with_channels
from vigpipe.optics.geometry import Grid
from vigpipe.optics.profile import Profile, with_vignetting
from vigpipe.state.catalogue import read_catalogue
from vigpipe.state.catalogued import CataloguedGroup, catalogued_groups
from vigpipe.state.groups import GroupKey, ImageGroup
from vigpipe.state.lenses import lens_name, same_lens, with_aliases
from vigpipe.storage import Store

SAME_ASPECT = 0.01
_MUST_MATCH = {
    "band": "band",
    "aspect": "frame shape (width over height)",
    "size": "frame size",
    "crop": "crop",
    "raw": "RAW flag",
    "lens_correction": "in-camera correction",
    "transfer": "transfer",
}

_Lens = tuple[CataloguedGroup, ...]
_Place = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Catalogue:
    name: str
    place: Store
    version: str
    aliases: Mapping[str, Sequence[str]]
    _wanted: dict[_Lens, set[_Place]] = field(default_factory=lambda: defaultdict(set))
    _predicted: dict[_Lens, dict[_Place, Profile]] = field(default_factory=dict)

    @cached_property
    def groups(self) -> list[CataloguedGroup]:
        """Those with a profile. One whose images could not be used has only a blank."""
        return [
            replace(each, key=with_aliases(each.key, self.aliases))
            for each in catalogued_groups(read_catalogue(self.place))
            if each.profile
            and (each.profile.corner_stops or each.profile.image_count or _has_evidence(each))
        ]

    def match(self, request: Request) -> Match:
        group, key = request.group, request.group.key
        lens, place = self._of_lens(group), (key.focal_length, key.aperture)
        same = [each for each in lens if each.setting == place]
        if not same:
            lens = tuple(each for each in lens if _has_evidence(each))
            _check_predictable([each.key for each in lens], key)
            self._wanted[lens].add(place)
        best = max(
            same or lens,
            key=lambda e: (e.key[:2] == key[:2], e.key.camera == key.camera, e.row["fitted_count"]),
        )
        assert best.profile
        profile = _for_group(best.profile, best.key, group)
        if same:
            origin = f"catalogue: {self.name}"
            return Match(origin, lambda _: (replace(profile, origin=origin), []))
        origin = f"predicted from catalogue: {self.name}"
        return Match(origin, partial(self._predict, lens, best.key, group, origin))

    def _predict(
        self, lens: _Lens, like: GroupKey, group: ImageGroup, origin: str, _: Images
    ) -> Found:
        """All of a lens's new settings are predicted in one fit."""
        if lens not in self._predicted:
            known = [each for group in lens for each in group.known]
            self._predicted[lens] = combine(known, sorted(self._wanted[lens]))
        profile = self._predicted[lens][group.key.focal_length, group.key.aperture]
        return replace(_for_group(profile, like, group), origin=origin), []

    def _of_lens(self, group: ImageGroup) -> _Lens:
        """The groups that differ from this one in nothing but body, focal length and aperture."""
        key, tags, known = group.stored_key, group.tags, self.groups

        def narrow(
            fits: Callable[[CataloguedGroup], object],
            noun: str,
            ours: Any,
            theirs: Callable[[CataloguedGroup], Any],
        ) -> None:
            nonlocal known
            before, known = known, list(filter(fits, known))
            if not known:
                own, *others = map(_shown, (ours, *sorted(set(map(theirs, before)))[:3]))
                has = "names none" if others == [_shown("")] else f"has {', '.join(others)}"
                raise NoEstimateError(f"its {noun} is {own}, and the catalogue {has}")

        if not known:
            raise NoEstimateError("the catalogue holds no profiles")
        name = lens_name(key.lens, key.camera)
        narrow(
            lambda each: name.means(lens_name(each.key.lens, each.key.camera)),
            "lens",
            tags.lens or tags.objective,
            lambda each: each.row["lens"] or each.key.lens,
        )
        if not any(same_lens(key, each.key) for each in known):
            narrow(
                lambda e: e.key.camera == key.camera,
                "camera",
                tags.camera,
                lambda e: e.row["camera"],
            )
            raise NoEstimateError("it was taken in another crop mode than the catalogue's images")
        known = [each for each in known if same_lens(key, each.key)]
        for part, noun in _MUST_MATCH.items():
            ours, theirs = getattr(key, part), partial(_part_of, part)
            narrow(partial(_has, theirs, ours), noun, ours, theirs)
        # Earlier releases did not record the readout.
        narrow(
            lambda each: (
                each.key.readout == key.readout
                or "readout" not in json.loads(each.row["group_key"])
            ),
            "binning and region",
            key.readout,
            lambda each: each.key.readout,
        )
        for part in "focus", "flats":
            known = [e for e in known if getattr(e.key, part) == getattr(key, part)] or known
        labels = sorted({each.key.label for each in known})
        if key.label not in labels and len(labels) > 1:
            raise NoEstimateError(
                f"the catalogue has profiles for {labels[0]!r} and {labels[1]!r}, and none for "
                f"{key.label!r}"
            )
        return tuple([each for each in known if each.key.label == key.label] or known)


@dataclass(frozen=True, eq=False)
class Saved:
    """Profiles that say nothing of their lens, and so serve any frames of their shape."""

    origin: str
    by_band: Mapping[str, Profile]
    """Under an empty name, one for every band."""
    version: str

    def match(self, request: Request) -> Match:
        key, names = (
            request.group.key,
            {"", *band_names(request.group.key.band, request.target.path)},
        )
        profile = next((p for band, p in self.by_band.items() if band_name(band) in names), None)
        if profile is None:
            theirs = ", ".join(map(repr, self.by_band))
            raise NoEstimateError(
                f"its band is {_shown(key.band)}, and the profiles are for {theirs}"
            )
        aspect, dark = profile.vignetting.aspect, profile.vignetting.dark
        if not isclose(aspect, key.aspect, rel_tol=SAME_ASPECT):
            raise NoEstimateError(
                f"its frame shape (width over height) is {key.aspect:.3g}, "
                f"and the profile's {aspect:.3g}"
            )
        if profile.transfer != key.transfer:
            raise NoEstimateError(
                f"its transfer is {key.transfer!r}, and the profile's {profile.transfer!r}"
            )
        if dark is not None and dark.shape[:2] != request.group.shape:
            raise NoEstimateError("it is not of the size of the profile's dark frame")
        _check_channels(profile, key)
        return Match(self.origin, lambda _: (replace(profile, origin=self.origin), []))


def _check_predictable(known: list[GroupKey], key: GroupKey) -> None:
    places = {(each.focal_length, each.aperture) for each in known}
    tagged = {tuple(map(bool, place)) for place in (*places, (key.focal_length, key.aperture))}
    if len(places) < 2 or len(tagged) > 1:
        raise NoEstimateError(
            "the catalogue has too few settings of this lens to predict "
            f"{key.focal_length:g} mm, f/{key.aperture:g}"
        )


def _for_group(profile: Profile, made_for: GroupKey, group: ImageGroup) -> Profile:
    """Without what was the other camera's or data type's, and not the lens's."""
    key = group.key
    _check_channels(profile, key)
    if made_for.camera != key.camera:
        levels = {"black_level": group.encoding.black_level, "white_level": None}
        return with_vignetting(replace(profile, **levels), stray=None, dark=None, overlay=None)  # type: ignore[arg-type]
    if made_for.dtype == key.dtype:
        return profile
    if profile.black_level or profile.vignetting.stray:
        raise NoEstimateError(
            f"it is {key.dtype}, and the profile's dark level is for {made_for.dtype}"
        )
    return replace(profile, white_level=None)


def _check_channels(profile: Profile, key: GroupKey) -> None:
    channels = with_channels(profile.vignetting.stops(Grid.of_corners(key.aspect))).shape[2]
    if channels not in (1, key.colours):
        raise NoEstimateError(f"it has {key.colours} channels, and the profile {channels}")


def _has_evidence(group: CataloguedGroup) -> bool:
    return any(each.evidence for each in group.known)


def _part_of(part: str, group: CataloguedGroup) -> Any:
    return getattr(group.key, part)


def _has(value_of: Callable[[CataloguedGroup], Any], value: Any, group: CataloguedGroup) -> bool:
    return bool(value_of(group) == value)


def _shown(value: Any) -> str:
    return "unknown" if value == "" else repr(value)
