"""Write lensfun XML that adds our vignetting to what lensfun already knows of a lens."""

import json
from collections.abc import Iterator
from copy import deepcopy
from math import isclose
from statistics import median
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from vigpipe.exchange.documents import Document, Exported
from vigpipe.exchange.lensfun import INFINITY_M, OWN_NAME
from vigpipe.exchange.lensfun_database import half_short_side
from vigpipe.exchange.lensfun_installed import (
    BEST_MATCH,
    Installed,
    crop_of,
    move_to_sensor,
    set_text,
    without_vignetting,
)
from vigpipe.exchange.refit import SampledLoss, fit_rings
from vigpipe.exchange.settings import SAME_CROP, Setting, grouped, settings_of, with_predicted

DISTANCES_M = (0.25, 0.5, 1, 2, 4, 10, INFINITY_M)
"""Each curve is repeated at these. Far from all of them, lensfun mixes in other settings."""
CREDIT = " All but the vignetting is from lensfun's database, under CC BY-SA 3.0. "
NO_DATABASE = (
    "lensfun's database is not on this machine, so the entry has no distortion data and must be "
    f"chosen by hand, under the camera marked ({OWN_NAME}); install `vigpipe[lensfun]` and export "
    "again to have it chosen automatically"
)
REPLACED = "lensfun keeps one entry for a lens on one sensor size, so it will use the curves of {}"


def write(samples: list[SampledLoss]) -> Iterator[Document]:
    """One database, and one more for each body, band or crop that would collide in it."""
    installed = Installed.load()
    for variant, settings in grouped(settings_of(samples), lambda each: each.variant).items():
        root, lenses = Element("lensdatabase", version="1"), []
        for of_camera in grouped(settings, lambda each: each.camera).values():
            camera = _add_camera(root, of_camera, installed)
            for of_lens in grouped(of_camera, _lens_and_frame).values():
                lenses.append(_lens(camera, of_lens, installed))
        root.extend(_one_of_each(lenses))
        ElementTree.indent(root)
        data = ElementTree.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"
        entries = [entry for _, own in lenses for entry in own]
        yield Document(f"lensfun {variant}", {".xml": data}, entries)


def _lens_and_frame(setting: Setting) -> tuple[object, ...]:
    return setting.lens, setting.tags.crop_factor, round(setting.tags.aspect, 2)


def _element(tag: str, children: dict[str, object]) -> Element:
    element = Element(tag)
    for name, value in children.items():
        SubElement(element, name).text = str(value)
    return element


def _add_camera(root: Element, settings: list[Setting], installed: Installed) -> Element:
    """A copy of lensfun's entry, or else one with a mount of its own, as tags name none."""
    tags = min((setting.tags for setting in settings), key=lambda tags: tags.crop_factor)
    camera = deepcopy(installed.camera(tags.make, tags.camera))
    if camera is None:
        # lensfun takes a mount that starts in lower case for a fixed lens.
        fixed = all("lens" in setting.unknown for setting in settings)
        mount = f"{'fixed' if fixed else 'Mount'} of {tags.make} {tags.camera}"
        root.append(_element("mount", {"name": mount}))
        # With a word more, it loses to any entry of this camera that could not be looked up.
        model = tags.camera if len(installed.root) else f"{tags.camera} ({OWN_NAME})"
        names = {"maker": tags.make, "model": model, "variant": OWN_NAME}
        camera = _element("camera", names | {"mount": mount, "cropfactor": tags.crop_factor})
    root.append(camera)
    return camera


