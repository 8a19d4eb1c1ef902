"""From the metadata of any format to a `Frame`."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from math import hypot

from vigpipe.io.files.tags import c2pa, icc, makernotes, xmp
from vigpipe.io.files.tags.calibration import factory_json
from vigpipe.io.files.tags.ifd import EXIF, INTEROPERABILITY, MAKER_NOTE, Directory, exif_directory
from vigpipe.io.frames import Frame, Tags
from vigpipe.optics.transfer import Transfer

MAKE, MODEL, SOFTWARE = 271, 272, 305
F_NUMBER, TAKEN, DIGITISED, APERTURE_APEX, FOCAL_LENGTH = 33437, 36867, 36868, 37378, 37386
COLOUR_SPACE, PIXELS_ACROSS, PIXELS_DOWN = 0xA001, 0xA002, 0xA003
RENDERING, DIGITAL_ZOOM, FOCAL_LENGTH_35MM, SHADING_CORRECTION = 0xA401, 0xA404, 0xA405, 0xA411
SERIAL, LENS_RANGE, LENS_MODEL, GAMMA = 0xA431, 0xA432, 0xA434, 0xA500
SUBJECT_DISTANCE, DNG_SERIAL, BLACK_LEVEL = 0x9206, 50735, 50714
EXPOSURE, ISO, PLANE_RESOLUTION, PLANE_UNIT = 33434, 34855, 0xA20E, 0xA210

_APPLE_PANORAMA = 6
_MM_PER_UNIT = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}
_FULL_FRAME_MM = hypot(36, 24)
_CROP_FACTORS = (0.5, 10.0)
"""From medium format to the smallest phone sensors."""
_THERMAL_NM = 3000
"""Past this wavelength a camera sees what the scene itself emits."""
_SAME_ASPECT = 0.02
"""Wide enough for the margins that RAW converters trim."""
_TIME = re.compile(r"([12]\d{3})[:/-](\d\d)[:/-](\d\d)[ T](\d\d:\d\d:\d\d)")
_PLACEHOLDER = re.compile(r"[-0. ]*(mm)?( ?f/[-0.]*)?|unknown|n/a|none", re.IGNORECASE)
_STITCHER = re.compile(r"hugin|ptgui|autopano|autostitch|image composite editor", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Metadata:
    """The blocks that a file holds. Any may be empty."""

    main: Directory = field(default_factory=lambda: exif_directory(b""))
    xmp: bytes = b""
    icc: bytes = b""
    image: Callable[[], bytes] = bytes
    """Gives a file that exiv2 can read the maker notes from."""
    exif: Directory | None = None
    """The camera's settings, if `main` does not point to them."""

    @classmethod
    def of_blocks(cls, exif: bytes, xmp: bytes, icc: bytes) -> "Metadata":
        def image() -> bytes:
            segment = (b"Exif\0\0" + exif.removeprefix(b"Exif\0\0"))[:65533]
            return b"\xff\xd8\xff\xe1%b%b\xff\xd9" % ((len(segment) + 2).to_bytes(2), segment)

        return cls(exif_directory(exif), xmp, icc, image)


