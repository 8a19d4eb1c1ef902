"""What only a maker's own notes say: in-camera correction, crop modes and older lenses' names."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec

from vigpipe.io.files.tags.ifd import MAKER_NOTE, Directory, TiffBlock

_CANON_SHOT_INFO, _SONY_VIGNETTING = 0x0004, 0x7031
_NIKON_UNCROPPED = (0, 11, 12)
_NIKON_CROPS = {1: "1.3x", 2: "DX", 3: "5:4", 4: "3:2", 6: "16:9", 17: "1:1"}
_CHANGES_LENSES = re.compile(
    r"canon.*eos|nikon.* (d|z|1 )|sony.*(dslr|slt|nex|ilc)|pentax.*(k|\*ist)|ricoh.*pentax"
    r"|(olympus|om digital).* (e-|om-|pen)|panasonic.*-[gls]|minolta.*(dynax|maxxum)"
    r"|samsung.*(nx|gx)|sigma",
    re.IGNORECASE,
)


@dataclass(frozen=True, slots=True)
class MakerNote:
    lens_correction: str = ""
    crop: str = ""
    focus_distance: float = 0.0
    """In metres."""


def read(exif: Directory, make: str) -> MakerNote:
    """Read here, not by exiv2, so that groups do not depend on what is installed."""
    if MAKER_NOTE not in exif:
        return MakerNote()
    block, at, head = exif.block, exif.place(MAKER_NOTE), exif.data(MAKER_NOTE, 16)
    if head.startswith(b"Nikon\0\2"):
        notes = _rebased(block, at + 10, head[10:12]).first()
        mode = int(notes.number(0x001B))
        crop = "" if mode in _NIKON_UNCROPPED else f"crop mode {_NIKON_CROPS.get(mode, mode)}"
        return MakerNote(_switch(notes.number(0x002A, -1), on=(1, 3, 5)), crop)
    if head.startswith(b"Panasonic\0"):
        return MakerNote(_switch(Directory(block, at + 12).number(0x008A, -1)))
    for magic, size in ((b"OLYMPUS\0", 12), (b"OM SYSTEM\0", 16)):
        if head.startswith(magic):
            notes = Directory(_rebased(block, at, head[size - 4 : size - 2]), size)
            return MakerNote(_switch(notes.child(0x2020).number(0x050C, -1)))
    if make.lower().startswith("sony"):
        notes = Directory(block, at + (12 if head.startswith(b"SONY") else 0))
        return MakerNote(_switch(notes.number(0x2011, -1), on=(2,)))
    if make.lower().startswith("canon"):
        notes = Directory(block, at)
        shot = notes.numbers(_CANON_SHOT_INFO, 20)
        focus_cm = shot[19] if len(shot) == 20 else 0
        return MakerNote(_canon_correction(notes), focus_distance=focus_cm / 100)
    return MakerNote()


def sony_raw_correction(main: Directory) -> str:
    """An ARW says beside its mosaic whether the camera has brightened the corners in it."""
    for directory in main, *main.children():
        if _SONY_VIGNETTING in directory:
            return {256: "off", 257: "on", 272: "on"}.get(
                int(directory.number(_SONY_VIGNETTING)), ""
            )
    return ""


def lens_name(make: str, camera: str, image: Callable[[], bytes]) -> str:
    """From exiv2's tables of lens codes, if it is installed. `image` gives it a file to read."""
    if not _CHANGES_LENSES.match(f"{make} {camera}") or not _has_exiv2():
        return ""
    import exiv2

    exiv2.LogMsg.setLevel(exiv2.LogMsg.Level.mute)
    data = image()
    try:
        opened = exiv2.ImageFactory.open(data)
        opened.readMetadata()
        tags = opened.exifData()
        found = exiv2.lensName(tags)
        name = " ".join(found.print(tags).split()) if found else ""
    except (exiv2.Exiv2Error, RuntimeError, ValueError, IndexError, OverflowError):
        return ""
    unnamed = re.fullmatch(r"\(?(65535|0)\)?|n/a|-*|unknown.*", name, re.IGNORECASE)
    return name if name.isprintable() and not unnamed else ""


@cache
def _has_exiv2() -> bool:
    return find_spec("exiv2") is not None


def _canon_correction(notes: Directory) -> str:
    setting = notes.numbers(0x4016, 6)
    if len(setting) == 6:
        return _switch(setting[5])
    packet = notes.data(0x4015, 6)
    if len(packet) >= 6 and packet[0] == 0 and any(packet[:4]):
        return _switch(notes.block.integer(packet[4:6]))
    return ""


def _switch(value: float, on: tuple[int, ...] = (1,)) -> str:
    return "on" if value in on else "off" if value == 0 else ""


def _rebased(block: TiffBlock, origin: int, order: bytes) -> TiffBlock:
    return TiffBlock(
        lambda at, size: block.fetch(origin + at, size), ">" if order == b"MM" else "<"
    )
