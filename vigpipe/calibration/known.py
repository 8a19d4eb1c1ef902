"""Profiles that are known already: an earlier catalogue, lensfun XML, a flat field, a factory's."""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from math import log
from typing import TypeAlias

import numpy as np

from vigpipe import exchange
from vigpipe.calibration.flats import Flats
from vigpipe.config import Settings
from vigpipe.errors import NoEstimateError, VigpipeError
from vigpipe.inference.lens import predict
from vigpipe.inference.surface import Setting
from vigpipe.io.files import formats
from vigpipe.io.opening import file_name, read_file
from vigpipe.optics.falloff import Shading
from vigpipe.optics.profile import Profile, Vignetting, with_vignetting
from vigpipe.state.catalogue import find_catalogue, read_catalogue
from vigpipe.state.groups import GroupKey, ImageGroup
from vigpipe.state.lenses import SAME_CROP, crop_factor
from vigpipe.state.profiles import from_document
from vigpipe.storage import open_store
from vigpipe.storage.base import OWN_FOLDER

Found: TypeAlias = tuple[Profile, list[str]]
"""With remarks for the user."""
Given: TypeAlias = Callable[[ImageGroup], Found]
"""Raises `NoEstimateError`, with the reason, for a group that it has no fitting profile for."""

_MUST_MATCH = {
    "camera": "camera",
    "lens": "lens",
    "band": "band",
    "aspect": "frame shape (width over height)",
    "size": "frame size",
    "crop": "crop",
    "raw": "RAW flag",
    "lens_correction": "in-camera correction",
    "transfer": "transfer",
}


@dataclass(frozen=True, eq=False)
class _Known:
    key: GroupKey
    profile: Profile
    setting: Setting | None


def open_given(settings: Settings) -> Given:
    """Raises `VigpipeError` if `settings.profiles` cannot be used at all."""
    location = str(settings.profiles)
    place, name = open_store(location), file_name(location)
    folder, key = place.split()
    is_file = bool(key and folder.stat(key))
    if not is_file and find_catalogue(place):
        return partial(_from_catalogue, list(_known_groups(location)), name)
    if not is_file and not place.exists():
        raise VigpipeError(f"the profiles {place.location} does not exist")
    if not is_file and (place.child(OWN_FOLDER).exists() or name.endswith(".zarr")):
        raise VigpipeError(f"the profiles {place.location} holds no complete catalogue")
    if not is_file or formats.is_image_name(name):
        return partial(_from_flats, Flats.open(settings))
    if name.lower().endswith((".npy", ".npz", ".mat")):
        raise VigpipeError(f"{place.location}: a flat field must be an image; save it as a TIFF")
    data = read_file(location)
    try:
        return partial(_from_lensfun, exchange.lensfun.read(data).shading, name)
    except VigpipeError as error:
        raise VigpipeError(f"{place.location}: {error}") from None


def needs_tone_curves(settings: Settings) -> bool:
    """Whether they are to be estimated for given profiles: lensfun's are in sensor light."""
    if not (settings.profiles and settings.tone_curve):
        return False
    folder, key = open_store(str(settings.profiles)).split()
    return bool(key and not formats.is_image_name(key) and folder.stat(key))


def from_factory(group: ImageGroup) -> Profile:
    profile = _given(group, exchange.factory.shading(group.key.factory, group.shape), "factory")
    return with_vignetting(profile, in_sensor_light=True)


def _given(group: ImageGroup, shading: Shading, origin: str) -> Profile:
    encoding = group.encoding
    return Profile(
        method="given",
        transfer=encoding.transfer,
        black_level=encoding.black_level,
        white_level=encoding.white_level,
        origin=origin,
        vignetting=Vignetting(shading, group.key.aspect),
    )


def _from_lensfun(look_up: Callable[..., Shading], name: str, group: ImageGroup) -> Found:
    tags = group.tags
    if tags.lens_correction == "on" or tags.crop:
        raise NoEstimateError(
            f"it is cropped ({tags.crop})" if tags.crop else "the camera has corrected it already"
        )
    shading = look_up(
        make=tags.make,
        camera=tags.camera,
        lens=tags.lens,
        focal_length=tags.focal_length,
        aperture=tags.aperture,
        crop_factor=crop_factor(group.key),
        aspect=group.key.aspect,
        band=tags.band,
        focus_distance=tags.focus_distance if group.key.focus else 0.0,
    )
    return with_vignetting(_given(group, shading, f"lensfun: {name}"), in_sensor_light=True), []


