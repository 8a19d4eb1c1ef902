"""Sort profiles for the formats that look them up by camera, lens, focal length and aperture."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from math import isclose
from statistics import median_low
from typing import TypeVar

import numpy as np

from vigpipe.exchange.lens import LensProfile, printable, spelling
from vigpipe.exchange.refit import SampledLoss

UNKNOWN = "Unknown"
STAND_INS = {"focal_length": 50.0, "aperture": 8.0, "crop_factor": 1.0}
"""What is written where a format needs a number that the tags did not give."""
SAME_CROP = 0.05
"""Crop factors come from rounded focal lengths, so one sensor's differ by up to this share."""
APERTURES = (1, 1.2, 1.4, 1.6, 1.8, 2, 2.2, 2.5, 2.8, 3.2, 3.5, 4, 4.5, 5, 5.6, 6.3, 8, 11, 16, 22)
FOCAL_STEP = 1.2
"""The grid of predicted settings. It is finest wide open, where fall-off changes fastest."""
GRID_SAMPLES_PER_SIDE = 20
_FOCAL_RANGE = re.compile(
    r"(?<![\d.])(\d{1,4}(?:\.\d+)?) ?- ?(\d{1,4}(?:\.\d+)?) ?mm", re.IGNORECASE
)

_Item = TypeVar("_Item")
_Key = TypeVar("_Key", bound=Hashable)


@dataclass(eq=False)
class Setting:
    sample: SampledLoss
    tags: LensProfile
    """The sample's source, with every name and number that these formats need filled in."""
    unknown: list[str]
    """The fields of `tags` that hold stand-ins."""
    warnings: list[str] = field(default_factory=list)
    variant: str = ""
    """If not empty, the name of the file of its own that this setting needs."""

    @property
    def camera(self) -> tuple[str, str]:
        return spelling(self.tags.make), spelling(self.tags.camera)

    @property
    def lens(self) -> tuple[str, str, str]:
        return *self.camera, spelling(self.tags.lens)

    @property
    def key(self) -> tuple[float, float]:
        return round(self.tags.focal_length, 2), round(self.tags.aperture, 2)


def settings_of(samples: list[SampledLoss]) -> list[Setting]:
    """A setting for each sample. Those that a reader could not tell apart differ in `variant`."""
    settings = [_filled_in(sample) for sample in samples]
    for of_camera in grouped(settings, lambda setting: setting.camera).values():
        _agree_on_crop_factors(of_camera)
    for of_lens in grouped(settings, lambda setting: setting.lens).values():
        _separate_collisions(of_lens)
    for setting in settings:
        setting.warnings += [
            f"the {name.replace('_', ' ')} is unknown; {getattr(setting.tags, name)} was written"
            for name in setting.unknown
        ]
    return sorted(settings, key=lambda setting: (setting.lens, setting.key))


def with_predicted(seen: list[Setting], focal_lengths: Iterable[float] = ()) -> list[Setting]:
    """One lens's settings, and a grid of predicted ones over its whole range, in order.

    Readers take the nearest curves however far off they are, such as f/2.8's for a photo at f/11.
    No aperture is wider than the widest seen: there the nearest curve corrects too little.
    """
    like = max(seen, key=lambda each: each.tags.profile.image_count)
    tags, taken = like.tags, {each.key for each in seen}
    if not tags.predict or any({"focal_length", "aperture"} & {*each.unknown} for each in seen):
        return seen
    named = [float(end) for ends in _FOCAL_RANGE.findall(tags.lens) for end in ends]
    known = [length for length in (*focal_lengths, *named, *(key[0] for key in taken)) if length]
    steps = int(np.ceil(np.log(max(known) / min(known)) / np.log(FOCAL_STEP)))
    lengths = np.geomspace(min(known), max(known), steps + 1).round(2).tolist()
    widest = min(aperture for _, aperture in taken)
    apertures = [widest, *(each for each in APERTURES if each > widest)]
    grid = sorted({(mm, float(number)) for mm in lengths for number in apertures} - taken)

    settings = list(seen)
    for (mm, number), profile in zip(grid, tags.predict(grid), strict=True):
        own = replace(tags, profile=profile, focal_length=mm, aperture=number)
        settings.append(Setting(SampledLoss.of(own, GRID_SAMPLES_PER_SIDE), own, like.unknown))
    return sorted(settings, key=lambda setting: setting.key)


def grouped(items: Iterable[_Item], key: Callable[[_Item], _Key]) -> dict[_Key, list[_Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def _filled_in(sample: SampledLoss) -> Setting:
    source = sample.source
    names = {name: printable(getattr(source, name)) for name in ("make", "camera", "lens")}
    unknown = {name: UNKNOWN for name, text in names.items() if not spelling(text)} | {
        name: value for name, value in STAND_INS.items() if not getattr(source, name) > 0
    }
    return Setting(sample, replace(source, **names | unknown), list(unknown))  # type: ignore[arg-type]


def _agree_on_crop_factors(of_camera: list[Setting]) -> None:
    """Give each sensor size one crop factor, and frames with none that of the whole sensor."""
    sizes: list[list[Setting]] = []
    unknown = [setting for setting in of_camera if "crop_factor" in setting.unknown]
    for setting in sorted(of_camera, key=lambda setting: setting.tags.crop_factor):
        if setting in unknown:
            continue
        crop_factor = setting.tags.crop_factor
        if not sizes or not isclose(crop_factor, sizes[-1][0].tags.crop_factor, rel_tol=SAME_CROP):
            sizes.append([])
        sizes[-1].append(setting)
    for size in sizes:
        crop_factor = round(median_low(setting.tags.crop_factor for setting in size), 3)
        for setting in size + (unknown if size is sizes[0] else []):
            setting.tags = replace(setting.tags, crop_factor=crop_factor)


def _separate_collisions(of_lens: list[Setting]) -> None:
    """Split a lens by body, band and crop if two of its profiles share a setting."""
    collisions = [
        rivals for rivals in grouped(of_lens, lambda each: each.key).values() if len(rivals) > 1
    ]
    if not collisions:
        return
    traits = [_traits(setting.tags) for setting in of_lens]
    telling = [name for name in traits[0] if len({each[name] for each in traits}) > 1]
    for setting, own in zip(of_lens, traits, strict=True):
        setting.variant = " ".join(own[name] or f"no {name}" for name in telling) or "profile"
    for rivals in collisions:
        for alike in grouped(rivals, lambda setting: setting.variant).values():
            for choice, setting in enumerate(alike[1:], 2):
                setting.variant += f" choice {choice}"
        cause = f" and differ in {', '.join(telling)}" if telling else ""
        for setting in rivals:
            setting.warnings.append(
                f"groups {', '.join(str(rival.tags.group) for rival in rivals)} collide on one "
                f"setting{cause}; each is in a file of its own, so install one at a time"
            )


def _traits(tags: LensProfile) -> dict[str, str]:
    return {
        "body": tags.serial,
        "band": tags.band,
        "crop": f"crop {tags.crop_factor:g} aspect {tags.aspect:.2f}",
        "source": "RAW" if tags.raw else "developed",
    }
