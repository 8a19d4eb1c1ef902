"""What the names of files and folders tell of a frame: its channel, well, site, z step and time.

Channels have light paths of their own. The rest only move the sample under one light path.
"""

import posixpath
import re
from dataclasses import dataclass
from functools import lru_cache

_WELL = r"(?P<well>[A-Z]{1,2}\d{1,3})"
_IDENTIFIER = re.compile(
    r"[ _.-]?\{?(?:"
    r"(?i:[0-9a-f]{8}(?:[_-][0-9a-f]{4}){3}[_-][0-9a-f]{12})"  # a GUID
    r"|(?:(?<![^\W_])|(?<=[ws]\d))"
    # A hash has letters of one case. ArrayScan's `A01f00d0` may have lost its two.
    r"(?!(?i:[a-f]\d\df\d\d+d\d)(?![^\W_]))(?=\d*[A-Fa-f])(?=[A-Fa-f]*\d)"
    r"(?:[0-9a-f]{7,}|[0-9A-F]{7,}|[0-7][0-9A-HJKMNP-TV-Z]{25})(?![^\W_])"  # or a ULID
    r")\}?"
)
_STAINS = (
    r"dapi|hoechst\d*|draq\d|[em]?[gycrb]fp|fitc|tritc|cy\d(?:\.5)?|tx ?red|texas ?red|mcherry"
    r"|tdtomato|rhodamine|(?:alexa(?: ?fluor)?|af) ?\d{3}"
)
_CONTRASTS = r"bright ?field|bf|dic|phase(?: ?contrast)?"
_DYES = rf"{_STAINS}|{_CONTRASTS}|[3-9]\d\d[ _]?(?-i:nm)"  # nM is a dose