def described(
    metadata: Metadata,
    shape: tuple[int, ...],
    dtype: str,
    *,
    alpha: bool = False,
    raw: bool = False,
    keep_because: str = "",
    signed: bool = False,
) -> Frame:
    """`signed` says that the file holds a C2PA manifest."""
    main, packet = metadata.main, xmp.as_utf8(metadata.xmp)
    exif = metadata.exif or (main.child(EXIF) if EXIF in main else main)
    make = _known(main.text(MAKE)) or _known(xmp.text(packet, "Make"))
    camera = _known(main.text(MODEL)) or _known(xmp.text(packet, "Model"))
    raw = raw or xmp.has_mark(packet, "Developed")
    notes = makernotes.read(exif, make)
    size = shape[0], shape[1]
    original = int(exif.number(PIXELS_DOWN)), int(exif.number(PIXELS_ACROSS))
    edits = packet if not raw and _edits_are_applied(packet) else b""
    reshaped = not raw and _aspect_differs(size, original)
    tags = Tags(
        make=make,
        camera=camera,
        serial=_known(
            exif.text(SERIAL) or main.text(DNG_SERIAL) or xmp.text(packet, "SerialNumber")
        ),
        lens=_lens(metadata, exif, packet, make, camera),
        focal_length=_positive(exif.number(FOCAL_LENGTH) or xmp.number(packet, "FocalLength")),
        focal_length_35mm=_positive(
            exif.number(FOCAL_LENGTH_35MM) or xmp.number(packet, "FocalLengthIn35mmFilm")
        ),
        aperture=_aperture(exif, packet),
        band=_band(packet),
        crop=_crop(exif, edits, notes, size if reshaped else None),
        panorama=_is_panorama(main, exif, packet),
        raw=raw,
        lens_correction=(
            _raw_correction(main, exif, make, notes)
            if raw
            else _lens_correction(exif, packet, edits, notes)
        ),
        corrected=xmp.has_mark(packet, "Corrected"),
        time=_time(exif, packet),
        factory=factory_json(packet, make, original if min(original) > 0 else size),
        focus_distance=_positive(
            exif.number(SUBJECT_DISTANCE)
            or xmp.number(packet, "ApproximateFocusDistance")
            or notes.focus_distance
        ),
        exposure=_exposure(main, exif, packet),
        iso=_positive(
            exif.number(ISO) or main.number(ISO) or xmp.number(packet, "ISOSpeedRatings")
        ),
        crop_factor=_crop_factor(exif, size if raw else original),
    )
    is_one_band = tags.band and (len(shape) == 2 or shape[2] - alpha == 1)
    black = main.numbers(BLACK_LEVEL) or xmp.numbers(packet, "BlackCurrent")
    black = black or xmp.numbers(packet, "BlackLevel")  # DJI's own
    transfer = icc.transfer_name(metadata.icc) if metadata.icc else ""
    return Frame(
        shape,
        dtype,
        transfer=transfer or ("linear" if is_one_band else _exif_transfer(exif)),
        black_level=_black_level(black, dtype),
        alpha=alpha,
        tags=tags,
        keep_because=keep_because,
        caveat=c2pa.CAVEAT if signed or c2pa.is_linked(packet) else "",
    )


def _band(packet: bytes) -> str:
    """Thermal cameras that name no band are known by other tags."""
    is_thermal = (
        xmp.text(packet, "ImageSource").lower() == "infraredcamera"  # DJI
        or xmp.number(packet, "TlinearGain") > 0  # FLIR
        or xmp.number(packet, "CentralWavelength") > _THERMAL_NM
    )
    name = xmp.text(packet, "BandName")
    return f"{name} LWIR".strip() if is_thermal and "LWIR" not in name else name


def _edits_are_applied(packet: bytes) -> bool:
    """Camera Raw keeps settings in a file that it has not changed, as well as in its exports."""
    if xmp.text(packet, "AlreadyApplied"):
        return xmp.flag(packet, "AlreadyApplied")
    # The earliest exports lack that flag, but name the RAW file that they were made from.
    return bool(xmp.text(packet, "RawFileName"))


def _known(text: str) -> str:
    return "" if _PLACEHOLDER.fullmatch(text) else text


def _positive(value: float) -> float:
    return round(float(value), 4) if 0 < value < 1e5 else 0.0


def _exposure(main: Directory, exif: Directory, packet: bytes) -> float:
    seconds = exif.number(EXPOSURE) or main.number(EXPOSURE) or xmp.number(packet, "ExposureTime")
    return float(f"{seconds:.4g}") if 0 < seconds < 1e6 else 0.0


def _crop_factor(exif: Directory, size: tuple[int, int]) -> float:
    """`size` is as the camera stated it. An editor that drops it may have resized the frame."""
    per_mm = exif.number(PLANE_RESOLUTION) / _MM_PER_UNIT.get(int(exif.number(PLANE_UNIT)), 25.4)
    factor = _FULL_FRAME_MM * per_mm / hypot(*size) if min(size) > 0 else 0
    return round(factor, 2) if _CROP_FACTORS[0] <= factor <= _CROP_FACTORS[1] else 0.0


def _black_level(levels: list[float], dtype: str) -> float | None:
    level = sum(levels) / len(levels) if levels else -1
    return level if 0 <= level < (255 if dtype == "uint8" else 65535) else None


def _aperture(exif: Directory, packet: bytes) -> float:
    if stated := _positive(exif.number(F_NUMBER) or xmp.number(packet, "FNumber")):
        return stated
    apex = exif.number(APERTURE_APEX)
    return round(2 ** (apex / 2), 1) if 0 < apex < 20 else 0.0


