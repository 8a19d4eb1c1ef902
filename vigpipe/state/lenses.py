"""Which groups are of one lens, however it is named, and on any body of one sensor size."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

from vigpipe.exchange.lens import spelling
from vigpipe.state.groups import GroupKey

T = TypeVar("T")

SAME_CROP = 1.08
"""Focal lengths are rounded in tags, so one sensor's crop factors differ by up to this."""
SMALLEST_SYSTEM_CROP = 2.1
"""Micro Four Thirds has 2. On a smaller sensor, a name like `4.5mm f/2.8` is a built-in lens's."""
_MAKERS = re.compile(
    r"canon|nikon|sony|fujifilm|olympus|omsystem|panasonic|pentax|leica|hasselblad|samsung|minolta"
    r"|sigma|tamron|tokina|samyang|rokinon|(carl)?zeiss|voigtl[aä]nder|viltrox|laowa|yongnuo|meike"
    r"|irix|sirui|ttartisan|7artisans"
)
_ONLY_NUMBERS = re.compile(r"[\d.-]*(mm)?(f[\d.-]+)?")


class LensName(NamedTuple):
    maker: str
    """Empty if the name does not say."""
    model: str

    def means(self, other: "LensName") -> bool:
        return self.model == other.model and len({self.maker, other.maker} - {""}) < 2

    @property
    def is_generic(self) -> bool:
        """Whether it could be any maker's, as `50mm f/1.8` could."""
        return bool(_ONLY_NUMBERS.fullmatch(self.model))


@lru_cache(maxsize=4096)
def lens_name(lens: str, camera: str = "") -> LensName:
    """From names as a `GroupKey` has them. A generic name is taken for the camera's maker's.

    >>> lens_name("sigma35mmf1.4dghsm", "canon eosr"), lens_name("50mmf1.8", "nikon d90")
    (LensName(maker='sigma', model='35mmf1.4dghsm'), LensName(maker='nikon', model='50mmf1.8'))
    """
    brand, found = brand_of(camera), _MAKERS.match(lens)
    maker = found[0] if found else brand if lens.startswith(brand) else ""
    name = LensName(maker.removeprefix("carl"), lens.removeprefix(maker))
    return name._replace(maker=name.maker or brand) if name.is_generic else name


@lru_cache(maxsize=1024)
def camera_name(make: str, model: str) -> str:
    """Some makers repeat their name in the model's, and some add `Corporation` to their own.

    >>> camera_name("NIKON CORPORATION", "NIKON D90")
    'nikon d90'
    """
    brand = spelling((make.split() or [""])[0])
    return f"{brand} {spelling(model).removeprefix(brand)}".strip() if model else ""


def brand_of(camera: str) -> str:
    return camera.rpartition(" ")[0]


def is_camera(name: str, camera: str) -> bool:
    """Whether a name that a user wrote, with or without the maker's, is this key's camera."""
    brand, _, model = camera.rpartition(" ")
    # The maker's name may go on, as in `NIKON CORPORATION NIKON D90`.
    maker = rf"({re.escape(brand)}(corporation|imaging|corp|co|ltd)*)*"
    return bool(model and re.fullmatch(maker + re.escape(model), spelling(name)))


def is_lens(name: str, key: GroupKey) -> bool:
    """The same for a lens."""
    return lens_name(spelling(name), key.camera).means(lens_name(key.lens, key.camera))


def with_aliases(key: GroupKey, aliases: Mapping[str, Sequence[str]]) -> GroupKey:
    """With the first of each set of names that mean the same, in place of the others."""
    original = key
    for names in alias_sets(aliases):
        if original.lens and any(is_lens(name, original) for name in names):
            key = key._replace(lens=spelling(names[0]))
        if any(is_camera(name, original.camera) for name in names):
            key = key._replace(camera=camera_name(names[0] * (" " in names[0]), names[0]))
    return key


def alias_sets(aliases: Mapping[str, Sequence[str]]) -> list[list[str]]:
    """Entries that share a name are joined."""
    sets: list[list[str]] = []
    for first, others in aliases.items():
        spelt = set(map(spelling, (first, *others)))
        joined = [names for names in sets if spelt.intersection(map(spelling, names))]
        sets = [names for names in sets if names not in joined]
        sets.append([*(name for names in joined for name in names), first, *others])
    return sets


def crop_factor(key: GroupKey) -> float:
    """From the 35 mm equivalent, or else from the focal-plane tags. Zero if unknown."""
    return _stated_crop(key) or key.crop_factor


def body_of(key: GroupKey) -> str:
    return f"{key.camera} {key.serial}"


def same_lens(one: GroupKey, other: GroupKey) -> bool:
    """Whether two groups were taken through one lens, on sensors of one size."""
    name = lens_name(one.lens, one.camera)
    if not name.means(lens_name(other.lens, other.camera)):
        return False
    if one.camera == other.camera:
        # A resized copy keeps its focal-plane tags, so they cannot tell a crop mode.
        crops = _stated_crop(one), _stated_crop(other)
        return not min(crops) or max(crops) <= SAME_CROP * min(crops)
    low, high = sorted(map(crop_factor, (one, other)))
    is_built_in = not name.model or (name.is_generic and high > SMALLEST_SYSTEM_CROP)
    return not is_built_in and 0 < high <= SAME_CROP * low


def by_lens(items: Iterable[T], key: Callable[[T], GroupKey]) -> list[list[T]]:
    """The items whose groups differ only in body and setting, and so may be fitted together."""
    keyed = [(key(item), item) for item in items]
    lenses: dict[GroupKey, list[list[GroupKey]]] = defaultdict(list)
    first_of = {}
    # Those that say most come first, so that one that says less cannot join two lenses.
    for own in sorted(
        dict(keyed), key=lambda k: (-len(k.lens), not crop_factor(k), crop_factor(k), k)
    ):
        alike = lenses[_light_path(own)]
        fitting = [lens for lens in alike if _belongs(own, lens)]
        if len(fitting) != 1:
            fitting = [lens for lens in alike if _kind(lens[0]) == _kind(own)]
        if not fitting:
            alike += (fitting := [[]])
        fitting[0].append(own)
        first_of[own] = fitting[0][0]
    found = defaultdict(list)
    for own, item in keyed:
        found[first_of[own]].append(item)
    return list(found.values())


def _belongs(key: GroupKey, lens: list[GroupKey]) -> bool:
    """It is compared with the lens's first group from its own camera, if there is one."""
    return same_lens(key, next((each for each in lens if each.camera == key.camera), lens[0]))


def _kind(key: GroupKey) -> tuple[object, ...]:
    return key.camera, key.lens, round(_stated_crop(key), 1)


def _light_path(key: GroupKey) -> GroupKey:
    """The key without the body, the lens's maker, and what varies from shot to shot."""
    if key.is_untagged or not (key.focal_length or key.aperture):
        return key
    return key._replace(
        camera="",
        serial="",
        lens=lens_name(key.lens, key.camera).model,
        focal_length=0,
        focal_length_35mm=0,
        crop_factor=0,
        aperture=0,
        aspect=round(max(key.aspect, 1 / key.aspect), 2),  # a frame may have been saved turned
        factory="",
    )


def _stated_crop(key: GroupKey) -> float:
    return key.focal_length_35mm / key.focal_length if key.focal_length else 0.0