_MICROSCOPES = [
    (
        "Opera or Operetta",
        r"(?P<well>r\d+c\d+)f(?P<site>\d+)p(?P<z>\d+)(?:rc\d+)?-(?P<channel>ch\d+)"
        r"(?:(?:sk|t)(?P<time>\d+))?",
    ),
    (
        "Opera or Operetta",  # as Columbus exports them
        r"^(?P<well>\d{6})-(?P<site>\d+)-(?P<time>\d{3})(?P<z>\d{3})(?P<channel>\d{3})$",
    ),
    (
        "Yokogawa",
        rf"{_WELL}_T(?P<time>\d+)F(?P<site>\d+)L\d+A\d+Z(?P<z>\d+)(?P<channel>C\d+)",
    ),
    ("Yokogawa", r"(?P<well>W\d+)F(?P<site>\d+)T(?P<time>\d+)Z(?P<z>\d+)(?P<channel>C\d+)"),
    (
        "ArrayScan or EVOS",
        rf"(?:i3t(?P<time>\d+)|(?<![A-Z])){_WELL}f(?P<site>\d+)(?:z(?P<z>\d+))?(?P<channel>d\d\d?)"
        r"(?![^\W_])",
    ),
    (
        "IN Cell",
        r"(?P<well>[A-Z]{1,2}(?: - )?\d+) ?\((?:fld (?P<site>\d+) ?)?"
        r"(?:wv (?P<channel>.+?))?(?: wix \d+)?(?: z (?P<z>\d+))?(?: time (?P<time>\d+)[^)]*)?\)"
        r"(?<!\(\))",
    ),
    (
        "Micro-Manager",
        r"^img_(?P<channel>channel\d+)_position(?P<site>\d+)_time(?P<time>\d+)_z(?P<z>\d+)",
    ),
    ("Micro-Manager", r"^img_(?P<time>\d{9})_(?P<channel>.*)_(?P<z>\d{3,})$"),
    (
        "ScanR",
        r"--(?P<well>W\d+)--P(?P<site>\d+)--Z(?P<z>\d+)--T(?P<time>\d+)--(?P<channel>.+)",
    ),
    (
        "Leica",
        r"(?:--T(?P<time>\d+))?(?:--[XY]\d+)*(?:--Z(?P<z>\d+))?--(?-i:(?P<channel>C0\d))$",
    ),
    (
        "Cytation",
        rf"^{_WELL}_-?\d+_\d+_(?P<site>\d+)(?:Z(?P<z>\d+))?_(?P<channel>[A-Z].*)_(?P<time>\d{{3}})$",
    ),
    (
        "ImageXpress",
        rf"(?:(?:^|_){_WELL})?(?:_s(?P<site>\d+))?(?:^|_)(?P<channel>w\d(?:\d(?=_|$))?)"
        # With no well before it, `w2` may be a week, and a later word the channel.
        rf"(?(well)|(?!(?:_.*)?_(?:ch\d\d?|{_DYES})(?![^\W_])))"
        r"(?:[A-Z \[-][^_]*|[3-7]\d\d(?:[A-Z -][^_]*|(?=_[st]\d))|(?=_|$))"
        r"(?:_s(?P<site_>\d+))?(?:_z(?P<z>\d+))?(?:_t(?P<time>\d+))?",
    ),
    ("Leica or Keyence", r"(?:_z(?P<z>\d+))?_(?-i:(?P<channel>ch\d\d|CH\d))$"),
    ("ImageXpress", rf"(?:^|_){_WELL}_s(?P<site>\d+)$"),
]
"""Each system's pattern for a name without its ending. The first that fits is taken."""
_CHANNELS = [
    r"(?:^|[\W_\d])(?P<channel>(?:ch|channel)[ _-]?\d{1,2})(?!\d)",
    r"(?-i:^(?P<channel>C\d)-)",  # ImageJ's Split Channels
    r"_[zt]\d+_(?P<channel>c00\d)$",  # ImageJ's sequences
    r"_(?P<channel>c00\d)(?:[zt]\d+)+$",  # Olympus
    r"(?-i:(?:[\W_]|[sztmxy]\d{1,4}?)(?P<channel>c\d)(?:[\W_]+ORG|[sztmxy]+\d+(?:-\d+)?)*$)",  # ZEN
    # The last word; else the last stain, but not one that is fused to a protein, as in `GFP-LC3`.
    rf"[ _](?P<channel>{_STAINS}|{_CONTRASTS})$",
    rf"^(?:.*[ _])?(?:channel)?(?P<channel>{_STAINS})(?:$|[ _])",
    rf"(?:^|[\W_])(?P<channel>{_DYES})(?:$|[\W_])",
    r"(?-i:_(?P<channel>c\d)(?:_ORG|_[sztm]\d+)+$)",
]
"""Habits that many programs share. They tell of a channel and nothing else."""
_MULTISPECTRAL = [
    ("MicaSense", r"^IMG_\d{4}_(?P<channel>[1-9]|1[01])$"),
    ("DJI", r"^DJI_[\d_]+_MS_(?P<channel>B|G|R|RE|NIR)$"),
    ("DJI", r"^DJI_\d{3}(?P<channel>[1-5])$"),
    (
        "multispectral",  # Parrot Sequoia, Quantix, Sentera and others
        r"(?:^|[_-])(?P<channel>GRE|GRN|RED|REG|NIR|BLU|blue|green|red[ _-]?edge|pan(?:chro)?)"
        r"(?:[_-]?\d+)?$",
    ),
]
_SAME_PATH_FOLDER = re.compile(
    r"(?:time ?point|time|z ?step|z|plane|t|(?:\d+-)?pos(?:ition)?|site|field|fov|xy|well"
    r"|tile|stage|scene|series)"
    r"[ _-]?\d+(?:_\d+)*|well[ _-]?[A-P]\d\d?|[A-P]\d\d?-site_\d+|r\d+c\d+"
    r"|(?-i:[A-P](?:0[1-9]|1\d|2[0-4]))"  # a well, where `f8` or `C1` may be a stop or a channel
    r"|W\d{4}|(?:slide|chamber|field)--[SUX]\d+(?:--[VY]\d+)?",
    re.IGNORECASE,
)
_THUMBNAIL = re.compile(r"_[A-Z]\d\d(?:_s\d+)?(?:_w\d)?_thumb|_w\d[^_]*_thumb", re.IGNORECASE)
_CALIBRATION = re.compile(
    r"(?:^|_)DC_\w+ ?#\d+_CAM\d"
    r"|(?:^|_)SC_(?:[BL]P\d.*|.*_M\d+)_CH\d+\.|^BP\d+-\d+_.*_M\d+_CH\d+\."
    r"|^Shading_\d+[xX]"
)


