"""lensfun XML, version 1: V = 1 + k₁ r² + k₂ r⁴ + k₃ r⁶ around one centre for each lens.

What lensfun has no place for, the band and which tags are stand-ins, goes into a processing
instruction that lensfun passes over.
"""

import json
from collections.abc import Iterator
from math import isfinite
from statistics import median
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from vigpipe.errors import VigpipeError
from vigpipe.exchange.documents import Document, Exported
from vigpipe.exchange.lensfun_database import Calibration, Camera, Database, Lens, half_short_side
from vigpipe.exchange.refit import Sample, fit_rings
from vigpipe.exchange.settings import Setting, grouped, settings_of

INFINITY_M = 1000
DISTANCES_M = (0.25, 0.5, 1, 2, 4, 10, INFINITY_M)
"""Each curve is repeated at these. Far from all of them, lensfun mixes in other settings."""
_OWN_NAME = "vigpipe"
"""Our cameras' variant and our lenses' maker. Without it they would replace lensfun's own."""
_ANY_MOUNT = "Generic"
"""lensfun offers a lens with this mount on most of its cameras that take lenses."""


def write(samples: list[Sample]) -> Iterator[Document]:
    """One database, and one more for each body, band or crop that would collide in it."""
    for variant, settings in grouped(settings_of(samples), lambda each: each.variant).items():
        root, entries = Element("lensdatabase", version="1"), []
        for of_camera in grouped(settings, lambda each: each.camera).values():
            mount = _add_camera(root, of_camera)
            for of_lens in grouped(of_camera, _lens_and_frame).values():
                entries += _add_lens(root, of_lens, mount)
        ElementTree.indent(root)
        data = ElementTree.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"
        yield Document(f"lensfun {variant}", ".xml", data, entries)


def read(data: bytes) -> Database:
    """The vignetting in a lensfun database. Entities are refused, and no DTD is fetched."""
    parser = DefusedXMLParser(target=ElementTree.TreeBuilder(insert_pis=True))
    try:
        root = ElementTree.fromstring(data, parser)
    except DefusedXmlException:
        raise VigpipeError("the lensfun XML declares entities, which are not read") from None
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise VigpipeError(f"the lensfun XML is not well formed: {error}") from None
    if root.tag != "lensdatabase":
        raise VigpipeError(f"the XML is not a lensfun database: it starts with <{root.tag}>")
    try:
        return Database(
            tuple(map(_camera, root.findall("camera"))), tuple(map(_lens, root.findall("lens")))
        )
    except ValueError as error:
        raise VigpipeError(f"the lensfun XML is not valid: {error}") from None


def _lens_and_frame(setting: Setting) -> tuple[object, ...]:
    return setting.lens, setting.tags.crop_factor, round(setting.tags.aspect, 2)


def _add(parent: Element, tag: str, children: dict[str, object]) -> Element:
    element = SubElement(parent, tag)
    for name, value in children.items():
        SubElement(element, name).text = str(value)
    return element


def _add_camera(root: Element, settings: list[Setting]) -> str:
    """Add a camera with a mount of its own, as tags do not name the real one."""
    tags = min((setting.tags for setting in settings), key=lambda tags: tags.crop_factor)
    # lensfun takes a mount that starts in lower case for a fixed lens.
    fixed = all("lens" in setting.unknown for setting in settings)
    mount = f"{'fixed' if fixed else 'Mount'} of {tags.make} {tags.camera}"
    _add(root, "mount", {"name": mount})
    names = {"maker": tags.make, "model": tags.camera, "variant": _OWN_NAME}
    _add(root, "camera", names | {"mount": mount, "cropfactor": tags.crop_factor})
    return mount


def _add_lens(root: Element, settings: list[Setting], mount: str) -> list[Exported]:
    tags = settings[0].tags
    children = {
        "maker": _OWN_NAME,
        "model": tags.lens,
        "cropfactor": tags.crop_factor,
        "aspect-ratio": round(max(tags.aspect, 1 / tags.aspect), 4),
        "mount": mount,
    }
    lens = _add(root, "lens", children)
    if not any({"lens", "crop_factor"} & {*setting.unknown} for setting in settings):
        SubElement(lens, "mount").text = _ANY_MOUNT

    # There is one centre for all settings, in halves of the short side.
    geometries = [fit_rings(setting.sample).geometry for setting in settings]
    unit = half_short_side(tags.aspect)
    x = round(median(geometry.centre_x for geometry in geometries) / unit, 4)
    y = round(median(geometry.centre_y for geometry in geometries) / unit, 4)
    if x or y:
        SubElement(lens, "center", x=f"{x:g}", y=f"{y:g}")
    calibration = SubElement(lens, "calibration")
    return [_add_vignetting(calibration, setting, (x * unit, y * unit)) for setting in settings]


