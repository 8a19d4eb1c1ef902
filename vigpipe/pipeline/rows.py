"""The catalogue's columns, and the row of each image, group and profile."""

import json
from collections.abc import Iterator
from math import nan
from typing import Any, TypeAlias

import numpy as np

from vigpipe.checks.outliers import RINGS
from vigpipe.grouping.images import Grouper, Image
from vigpipe.io.zarr.tables import Column
from vigpipe.optics.falloff import Radial
from vigpipe.optics.models import GIVEN_MODELS, MODELS
from vigpipe.optics.profile import CURVE_RADII, Profile, corrected_curve
from vigpipe.pipeline.fit import Fit
from vigpipe.state.groups import ImageGroup
from vigpipe.state.records import Outcome, Record

Row: TypeAlias = dict[str, Any]

PARAMETERS = 12
SIZES = {"ring": RINGS, "radius": len(CURVE_RADII), "parameter": PARAMETERS}
REMOVED = "it was removed from the source"
NOT_MIRRORED = f"{REMOVED}'s images, and so from the store that mirrors them"
EDITED = "its output was edited, and stays as it is"
_LENGTH = "half-diagonals"

IMAGE_COLUMNS = (
    Column("path", "T", "path relative to the source"),
    Column("plane", "int32", "index of the frame in its file, or in its block of a Zarr array"),
    Column("status", "T", "corrected, unchanged, skipped or failed"),
    Column("reason", "T", "why it was not corrected in full"),
    Column("removed", "bool", "whether it has left the source"),
    Column("output", "T", "where the output keeps it"),
    Column("image_group", "int32", "its group, or -1"),
    Column("image_profile", "T", "id of the profile that made its output"),
    Column("image_origin", "T", "where that profile came from"),
    Column("image_dark", "T", "the dark frames that were taken off it"),
    Column("time", "T", "when it was taken"),
    Column("height", "int32", "height in sensor orientation", "pixels"),
    Column("width", "int32", "width in sensor orientation", "pixels"),
    Column("clipped_share", "float32", "share of its values that the gain clipped at white", "1"),
    Column("outlier", "bool", "whether it disagrees with its profile"),
    Column("own_corner_stops", "float32", "corner loss that this image alone shows", "stops"),
    Column("own_error_stops", "float32", "standard error of own_corner_stops", "stops"),
    Column(
        "ring_stops", "float32", "mean darkness of a ring, less the frame's", "stops", ("ring",)
    ),
)
GROUP_COLUMNS = (
    Column("group", "int32", "number of the group"),
    Column("title", "T", "the group in words"),
    Column("group_key", "T", "JSON of all that its images have in common"),
    *(Column(name, "T", name) for name in ("make", "camera", "serial", "lens", "band")),
    Column("channel", "int32", "its place among the groups that differ from it only in band"),
    Column("label", "T", "folder, stack or name that the group was formed by"),
    Column("focal_length", "float64", "focal length", "mm"),
    Column("aperture", "float64", "f-number", "1"),
    Column("frame_height", "int32", "commonest height", "pixels"),
    Column("frame_width", "int32", "commonest width", "pixels"),
    Column("image_count", "int64", "images in the group", "1"),
    Column("fitted_count", "int32", "images that its profile was fitted on", "1"),
    Column("instrument", "T", "whose priors the estimate used: camera or microscope"),
    Column("scene_count", "float64", "different scenes that those images are worth", "1"),
    Column("overlap_before_stops", "float64", "corner loss that held-out overlaps show", "stops"),
    Column("overlap_after_stops", "float64", "the same after correction", "stops"),
    Column("seam_before_stops", "float64", "median step in brightness where tiles meet", "stops"),
    Column("seam_after_stops", "float64", "the same after correction", "stops"),
    Column("group_profile", "T", "id of its current profile"),
    Column("origin", "T", "where its profile came from"),
    Column("darks", "T", "the dark frames that were chosen for its images"),
    Column("group_reason", "T", "why less than the full estimate is corrected, or nothing"),
    Column("model", "T", "model of the fall-off"),
    Column("transfer", "T", "how stored values encode light"),
    Column("black_level", "float64", "stored value of no light", "levels"),
    Column("strength", "float64", "share of the estimated loss that is corrected", "1"),
    Column("corner_stops", "float64", "mean loss corrected at the four corners", "stops"),
    Column("corner_low", "float64", "low end of the corner loss's 95% interval", "stops"),
    Column("corner_high", "float64", "high end of the corner loss's 95% interval", "stops"),
    Column("centre_x", "float64", "optical centre, right of the frame's middle", _LENGTH),
    Column("centre_y", "float64", "optical centre, below the frame's middle", _LENGTH),
    Column("stretch", "float64", "log of the rings' height over their width", "1"),
    Column("shear", "float64", "the same along the diagonals", "1"),
    Column(
        "parameters",
        "float64",
        "the model's parameters; units are in their names",
        "",
        ("parameter",),
    ),
    Column("parameter_names", "T", "name and units of each parameter", "", ("parameter",)),
    Column("curve_stops", "float64", "loss corrected along the diagonals", "stops", ("radius",)),
    Column("curve_low", "float64", "low end of the loss's 95% interval", "stops", ("radius",)),
    Column("curve_high", "float64", "high end of the loss's 95% interval", "stops", ("radius",)),
    Column("blind_profile", "T", "id of the estimate made from the images alone"),
    Column("blind_corner_stops", "float64", "corner loss of that estimate, in full", "stops"),
    Column("blind_curve_stops", "float64", "curve of that estimate", "stops", ("radius",)),
    Column(
        "drift_stops", "float64", "later images' loss less earlier ones', if that is clear", "stops"
    ),
    Column("group_evidence", "T", "JSON of the likelihood that predicts other settings"),
    Column("group_sample", "T", "JSON of the fitted images' hashes and times, for a library"),
)
PROFILE_COLUMNS = (
    Column("profile", "T", "id of the profile"),
    Column("profile_document", "T", "JSON of the whole profile"),
)
AXES = {
    Column("radius", "float64", "distance from the frame's middle", _LENGTH): CURVE_RADII,
    Column("ring", "float64", "middle radius of the ring", _LENGTH): (np.arange(RINGS) + 0.5)
    / RINGS,
}