def _lens(metadata: Metadata, exif: Directory, packet: bytes, make: str, camera: str) -> str:
    name = _known(exif.text(LENS_MODEL))
    name = name or _known(xmp.text(packet, "LensModel")) or _known(xmp.text(packet, "Lens"))
    if not name and MAKER_NOTE in exif:
        name = _known(makernotes.lens_name(make, camera, metadata.image))
    limits = [_positive(value) for value in exif.numbers(LENS_RANGE, 4)]
    if name or len(limits) != 4 or not limits[0]:
        return name
    lengths, stops = (
        "-".join(dict.fromkeys(f"{value:g}" for value in pair if value))
        for pair in (limits[:2], limits[2:])
    )
    return f"{lengths}mm f/{stops}" if stops else f"{lengths}mm"


def _aspect_differs(size: tuple[int, int], original: tuple[int, int]) -> bool:
    """Turning and resizing keep the ratio of the sides, up to a pixel."""
    if min(*size, *original) <= 0:
        return False
    short = max(size) * min(original) / max(original)
    return abs(min(size) - short) > 1 + _SAME_ASPECT * short


def _crop(
    exif: Directory, packet: bytes, notes: makernotes.MakerNote, cut_to: tuple[int, int] | None
) -> str:
    causes = [notes.crop] if notes.crop else []
    if 1.01 < (zoom := exif.number(DIGITAL_ZOOM)) < 100:
        causes.append(f"digital zoom {zoom:.3g}")
    sides = [xmp.number(packet, "Crop" + side) for side in ("Left", "Top", "Right", "Bottom")]
    if xmp.flag(packet, "HasCrop") and sides != [0, 0, 1, 1]:
        causes.append("cropped to " + " ".join(f"{side:.2f}" for side in sides))
    elif cut_to:
        causes.append(f"cropped to {max(cut_to) / min(cut_to):.2f}:1")
    return ", ".join(causes)


def _is_panorama(main: Directory, exif: Directory, packet: bytes) -> bool:
    return (
        exif.number(RENDERING) == _APPLE_PANORAMA
        or bool(xmp.text(packet, "ProjectionType") and b"GPano" in packet)
        or xmp.flag(packet, "IsMergedPanorama")
        or bool(_STITCHER.search(main.text(SOFTWARE)))
    )


def _raw_correction(
    main: Directory, exif: Directory, make: str, notes: makernotes.MakerNote
) -> str:
    """Several makers correct the mosaic itself. Canon's flag is only a wish for its converter."""
    flag = "" if make.lower().startswith("canon") else _lens_correction(exif, b"", b"", notes)
    return makernotes.sony_raw_correction(main) or flag


def _lens_correction(
    exif: Directory, packet: bytes, edits: bytes, notes: makernotes.MakerNote
) -> str:
    """`edits` is the packet if its Camera Raw settings are in the pixels, else empty."""
    profiled = xmp.flag(edits, "LensProfileEnable")
    if (
        xmp.flag(packet, "VignetteCorrectionAlreadyApplied")
        or (profiled and xmp.numbers(packet, "LensProfileVignettingScale") != [0])
        or xmp.number(packet, "VignettingFlag")
    ):
        return "on"
    if (standard := exif.number(SHADING_CORRECTION, -1)) in (0, 1):
        return "on" if standard else "off"
    declined = xmp.text(edits, "LensProfileEnable") or xmp.text(packet, "VignettingFlag")
    return notes.lens_correction or ("off" if declined else "")


def _time(exif: Directory, packet: bytes) -> str:
    found = (
        _TIME.match(exif.text(TAKEN))
        or _TIME.match(exif.text(DIGITISED))
        or _TIME.match(xmp.text(packet, "DateTimeOriginal"))
    )
    return "{}-{}-{}T{}".format(*found.groups()) if found else ""


def _exif_transfer(exif: Directory) -> str:
    if exif.number(COLOUR_SPACE) == 1:
        return "srgb"
    if gamma := exif.number(GAMMA):
        return icc.curve_name(Transfer(gamma))
    adobe_rgb = exif.number(COLOUR_SPACE) == 2 or exif.child(INTEROPERABILITY).text(1) == "R03"
    return "gamma:2.2" if adobe_rgb else ""
