"""A profile with the camera and setting that it belongs to, and how lens names are compared."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from vigpipe.optics.profile import Profile

_LOOKALIKES = str.maketrans({"ƒ": "f", "×": "x", "★": "*", "☆": "*", "™": "", "®": ""})
# A star or a plus is more than punctuation: Pentax's DA* lenses are not its DA lenses.
_TOKEN = re.compile(r"(?P<whole>\d+)(?:[.,](?P<fraction>\d+))?|[^\W\d_]|[*+]")


@dataclass(frozen=True, kw_only=True)
class LensProfile:
    """What an export needs to know of a group. Empty text and zero mean unknown."""

    profile: "Profile"
    shape: tuple[int, int]
    """(height, width), in sensor orientation."""
    make: str = ""
    camera: str = ""
    serial: str = ""
    lens: str = ""
    band: str = ""
    focal_length: float = 0.0
    aperture: float = 0.0
    crop_factor: float = 0.0
    raw: bool = False
    group: int = 0
    label: str = ""
    dtype: str = "uint16"
    colours: int = 1
    stack: Hashable = None
    """Equal for groups that differ only in their band."""
    channel: int = 0
    """Its place among those."""
    predict: "Callable[[Sequence[tuple[float, float]]], list[Profile]] | None" = None
    """Its lens's profiles at these (focal length, aperture), if there is evidence to tell them."""

    @property
    def aspect(self) -> float:
        return self.shape[1] / self.shape[0]

    @property
    def title(self) -> str:
        """One printable line that tells this group from the others."""
        focal_length = f"{self.focal_length:g}mm" if self.focal_length else ""
        aperture = f"F{self.aperture:g}" if self.aperture else ""
        words = [self.camera or self.make, self.lens, focal_length, aperture, self.band]
        return printable(" ".join([f"group {self.group}", *words]))


def spelling(name: str) -> str:
    """A form of `name` for comparing, without case, spacing, punctuation or idle zeros.

    Every letter and number counts, so different lenses stay apart.

    >>> spelling("EF24-105mm f/4.0L IS") == spelling("EF 24 - 105 MM F4 L IS")
    True
    >>> spelling("50mm 1:1,8"), spelling("50mm f/18")
    ('50mmf1.8', '50mmf18')
    """
    text = unicodedata.normalize("NFKC", name.translate(_LOOKALIKES)).casefold()
    text = re.sub(r"(?<![\d.])1\s*:\s*(?=\d)", "f", text)
    spelt = ""
    for token in _TOKEN.finditer(text):
        if token["whole"]:
            gap = "-" if spelt[-1:].isdigit() else ""
            spelt += f"{gap}{token['whole']}.{token['fraction'] or ''}".rstrip("0").rstrip(".")
        else:
            spelt += token[0]
    return spelt


def printable(text: str) -> str:
    """`text` on one line, without the control characters that XML cannot hold.

    >>> printable("Zoom\\n24-70\\0\\0")
    'Zoom 24-70'
    """
    return " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())
