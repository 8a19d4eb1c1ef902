"""Adobe lens correction profiles: V = 1 + k₁ r² + k₂ r⁴ + k₃ r⁶, with a centre and two scales."""

from collections.abc import Iterator, Mapping
from math import exp, hypot, log2
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from vigpipe.exchange.documents import Document, Exported
from vigpipe.exchange.refit import Rings, SampledLoss, as_falloff, as_gain, fit_rings
from vigpipe.exchange.settings import Setting, grouped, settings_of, with_predicted
from vigpipe.optics.arrays import Floats

FARTHEST_FOCUS_M = 10000
_NAMESPACES = {
    "xmlns:rdf": "http://www.w3.org/1999/02/22-rdf-syntax-ns#",
    "xmlns:photoshop": "http://ns.adobe.com/photoshop/1.0/",
    "xmlns:stCamera": "http://ns.adobe.com/photoshop/1.0/camera-profile",
}


def write(samples: list[SampledLoss]) -> Iterator[Document]:
    """A file for each lens on each camera, with RAW and developed images apart."""
    for settings in grouped(settings_of(samples), _file_key).values():
        tags, entries = settings[0].tags, []
        title = f"{tags.camera} {tags.lens} {settings[0].variant}".strip()
        root = Element("x:xmpmeta", {"xmlns:x": "adobe:ns:meta/"})
        about = SubElement(SubElement(root, "rdf:RDF", _NAMESPACES), "rdf:Description")
        about.set("rdf:about", "")
        profiles = SubElement(SubElement(about, "photoshop:CameraProfiles"), "rdf:Seq")
        settings = with_predicted(settings)
        for setting in settings:
            rings = fit_rings(setting.sample, (as_falloff, _as_series), stretch=True)
            profile = _add(profiles, "rdf:li", _description(setting))
            perspective = _add(profile, "stCamera:PerspectiveModel", {"Version": 2})
            _add(perspective, "stCamera:VignetteModel", _vignette(rings, setting.tags.shape))
            warnings = rings.losses + setting.warnings + _aperture_warnings(setting, settings)
            entries.append(Exported(setting.sample, rings.stops, warnings))
        ElementTree.indent(root)
        data = ElementTree.tostring(root, encoding="utf-8") + b"\n"
        yield Document(title, {".lcp": data}, entries)


def _file_key(setting: Setting) -> tuple[object, ...]:
    return setting.lens, setting.variant, setting.tags.raw, setting.tags.crop_factor


def _aperture_warnings(setting: Setting, settings: list[Setting]) -> list[str]:
    """Adobe's apertures are APEX values, which equal f-numbers only at f/2 and f/4."""
    if setting.tags.aperture in (2, 4) or len({each.key[1] for each in settings}) == 1:
        return []
    return ["RawTherapee takes this format's apertures for f-numbers, and may use another's curve"]


def _as_series(squared_radius: Floats, coefficients: Floats) -> Floats:
    """The series for 1 / V cut at r⁸, which RawTherapee applies in place of the formula."""
    k1, k2, k3 = coefficients
    series = [
        -k1,
        k1**2 - k2,
        2 * k1 * k2 - k1**3 - k3,
        k1**4 + k2**2 + 2 * k1 * k3 - 3 * k1**2 * k2,
    ]
    return as_gain(squared_radius, np.array(series))


def _add(parent: Element, tag: str, fields: Mapping[str, object]) -> Element:
    element = SubElement(parent, tag, {"rdf:parseType": "Resource"})
    for name, value in fields.items():
        text = f"{value:.6f}" if isinstance(value, float) else str(value)
        SubElement(element, f"stCamera:{name}").text = text
    return element


def _description(setting: Setting) -> dict[str, object]:
    tags = setting.tags
    return {
        "Author": "vigpipe",
        "Make": tags.make,
        "Model": tags.camera,
        "CameraPrettyName": tags.camera,
        "Lens": tags.lens,
        "LensPrettyName": tags.lens,
        "ProfileName": f"vigpipe ({tags.lens})",
        "CameraRawProfile": tags.raw,
        "SensorFormatFactor": tags.crop_factor,
        "ImageWidth": tags.shape[1],
        "ImageLength": tags.shape[0],
        "FocalLength": tags.focal_length,
        "FocusDistance": FARTHEST_FOCUS_M,
        "ApertureValue": 2 * log2(tags.aperture),  # APEX
    }


def _vignette(rings: Rings, shape: tuple[int, int]) -> dict[str, float]:
    """The "focal lengths" only set the unit of r, in long sides: here, the half-diagonal.

    With one unit at every setting, readers can interpolate the coefficients between settings.
    """
    (height, width), geometry = shape, rings.geometry
    half_diagonal = hypot(height, width) / 2
    return {
        "FocalLengthX": half_diagonal / max(shape) * exp(-geometry.stretch / 2),
        "FocalLengthY": half_diagonal / max(shape) * exp(geometry.stretch / 2),
        "ImageXCenter": 0.5 + geometry.centre_x * half_diagonal / width,
        "ImageYCenter": 0.5 + geometry.centre_y * half_diagonal / height,
    } | {f"VignetteModelParam{order}": k for order, k in enumerate(rings.coefficients.tolist(), 1)}
