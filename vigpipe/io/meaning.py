"""Whether an image's values are light. Nothing else may be multiplied by a gain.

Three things can tell: what a file or a store calls the values, the file's path, and the pixels,
which `labels` reads. Each function gives the reason for leaving an image as it is, or empty text
for light.
"""

import posixpath
import re
from functools import lru_cache

from vigpipe.io.frames import Frame, Tags
from vigpipe.io.naming import read_name, without_identifiers

THERMAL, DEPTH, ELEVATION = "a thermal image", "a depth map", "an elevation model"
INDEX, LABELS, PROBABILITIES = "an index image", "a label image", "a probability map"

_TERMS = {
    THERMAL: "lwir mwir tir thermogram thermography bt lst sst",
    DEPTH: "depthmap disparity zbuffer",
    ELEVATION: "dsm dtm ndsm chm heightmap hillshade",
    INDEX: "ndvi gndvi bndvi endvi ndre ndwi mndwi ndmi ndsi ndbi nbr savi msavi osavi evi vari "
    "mcari tgi gli lci lai exg",
    LABELS: "labelmap labelids instanceids gtfine fmask scl",
}
"""Terms of art, which mean one thing wherever they stand in a name."""
_WORDS = {
    THERMAL: "thermal temperature",
    DEPTH: "depth",
    ELEVATION: "elevation altitude height dem",
    INDEX: "index",
    LABELS: "label labels mask masks seg segmentation segmentations segmented outlines classes "
    "classification annotation annotations instances qa",
    PROBABILITIES: "probability probabilities cellprob predictions",
}
"""Common words, which count only at the end: `nuclei_mask` is a mask, `mask_aligner` is not."""
_IN_WORKED_DATA = {THERMAL: "thermal", ELEVATION: "elevation dem"}
"""In signed or float values, which no camera writes, these count wherever they stand."""
_ALSO_GENES = {"bt", "lst", "sst", "tir", "scl", "gli", "lai", "evi", "vari", "nbr"}
"""These count only as a band's whole name, since `Gli1` or `anti-SST` is a stain."""
_ALSO_SAMPLES = _ALSO_GENES | {"index", "height"}
"""In a path these are as often a cell line or a counter, so there they do not count."""
_UNITS = {
    THERMAL: r"[cm]?k|kelvins?|(deg(rees?)?[ _]?|°)([cfk]|celsius|fahrenheit)|celsius|fahrenheit",
    "a map of heights or distances": r"[cmk]?m|\w*met(er|re)s?|ft|(us survey )?f(oo|ee)t",
    "a map of angles or times": r"deg(rees?)?(_(north|east))?|rad(ians?)?|[pnm]s|[a-z]*seconds?",
}
_STAINS = re.compile(r"cell[ _-]?mask|nuclear[ _-]?mask", re.IGNORECASE)
"""Trade names of dyes."""
_PADDING = {
    *("map", "maps", "image", "images", "img", "frame", "model", "band", "ir"),
    *("ome", "tif", "tiff", "png", "jpg", "raw"),
}
_THERMAL_CAMERAS = re.compile(
    r"flir(?!.*(blackfly|grasshopper|chameleon|flea|oryx|firefly|ladybug|bf[sl]))|thermo(map|vision)"
    r"|thermalcapture|\bteax\b|^ici\b|\be[12]0tv?x?$"
    r"|workswell|optris|infratec|infiray|hikmicro|seek thermal|\btesto\b|\bfluke\b|^dji xt[sr]?$",
    re.IGNORECASE,
)
"""FLIR also makes cameras for visible light, under the names that are left out here."""
_DUAL_CAMERAS = re.compile(
    r"\b(z?h[23]0t|m(3|4|30)td?|xt2|duet t|anafi (thermal|usa)|mavic2-enterprise-(adv|dual))",
    re.IGNORECASE,
)
"""They take colour photos too, so only their grey frames are thermal."""
_THERMAL_FILES = re.compile(r"(DJI_[\d_]+_(T|R|THRM)|IRX_\d+)[._]", re.IGNORECASE)
"""DJI and Autel name a drone's thermal frames so, beside the visible ones."""