def _lens(
    camera: Element, settings: list[Setting], installed: Installed
) -> tuple[Element, list[Exported]]:
    tags, mount = settings[0].tags, camera.findtext("mount", "")
    # Programs take the crop factor from the camera's entry. The tags' differs in a crop mode.
    is_whole = isclose(tags.crop_factor, crop_of(camera), rel_tol=SAME_CROP)
    crop_factor = tags.crop_factor
    if is_whole or "crop_factor" in settings[0].unknown:
        crop_factor = crop_of(camera)
    aspect = round(max(tags.aspect, 1 / tags.aspect), 4)

    theirs, is_same_lens = installed.lens(mount, tags.lens, crop_factor)
    if theirs is None:
        sensor = {"cropfactor": crop_factor, "aspect-ratio": aspect}
        lens = _element("lens", {"maker": OWN_NAME, "model": tags.lens, "mount": mount, **sensor})
        _add_centre(lens, settings)
    else:
        lens = without_vignetting(theirs)
        lens.insert(0, ElementTree.Comment(CREDIT))
        if not is_same_lens:
            for tag, text in ("maker", OWN_NAME), ("model", tags.lens), ("mount", mount):
                set_text(lens, tag, text)
        # Under the same names and crop factor it replaces their entry. Theirs for a larger
        # sensor has to stay, since our curves do not reach its corners.
        if not is_same_lens or crop_factor >= BEST_MATCH[1] * crop_of(theirs):
            move_to_sensor(lens, crop_factor / (BEST_MATCH[0] + 0.005), aspect)

    lengths = [float(each.get("focal", 0)) for each in lens.iterfind("calibration/distortion")]
    if lens.find("calibration") is None:
        SubElement(lens, "calibration")
    entries = [
        _add_vignetting(lens, setting, crop_of(lens) / crop_factor)
        for setting in with_predicted(settings, lengths)
    ]
    if not len(installed.root):
        for entry in entries:
            entry.warnings.append(NO_DATABASE)
    return lens, entries


def _add_centre(lens: Element, settings: list[Setting]) -> None:
    """There is one for all settings. An entry of lensfun's keeps its own, as distortion uses it."""
    geometries = [fit_rings(setting.sample).geometry for setting in settings]
    unit = half_short_side(settings[0].tags.aspect)
    x = round(median(geometry.centre_x for geometry in geometries) / unit, 4)
    y = round(median(geometry.centre_y for geometry in geometries) / unit, 4)
    if x or y:
        SubElement(lens, "center", x=f"{x:g}", y=f"{y:g}")


def _add_vignetting(lens: Element, setting: Setting, corner_radius: float) -> Exported:
    """`corner_radius` is the frame's half-diagonal, in those of the entry's sensor."""
    tags, centre = setting.tags, next((each.attrib for each in lens.iterfind("center")), {})
    x, y = (float(centre.get(axis, 0)) * half_short_side(tags.aspect) for axis in "xy")
    rings = fit_rings(setting.sample, centre=(x, y))
    coefficients = rings.coefficients / corner_radius ** np.array([2, 4, 6])
    terms = {f"k{order}": round(k, 6) for order, k in enumerate(coefficients, 1)}
    for distance in DISTANCES_M:
        numbers = {"focal": tags.focal_length, "aperture": tags.aperture, "distance": distance}
        attributes = {name: f"{value:g}" for name, value in (numbers | terms).items()}
        vignetting = Element("vignetting", {"model": "pa"} | attributes)
        lens.findall("calibration")[-1].append(vignetting)
        if tags.band or setting.unknown:
            extras = json.dumps({"band": tags.band, "unknown": setting.unknown})
            vignetting.append(ElementTree.PI(OWN_NAME, extras.replace(">", r"\u003e")))
    return Exported(setting.sample, rings.stops, rings.losses + setting.warnings)


def _one_of_each(lenses: list[tuple[Element, list[Exported]]]) -> Iterator[Element]:
    """Of entries that lensfun takes for one, the one with most images, on all of their mounts."""

    def identity(lens: tuple[Element, list[Exported]]) -> tuple[str | None, ...]:
        return tuple(map(lens[0].findtext, ("maker", "model", "cropfactor")))

    def image_count(lens: tuple[Element, list[Exported]]) -> int:
        return sum(entry.sample.source.profile.image_count for entry in lens[1])

    for rivals in grouped(lenses, identity).values():
        (kept, entries), *others = sorted(rivals, key=image_count, reverse=True)
        for other, unused in others:
            mounts = [mount.text for mount in kept.iterfind("mount")]
            kept.extend(mount for mount in other.iterfind("mount") if mount.text not in mounts)
            for entry in unused:
                entry.warnings.append(REPLACED.format(entries[0].sample.source.title))
        yield kept