def _from_flats(flats: Flats, group: ImageGroup) -> Found:
    return _given(group, *flats.for_group(group)), flats.remarks(group)


def _known_groups(location: str) -> Iterable[_Known]:
    catalogue = read_catalogue(open_store(location))
    documents = dict(
        zip(catalogue["profile"].values, catalogue["profile_document"].values, strict=True)
    )
    columns = (catalogue[name].values for name in ("group_key", "group_profile", "group_evidence"))
    for text, name, evidence in zip(*columns, strict=True):
        if name:
            key, numbers = GroupKey(**json.loads(text)), json.loads(evidence)
            arrays = {part: np.array(values) for part, values in numbers.items()}
            setting = Setting(key.focal_length, key.aperture, **arrays) if arrays else None
            yield _Known(key, from_document(json.loads(documents[name])), setting)


def _from_catalogue(known: list[_Known], name: str, group: ImageGroup) -> Found:
    key, lens = group.key, _of_lens(known, group)
    same = [
        each
        for each in lens
        if (each.key.focal_length, each.key.aperture) == (key.focal_length, key.aperture)
    ]
    if same:
        best = max(same, key=lambda each: (each.key.serial == key.serial, each.profile.image_count))
        profile, origin = best.profile, f"catalogue: {name}"
    else:
        settings = [each.setting for each in lens if each.setting]
        unknown = any(
            bool(getattr(each, part)) != bool(getattr(key, part))
            for each in settings
            for part in ("focal_length", "aperture")
        )
        if len({(each.focal_length, each.aperture) for each in settings}) < 2 or unknown:
            raise NoEstimateError(
                "the catalogue has too few settings of this lens to predict "
                f"{key.focal_length:g} mm, f/{key.aperture:g}"
            )
        best = max(lens, key=lambda each: (each.key.serial == key.serial, each.profile.image_count))
        blank = with_vignetting(best.profile, in_sensor_light=False)
        profile = predict(settings, key.focal_length, key.aperture, blank)
        origin = f"predicted from catalogue: {name}"
    if profile.vignetting.colour and len(profile.vignetting.colour) != key.colours:
        raise NoEstimateError(
            f"it has {key.colours} channels, and the profile {len(profile.vignetting.colour)}"
        )
    if best.key.dtype != key.dtype:
        if profile.black_level or profile.vignetting.stray:
            raise NoEstimateError(
                f"it is {key.dtype}, and the profile's dark level is for {best.key.dtype}"
            )
        profile = replace(profile, white_level=None)
    return replace(profile, origin=origin), []


def _of_lens(known: list[_Known], group: ImageGroup) -> list[_Known]:
    """The known groups that differ from this one in nothing but body, focal length and aperture."""
    key = group.key
    if not known:
        raise NoEstimateError("the catalogue holds no profiles")
    for part, words in _MUST_MATCH.items():
        theirs = sorted({getattr(each.key, part) for each in known})
        known = [each for each in known if getattr(each.key, part) == getattr(key, part)]
        if not known:
            ours, *others = (
                repr(value) if value != "" else "unknown"
                for value in (getattr(key, part), *theirs[:3])
            )
            raise NoEstimateError(
                f"its {words} is {ours}, and the catalogue has {', '.join(others)}"
            )
    if crop_factor(key):
        known = [each for each in known if not _other_crop(each.key, crop_factor(key))]
        if not known:
            raise NoEstimateError("it was taken in another crop mode than the catalogue's images")
    known = [each for each in known if each.key.focus == key.focus] or known
    labels = sorted({each.key.label for each in known})
    if key.label not in labels and len(labels) > 1:
        raise NoEstimateError(
            f"the catalogue has profiles for {labels[0]!r} and {labels[1]!r}, and none for "
            f"{key.label!r}"
        )
    return [each for each in known if each.key.label == key.label] or known


def _other_crop(key: GroupKey, crop_factor: float) -> bool:
    if not (key.focal_length and key.focal_length_35mm):
        return False
    return abs(log(key.focal_length_35mm / key.focal_length / crop_factor)) > log(SAME_CROP)