def image_rows(record: Record, kind: str, grouper: Grouper) -> Iterator[tuple[Image | None, Row]]:
    """Without the columns that need its group or profile."""
    entry, output = record.entry, record.output(kind)
    place = output.place if output.size else ""
    if not record.frames:
        status = "skipped" if entry.skip_because or record.removed else "failed"
        reason = (
            REMOVED
            if record.removed
            else entry.skip_because or entry.fail_because or record.problem
        )
        row = _image_row(entry.path, next(iter(output.outcomes), Outcome("failed")), place, record)
        yield None, row | {"status": status, "reason": reason}
    for image in grouper.images(record):
        made = output.outcomes[image.index : image.index + 1] or [Outcome("failed")]
        row = _image_row(image.path, made[0], place, record)
        row["height"], row["width"] = image.frame.shape[:2]
        row |= {"plane": image.index, "time": image.tags.time}
        if record.removed:
            is_mirrored = kind == "zarr" and place == entry.path
            reason = NOT_MIRRORED if is_mirrored else REMOVED + "; its output stays" * bool(place)
            row |= {"status": "skipped", "reason": reason}
        elif failure := record.problem or output.failure:
            row |= {"status": "failed", "reason": failure}
        elif not output.outcomes:
            row |= {"status": "skipped", "reason": "no run has looked at it since it was listed"}
        elif output.edited:
            row["reason"] = "; ".join(filter(None, (row["reason"], EDITED)))
        yield None if record.removed else image, row


def _image_row(path: str, outcome: Outcome, place: str, record: Record) -> Row:
    return {
        "path": path,
        "plane": 0,
        "status": outcome.status,
        "reason": outcome.reason,
        "removed": record.removed,
        "output": place,
        "image_profile": outcome.profile,
        "time": "",
        "height": 0,
        "width": 0,
        "clipped_share": outcome.clipped_share,
        "outlier": outcome.outlier,
        "own_corner_stops": outcome.own_corner_stops,
        "own_error_stops": outcome.own_error_stops,
        "ring_stops": outcome.ring_stops or (None,) * RINGS,
    }


def group_row(
    group: ImageGroup, fit: Fit, profile: Profile | None, blind: Profile | None, drift: float
) -> Row:
    tags, key = group.tags, group.key
    row = blank_group_row()
    row |= {name: getattr(tags, name) for name in ("make", "camera", "serial", "lens", "band")}
    row |= {
        "group": group.number,
        "title": group.title,
        "group_key": json.dumps(group.stored_key._asdict()),
        "channel": group.channel[0],
        "label": key.label,
        "focal_length": key.focal_length or nan,
        "aperture": key.aperture or nan,
        "frame_height": group.shape[0],
        "frame_width": group.shape[1],
        "image_count": group.count,
        "fitted_count": profile.image_count if profile else 0,
        "group_profile": fit.profile,
        "darks": group.dark_origins,
        "group_reason": fit.refusal,
        "transfer": key.transfer,
        "blind_profile": fit.blind,
        "drift_stops": drift,
        "group_evidence": json.dumps(fit.evidence),
        "instrument": fit.instrument,
        "group_sample": json.dumps(fit.sample),
    }
    if fit.scene_count is not None:
        row["scene_count"] = fit.scene_count
    if fit.step_stops:
        row["seam_before_stops"], row["seam_after_stops"] = fit.step_stops
    if fit.overlap_stops:
        row["overlap_before_stops"], row["overlap_after_stops"] = fit.overlap_stops
    return row | profile_columns(profile, blind)


def blank_group_row() -> Row:
    return {
        column.name: np.full(
            [SIZES[dim] for dim in column.dims], "" if column.dtype == "T" else nan
        ).tolist()
        for column in GROUP_COLUMNS
    }


def profile_columns(profile: Profile | None, blind: Profile | None) -> Row:
    row = _applied_columns(profile) if profile else {}
    if blind:
        row["blind_corner_stops"] = blind.vignetting.corner_stops
        row["blind_curve_stops"] = blind.vignetting.curve()
    return row


def _applied_columns(profile: Profile) -> Row:
    row = {
        name: getattr(profile, name)
        for name in ("origin", "model", "black_level", "strength", "corner_stops")
    }
    row |= {"group_reason": profile.reason, "curve_stops": corrected_curve(profile)}
    row["corner_low"], row["corner_high"] = profile.corner_interval
    if profile.vignetting.margins:
        estimate = profile.vignetting.curve()
        row |= {
            "curve_low": estimate - profile.vignetting.margins,
            "curve_high": estimate + profile.vignetting.margins,
        }
    if isinstance(shading := profile.vignetting.shading, Radial):
        values = shading.parameters[:PARAMETERS]
        listed = [
            f"{each.name} [{each.units}]"
            for each in (MODELS | GIVEN_MODELS)[shading.model].parameters
        ]
        names = [*listed, *(f"term {n + 1} [1]" for n in range(len(listed), PARAMETERS))][
            : len(values)
        ]
        unused = PARAMETERS - len(values)
        row |= vars(shading.geometry)
        row |= {
            "parameters": [*values, *[nan] * unused],
            "parameter_names": [*names, *[""] * unused],
        }
    return row