def _add_vignetting(
    calibration: Element, setting: Setting, centre: tuple[float, float]
) -> Exported:
    rings, tags = fit_rings(setting.sample, centre=centre), setting.tags
    terms = {f"k{order}": round(k, 6) for order, k in enumerate(rings.coefficients, 1)}
    for distance in DISTANCES_M:
        numbers = {"focal": tags.focal_length, "aperture": tags.aperture, "distance": distance}
        attributes = {name: f"{value:g}" for name, value in (numbers | terms).items()}
        vignetting = SubElement(calibration, "vignetting", {"model": "pa"} | attributes)
        if tags.band or setting.unknown:
            extras = json.dumps({"band": tags.band, "unknown": setting.unknown})
            vignetting.append(ElementTree.PI(_OWN_NAME, extras.replace(">", r"\u003e")))
    return Exported(setting.sample, rings.stops, rings.losses + setting.warnings)


def _camera(element: Element) -> Camera:
    return Camera(
        makers=_texts(element, "maker"),
        models=_texts(element, "model"),
        mount=element.findtext("mount", "").strip(),
        crop_factor=_positive(element.findtext("cropfactor"), "cropfactor", element),
    )


def _lens(element: Element) -> Lens:
    aspect = 0.0
    if ratio := element.findtext("aspect-ratio"):
        width, _, height = ratio.partition(":")
        sides = [_positive(side, "aspect-ratio", element) for side in (width, height or "1")]
        aspect = max(sides) / min(sides)
    centre = next((each.attrib for each in element.findall("center")), {})
    x, y = (_finite(centre.get(axis, "0"), "center", element) for axis in "xy")
    calibrations = element.findall("calibration/vignetting[@model='pa']")
    return Lens(
        makers=_texts(element, "maker"),
        models=_texts(element, "model"),
        mounts=_texts(element, "mount"),
        crop_factor=_positive(element.findtext("cropfactor"), "cropfactor", element),
        aspect=aspect,
        centre=(x, y),
        calibrations=tuple(_calibration(each, element) for each in calibrations),
    )


def _calibration(element: Element, lens: Element) -> Calibration:
    band, unknown = _extras(element)
    focal_length, aperture = (
        0.0 if name in unknown else _positive(element.get(attribute), attribute, lens)
        for name, attribute in (("focal_length", "focal"), ("aperture", "aperture"))
    )
    return Calibration(
        focal_length=focal_length,
        aperture=aperture,
        distance=_finite(element.get("distance", str(INFINITY_M)), "distance", lens),
        coefficients=tuple(_finite(element.get(k, "0"), k, lens) for k in ("k1", "k2", "k3")),
        band=band,
        crop_factor_known="crop_factor" not in unknown,
    )


def _extras(vignetting: Element) -> tuple[str, list[str]]:
    for child in vignetting:
        target, _, text = (child.text or "").partition(" ")
        if target == _OWN_NAME:
            match json.loads(text):
                case {"band": str(band), "unknown": list(unknown)}:
                    return band, unknown
            raise ValueError(f"a <?{_OWN_NAME}?> instruction is damaged")
    return "", []


def _texts(element: Element, tag: str) -> tuple[str, ...]:
    """Every value of a tag, which may be repeated for each language."""
    return tuple(text for child in element.findall(tag) if (text := (child.text or "").strip()))


def _finite(text: str | None, name: str, owner: Element) -> float:
    try:
        if isfinite(value := float(text or "")):
            return value
    except ValueError:
        pass
    raise ValueError(f"{owner.findtext('model')!r} needs a number for {name}, not {text or ''!r}")


def _positive(text: str | None, name: str, owner: Element) -> float:
    if (value := _finite(text, name, owner)) <= 0:
        raise ValueError(f"{owner.findtext('model')!r} needs {name} above zero, not {text!r}")
    return value
