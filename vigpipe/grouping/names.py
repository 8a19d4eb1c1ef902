"""The names by which a config or a calibration file refers to images: tags, bands and folders."""

import posixpath
import re
import unicodedata
from collections.abc import Mapping, Sequence
from math import isclose

from vigpipe.config.sections import Where
from vigpipe.exchange.lens import spelling
from vigpipe.io.frames import Tags
from vigpipe.io.naming import read_name
from vigpipe.state.groups import GroupKey
from vigpipe.state.lenses import alias_sets, is_camera, is_lens

SAME_SETTING = 0.03
"""Tags round a focal length or an f-number by up to this share."""
_EXPOSURE = re.compile(r"(?<![^\W_])(\d+(?:\.\d+)?) ?(ms|s|sec)(?![^\W_])", re.IGNORECASE)


def holds(
    where: Where, path: str, tags: Tags, key: GroupKey, aliases: Mapping[str, Sequence[str]]
) -> bool:
    """Whether an image has the tags that an override asks for."""

    def with_aliases(name: str) -> list[str]:
        sets = (names for names in alias_sets(aliases) if spelling(name) in map(spelling, names))
        return next(sets, [name])

    tests = {
        "group": lambda name: folded(name).strip("/") == folded(key.label),
        "make": lambda name: _first_word(name) == _first_word(tags.make),
        "camera": lambda name: any(is_camera(each, key.camera) for each in with_aliases(name)),
        "serial": lambda name: spelling(name).lstrip("0") == spelling(tags.serial).lstrip("0"),
        "lens": lambda name: any(is_lens(each, key) for each in with_aliases(name)),
        # A zoom's neighbouring focal lengths lie closer than the tags' rounding of an f-number.
        "focal_length": lambda value: isclose(value, key.focal_length, abs_tol=0.051),
        "aperture": lambda value: isclose(value, key.aperture, rel_tol=SAME_SETTING),
        "band": lambda name: band_name(name) in band_names(key.band, path),
    }
    return all(any(map(tests[tag], values)) for tag, values in where if values)


def band_name(name: str) -> str:
    """
    >>> band_name("Red edge"), band_name("ch01")
    ('rededge', 'ch1')
    """
    return re.sub(r"[\W_]|(?<!\d)0+(?=\d)", "", name).casefold()


def band_names(band: str, path: str) -> set[str]:
    """A file may say `DAPI` in its tags and `w1` in its name, and its flat only one of them."""
    return {band_name(name) for name in (band, band and read_name(path).channel) if name}


def folder_names(path: str) -> set[str]:
    """What calibration files may be named for: an image's folders or, as `NAME.*`, its file.

    >>> sorted(folder_names("Plate 1/cycle2.ome.tif"))
    ['cycle2.*', 'plate 1']
    """
    *folders, name = folded(path).split("/")
    return {*folders, posixpath.splitext(name)[0].removesuffix(".ome") + ".*"}


def exposure_in(path: str) -> float:
    """The seconds that a path names last, or zero.

    >>> exposure_in("darks/250ms/dark_1.tif"), exposure_in("A01_s2.tif")
    (0.25, 0.0)
    """
    number, unit = (_EXPOSURE.findall(path) or [("0", "s")])[-1]
    return float(number) / (1000 if unit.lower() == "ms" else 1)


def folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).casefold()


def _first_word(make: str) -> str:
    return spelling((make.split() or [""])[0])