@dataclass(frozen=True, slots=True)
class Naming:
    """Empty text is what the name does not tell."""

    system: str = ""
    channel: str = ""
    well: str = ""
    site: str = ""
    z: str = ""
    time: str = ""
    microscope: bool = False


@lru_cache(maxsize=256)
def read_name(path: str, *, grey: bool = True) -> Naming:
    """Only a grey image can be one band, so a colour one is held to the microscopes' names alone.

    >>> found = read_name("TimePoint_2/plate_B03_s4_w1.TIF")
    >>> found.system, found.channel, found.well, found.site, found.time
    ('ImageXpress', 'w1', 'B03', '4', '2')
    """
    folder, name = posixpath.split(path)
    stem = posixpath.splitext(name)[0].removesuffix(".ome")
    stem = without_identifiers(stem)
    for system, pattern in _MICROSCOPES:
        if found := re.search(pattern, stem, re.IGNORECASE):
            parts = {key.rstrip("_"): text for key, text in found.groupdict().items() if text}
            return Naming(system, **_from_folders(folder) | parts, microscope=True)
    if not grey:
        return Naming()
    for system, pattern in *_MULTISPECTRAL, *(("common", each) for each in _CHANNELS):
        if found := re.search(pattern, stem, re.IGNORECASE):
            return Naming(system, found["channel"])
    for each in reversed(folder.split("/")):
        if re.fullmatch(rf"{_DYES}|(ch|channel)[ _-]?\d\d?|w\d", each, re.IGNORECASE):
            return Naming("common", each)
    return Naming()


def without_identifiers(stem: str) -> str:
    """Without GUIDs and hashes, in which some pattern would now and then find a channel.

    >>> without_identifiers("B02_s1_w23FDB0AC4-EA74-4D33-A7D4-8FFC4C9ED7C8")
    'B02_s1_w2'
    >>> without_identifiers("3fa1f2d4c0de-cells_DAPI")
    'cells_DAPI'
    """
    return _IDENTIFIER.sub("", stem).lstrip(" _.-")


def shared_folder(path: str) -> str:
    """A file's folder, without the levels that only count wells, sites, z steps or times.

    >>> shared_folder("plate 7/TimePoint_1/ZStep_3/a.tif"), shared_folder("Pos0/a.tif")
    ('plate 7', '.')
    """
    folders = path.split("/")[:-1]
    return "/".join(each for each in folders if not _SAME_PATH_FOLDER.fullmatch(each)) or "."


def is_thumbnail(name: str) -> bool:
    """ImageXpress and MetaMorph keep a small, contrast-stretched copy beside every image."""
    return bool(_THUMBNAIL.search("_" + name))


def is_calibration(name: str) -> bool:
    """Yokogawa's CellVoyager keeps its dark and shading frames among the images, and MetaXpress
    names its own shading frames by their objective."""
    return bool(_CALIBRATION.search(name))


def _from_folders(folder: str) -> dict[str, str]:
    patterns = {"time": r"TimePoint_(\d+)", "z": r"ZStep_(\d+)", "site": r"Pos_?(\d[\d_]*)"}
    found = {part: re.search(each, folder, re.IGNORECASE) for part, each in patterns.items()}
    return {part: match[1] for part, match in found.items() if match}
