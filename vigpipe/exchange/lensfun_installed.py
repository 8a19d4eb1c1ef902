"""The entries of lensfun's own database that an export must build on.

lensfun never merges two entries of a lens: a program takes the best match, whole. So an export
copies the entry that the program would have taken, with its distortion and chromatic aberration.
"""

import re
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass
from math import hypot
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from vigpipe.errors import VigpipeError
from vigpipe.exchange import lensfun_files
from vigpipe.exchange.lens import spelling

COVERS, BEST_MATCH = 0.96, (1.01, 1.11)
"""lensfun takes a lens entry if the camera's crop factor is at least `COVERS` times the entry's,
and scores it highest in the range `BEST_MATCH`."""
USUAL_ASPECT = 1.5
_POWERS = {"a": 3, "b": 2, "c": 1, "k1": 2, "k2": 4, "br": 2, "bb": 2, "cr": 1, "cb": 1}
"""The power of the radius that each term of a distortion or a chromatic aberration multiplies."""


@dataclass(frozen=True)
class Installed:
    root: Element
    """Empty if this machine has no database."""

    @classmethod
    def load(cls) -> "Installed":
        root = Element("lensdatabase")
        for path in lensfun_files.installed_files():
            try:
                root.extend(ElementTree.parse(path).getroot())
            except (OSError, ElementTree.ParseError) as error:
                raise VigpipeError(f"cannot read lensfun's file {path}: {error}") from None
        return cls(root)

    def camera(self, make: str, model: str) -> Element | None:
        of_maker = [
            camera
            for camera in self.root.iterfind("camera")
            if any(_words(make) <= _words(maker) for maker in _texts(camera, "maker"))
        ]
        found = _named(of_maker, model) or _resembling(of_maker, model)
        return min(found, key=lambda camera: camera.find("variant") is not None, default=None)

    def lens(self, mount: str, name: str, crop_factor: float) -> tuple[Element | None, bool]:
        """The entry that a program would take, and whether it is surely of this lens."""
        lenses = [
            lens for lens in self.root.iterfind("lens") if crop_factor >= COVERS * crop_of(lens)
        ]
        mounts = {mount, *self._adapted(mount)}
        mounted = [lens for lens in lenses if mounts.intersection(_texts(lens, "mount"))]
        sure = _named(mounted, name)
        if not sure and mount[:1].islower():  # lensfun's sign of a fixed lens
            sure = [lens for lens in mounted if "(Standard)" in _texts(lens, "model")[0]] or mounted
        found = sure or _resembling(mounted, name) or _named(lenses, name)
        best = min(found, key=lambda lens: _rank(crop_factor / crop_of(lens)), default=None)
        return best, bool(sure)

    def _adapted(self, mount: str) -> list[str]:
        entries = (each for each in self.root.iterfind("mount") if mount in _texts(each, "name"))
        return [other for each in entries for other in _texts(each, "compat")]


def crop_of(entry: Element) -> float:
    return float(entry.findtext("cropfactor") or 1)


def aspect_of(lens: Element) -> float:
    width, _, height = (lens.findtext("aspect-ratio") or str(USUAL_ASPECT)).partition(":")
    return float(width) / float(height or 1)


def without_vignetting(lens: Element) -> Element:
    copy = deepcopy(lens)
    for calibration in copy.iterfind("calibration"):
        calibration[:] = [each for each in calibration if each.tag != "vignetting"]
    return copy


def move_to_sensor(lens: Element, crop_factor: float, aspect: float) -> None:
    """Restate an entry for another sensor. Its radii are in halves of the short side."""
    scale = crop_of(lens) * hypot(1, aspect_of(lens)) / (crop_factor * hypot(1, aspect))
    for each in lens.iterfind("calibration/*"):
        terms = {name: float(each.attrib[name]) for name in _POWERS if name in each.attrib}
        zoom = 1.0
        if each.tag == "distortion" and each.get("model") != "poly5":
            # These models leave r = 1 in place, which takes a slight zoom once that has moved.
            for _ in range(20):
                bend = sum(k * ((scale * zoom) ** _POWERS[name] - 1) for name, k in terms.items())
                zoom = 1 / (1 + bend)
        for name, k in terms.items():
            each.set(name, f"{k * zoom * (scale * zoom) ** _POWERS[name]:.6g}")
    for centre in lens.iterfind("center"):
        centre.attrib = {axis: f"{float(at) / scale:.6g}" for axis, at in centre.attrib.items()}
    set_text(lens, "cropfactor", f"{crop_factor:.4g}")
    set_text(lens, "aspect-ratio", f"{aspect:.5g}")


def set_text(entry: Element, tag: str, text: str) -> None:
    """In place of all that the entry had, in any language."""
    entry[:] = [child for child in entry if child.tag != tag]
    SubElement(entry, tag).text = text


def _rank(crop_ratio: float) -> tuple[bool, float]:
    return not BEST_MATCH[0] <= crop_ratio < BEST_MATCH[1], abs(crop_ratio - 1)


def _texts(entry: Element, tag: str) -> list[str]:
    return [(child.text or "").strip() for child in entry.iterfind(tag)]


def _named(entries: Iterable[Element], name: str) -> list[Element]:
    """Those of this model, with or without the maker's name in front."""
    wanted = spelling(name)
    return [
        entry
        for entry in entries
        if any(
            wanted.removeprefix(maker) == spelling(model).removeprefix(maker)
            for maker in map(spelling, _texts(entry, "maker"))
            for model in _texts(entry, "model")
        )
    ]


def _resembling(entries: Iterable[Element], name: str) -> list[Element]:
    """As lensfun searches: those whose model has every word of the name, and the fewest others."""
    wanted = _words(name)
    found = [
        (len(words), entry)
        for entry in entries
        for words in map(_words, _texts(entry, "model"))
        if wanted and wanted <= words
    ]
    return [entry for count, entry in found if count == min(count for count, _ in found)]


def _words(name: str) -> set[str | float]:
    """
    >>> _words("24.0-70.0 mm f/2.8") < _words("Nikon AF-S Zoom-Nikkor 24-70mm f/2.8G ED")
    True
    """
    words = re.findall(r"(\d+(?:\.\d+)?)|([^\W\d_]+|[*+])", name.casefold())
    return {float(number) if number else word for number, word in words} - {"f"}
