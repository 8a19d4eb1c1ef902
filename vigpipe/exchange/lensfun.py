"""Read lensfun XML, version 1: V = 1 + k₁ r² + k₂ r⁴ + k₃ r⁶ around one centre for each lens.

What lensfun has no place for, the band and which tags are stand-ins, goes into a processing
instruction that lensfun passes over.
"""

import json
from math import isfinite
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from vigpipe.errors import VigpipeError
from vigpipe.exchange.lensfun_database import Calibration, Camera, Database, LensEntry

INFINITY_M = 1000
OWN_NAME = "vigpipe"
"""Marks what vigpipe wrote in a lensfun file."""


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


def _camera(element: Element) -> Camera:
    return Camera(
        makers=_texts(element, "maker"),
        models=_texts(element, "model"),
        mount=element.findtext("mount", "").strip(),
        crop_factor=_positive(element.findtext("cropfactor"), "cropfactor", element),
    )


def _lens(element: Element) -> LensEntry:
    aspect = 0.0
    if ratio := element.findtext("aspect-ratio"):
        width, _, height = ratio.partition(":")
        sides = [_positive(side, "aspect-ratio", element) for side in (width, height or "1")]
        aspect = max(sides) / min(sides)
    centre = next((each.attrib for each in element.findall("center")), {})
    x, y = (_finite(centre.get(axis, "0"), "center", element) for axis in "xy")
    calibrations = element.findall("calibration/vignetting[@model='pa']")
    return LensEntry(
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
        if target == OWN_NAME:
            match json.loads(text):
                case {"band": str(band), "unknown": list(unknown)}:
                    return band, unknown
            raise ValueError(f"a <?{OWN_NAME}?> instruction is damaged")
    return "", []


def _texts(element: Element, tag: str) -> tuple[str, ...]:
    """Every value of a tag, which may be repeated for each language."""
    texts = ((child.text or "").strip() for child in element.findall(tag))
    return tuple(text.removesuffix(f" ({OWN_NAME})") for text in texts if text)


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