def not_light(kind: str, sign: str) -> str:
    return f"it is {kind}, not light, going by {sign}"


@lru_cache(maxsize=1024)
def why_not_light(*names: str, units: str = "") -> str:
    """By what the values are called: the names of a band or a variable, and their units.

    >>> why_not_light("LWIR")
    "it is a thermal image, not light, going by the name 'LWIR'"
    >>> why_not_light("Red edge", "CellMask Deep Red", units="W m-2 sr-1")
    ''
    """
    for kind, pattern in _UNITS.items():
        if re.fullmatch(pattern, units.strip(), re.IGNORECASE):
            return not_light(kind, f"the unit {units.strip()!r}")
    for name in names:
        stands_alone = name.isalpha() and not name.istitle()
        words = _words(re.sub(r"_[cm]?m$", "", name))
        if kind := _kind_named(words, without=set() if stands_alone else _ALSO_GENES):
            return not_light(kind, f"the name {name!r}")
    return ""


def why_not_light_by_tags(tags: Tags, frame: Frame) -> str:
    camera = f"{tags.make} {tags.camera}".strip()
    if frame.colours == 1 and _DUAL_CAMERAS.search(camera):
        return not_light(THERMAL, f"its camera, {camera}")
    if not tags.band:
        is_thermal = _THERMAL_CAMERAS.search(camera)
        return not_light(THERMAL, f"its camera, {camera}") if is_thermal else ""
    if tags.microscope and _is_stain(tags.band):
        return ""
    is_altums_thermal = (tags.camera, tags.band) in (("Altum", "6"), ("Altum-PT", "7"))
    return why_not_light("LWIR" if is_altums_thermal else tags.band)


def why_not_light_by_path(path: str, frame: Frame) -> str:
    """A photo's name tells of its subject, as in `carnival_mask.jpg`, so it does not count."""
    *folders, name = path.split("/")
    if _THERMAL_FILES.match(name):
        return not_light(THERMAL, "its file's name")
    is_photo = frame.colours > 1 and (
        frame.tags.is_camera or not name.lower().endswith((".tif", ".tiff", ".png"))
    )
    if is_photo or frame.tags.raw:
        return ""
    stem, naming = without_identifiers(posixpath.splitext(name)[0]), read_name(name)
    is_worked = not frame.dtype.startswith("u") and not naming.channel
    # What an instrument wrote starts with the user's name for the sample, such as `DSM498`.
    start = naming.well or ("IMG_" if frame.tags.factory and frame.dtype == "uint16" else "")
    words = _words(stem[max(stem.rfind(start), 0) :] if start else stem)
    if kind := _kind_named(words, without=_ALSO_SAMPLES) or (is_worked and _kind_among(words)):
        return not_light(kind, "its file's name")
    if "thermal" in map(str.lower, folders):
        return not_light(THERMAL, "its folder's name")
    # A folder counts only if that is all its name says: `ndvi_flight` holds the bands for one.
    folder = "".join(folders[-1:])
    words = _words(folder)
    is_one_word = len(words) == 1 and not re.search(r"\d", folder)
    kind = _kind_named(words, without=_ALSO_SAMPLES) if is_one_word else ""
    kind = kind or (_kind_among(words) if is_worked else "")
    return not_light(kind, "its folder's name") if kind else ""


def _is_stain(channel: str) -> bool:
    """A microscope's channel that is named after a gene, or as in `EdU label`."""
    return channel.lower() in _ALSO_GENES or channel.lower().endswith(" label")


def _kind_among(words: list[str]) -> str:
    return next((kind for kind, some in _IN_WORKED_DATA.items() if {*words} & {*some.split()}), "")


def _words(name: str) -> list[str]:
    """In lower case, without numbers and without words that add nothing, such as `map`."""
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2})", " ", _STAINS.sub("stain", name))
    return [word for word in re.findall(r"[^\W\d_]+", parted.lower()) if word not in _PADDING]


def _kind_named(words: list[str], without: set[str]) -> str:
    known = ["" if word in without else word for word in words]
    for kind, terms in _TERMS.items():
        if set(known) & set(terms.split()):
            return kind
    for kind, endings in _WORDS.items():
        if known and known[-1] in endings.split():
            return kind
    return ""
