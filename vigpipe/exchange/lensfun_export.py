"""Write lensfun XML."""

import json
from collections.abc import Iterator
from statistics import median
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from vigpipe.exchange.documents import Document, Exported
from vigpipe.exchange.lensfun import INFINITY_M, OWN_NAME
from vigpipe.exchange.lensfun_database import half_short_side
from vigpipe.exchange.refit import Sample, fit_rings
from vigpipe.exchange.settings import Setting, grouped, settings_of

DISTANCES_M = (0.25, 0.5, 1, 2, 4, 10, INFINITY_M)
"""Each curve is repeated at these. Far from all of them, lensfun mixes in other settings."""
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
    names = {"maker": tags.make, "model": tags.camera, "variant": OWN_NAME}
    _add(root, "camera", names | {"mount": mount, "cropfactor": tags.crop_factor})
    return mount


def _add_lens(root: Element, settings: list[Setting], mount: str) -> list[Exported]:
    tags = settings[0].tags
    children = {
        "maker": OWN_NAME,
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
            vignetting.append(ElementTree.PI(OWN_NAME, extras.replace(">", r"\u003e")))
    return Exported(setting.sample, rings.stops, rings.losses + setting.warnings)
