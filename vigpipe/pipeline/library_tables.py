"""A library's catalogue: a run's tables without images, and its contributions and versions."""

import json
from collections import defaultdict
from dataclasses import dataclass
from typing import TYPE_CHECKING

from vigpipe import __version__
from vigpipe.calibration.contributions import Contribution
from vigpipe.io.zarr.documents import Node
from vigpipe.io.zarr.hierarchy import documents_of, new_group
from vigpipe.io.zarr.tables import Column, write_table
from vigpipe.optics.profile import Profile
from vigpipe.optics.profile_document import as_stored, to_document
from vigpipe.pipeline import rows
from vigpipe.state import catalogue, library
from vigpipe.state.catalogued import catalogued_groups, rows_along
from vigpipe.state.groups import GroupKey
from vigpipe.state.workspace import digest, to_json

if TYPE_CHECKING:
    from xarray import Dataset

CONTRIBUTION_COLUMNS = (
    Column("contribution_group", "int32", "the library's group that this group of a run adds to"),
    Column("contribution_out", "T", "the OUT that it came from"),
    Column("contribution_archive", "int32", "equal for those of one run, or that share images"),
    Column("contribution_image_count", "int64", "images in it", "1"),
    Column("contribution_weight", "float64", "share of it that no other contribution holds", "1"),
    Column("contribution_corner_stops", "float64", "corner loss that its run corrected", "stops"),
    Column("contribution_profile", "T", "id of its run's estimate"),
    Column("contribution_evidence", "T", "JSON of the likelihood that its images give"),
    Column("contribution_sample", "T", "JSON of those images' hashes and capture times"),
    Column("contribution_hashed", "bool", "whether the hashes are perceptual, and not checksums"),
    Column("contribution_key", "T", "JSON of all that its images have in common"),
    Column("contribution_description", "T", "JSON of its names and frame size"),
)
VERSION_COLUMNS = (
    Column("version", "int32", "number of this or an earlier version of the library"),
    Column("version_time", "T", "when it was made"),
    Column("version_outs", "T", "JSON of the OUTs that it added"),
    Column("version_image_count", "int64", "images in the library", "1"),
    Column("version_group_count", "int32", "groups in the library", "1"),
    Column("version_made_by", "T", "the version of vigpipe that made it"),
)


@dataclass(frozen=True, eq=False)
class LibraryGroup:
    """One lens at one focal length and aperture."""

    contributions: list[Contribution]
    weights: list[float]
    profile: Profile

    @property
    def image_count(self) -> int:
        shares = zip(self.contributions, self.weights, strict=True)
        return round(sum(each.image_count * weight for each, weight in shares))


def stored_groups(stored: "Dataset") -> list[LibraryGroup]:
    own_rows = defaultdict(list)
    for row in rows_along(stored, "contribution"):
        own_rows[row["contribution_group"]].append(row)
    groups = []
    for group in catalogued_groups(stored):
        contributions = [
            Contribution(
                GroupKey(**json.loads(row["contribution_key"])),
                json.loads(row["contribution_description"]),
                known.profile,
                known.evidence,
                tuple(json.loads(row["contribution_sample"])),
                row["contribution_image_count"],
                row["contribution_out"],
                row["contribution_hashed"],
                row["contribution_archive"],
            )
            for row, known in zip(own_rows[group.row["group"]], group.known, strict=True)
        ]
        assert group.profile
        groups.append(LibraryGroup(contributions, [k.weight for k in group.known], group.profile))
    return groups


def objects_of(groups: list[LibraryGroup], history: list[rows.Row]) -> dict[str, bytes]:
    """The Zarr objects of the last version in `history`, by key."""
    documents: dict[str, str] = {}

    def named(profile: Profile) -> str:
        document = to_document(profile)
        documents[name := digest(document)] = to_json(document)
        return name

    group_rows = [_group_row(at, each, named(each.profile)) for at, each in enumerate(groups)]
    contribution_rows = [
        _contribution_row(each, at, weight, named(each.profile))
        for at, group in enumerate(groups)
        for each, weight in zip(group.contributions, group.weights, strict=True)
    ]
    profile_rows = [{"profile": n, "profile_document": documents[n]} for n in sorted(documents)]
    tables = [
        ("image", rows.IMAGE_COLUMNS, []),
        ("group", rows.GROUP_COLUMNS, group_rows),
        ("profile", rows.PROFILE_COLUMNS, profile_rows),
        ("contribution", CONTRIBUTION_COLUMNS, contribution_rows),
        ("version", VERSION_COLUMNS, history),
        *((axis.name, (axis,), [{axis.name: v} for v in at]) for axis, at in rows.AXES.items()),
    ]
    nodes: dict[str, Node] = {}
    objects: dict[str, bytes] = {}
    for dim, columns, values in tables:
        nodes |= write_table(dim, columns, values, rows.SIZES | {dim: len(values)}, objects.update)
    objects |= documents_of(nodes, consolidated=[])
    attributes = {
        "vigpipe_version": __version__,
        "format_version": catalogue.FORMAT,
        library.FORMAT_KEY: library.FORMAT,
        "library_version": history[-1]["version"],
        "content_digest": digest(catalogue.Piece.of(objects.values())),
    }
    root = documents_of({"": new_group(attributes), **nodes}, [""])[catalogue.ROOT]
    return objects | {catalogue.ROOT: root}


def _group_row(number: int, group: LibraryGroup, profile_id: str) -> rows.Row:
    """It is described as its largest contribution is."""
    largest = max(group.contributions, key=lambda each: each.profile.image_count)
    shares = zip(group.contributions, group.weights, strict=True)
    profile = as_stored(group.profile)
    return (
        rows.blank_group_row()
        | {"channel": 0}
        | largest.description
        | rows.profile_columns(profile, blind=profile)
        | {
            "group": number,
            "group_key": json.dumps(largest.key._asdict()),
            "image_count": group.image_count,
            "fitted_count": profile.image_count,
            "scene_count": sum(w * each.description.get("scene_count", 1) for each, w in shares),
            "group_profile": profile_id,
            "blind_profile": profile_id,
            "drift_stops": 0.0,
            "group_evidence": "{}",
            "group_sample": "[]",
        }
    )


def _contribution_row(each: Contribution, group: int, weight: float, profile_id: str) -> rows.Row:
    values = {
        "group": group,
        "out": each.out,
        "archive": each.archive,
        "image_count": each.image_count,
        "weight": weight,
        "corner_stops": each.profile.corner_stops,
        "profile": profile_id,
        "evidence": json.dumps(each.evidence),
        "sample": json.dumps(each.sample),
        "hashed": each.is_perceptual,
        "key": json.dumps(each.key._asdict()),
        "description": json.dumps(each.description),
    }
    return {f"contribution_{name}": value for name, value in values.items()}
