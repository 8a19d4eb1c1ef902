"""The groups of a finished catalogue, read back as values."""

import json
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

from vigpipe.inference.lens import Known
from vigpipe.optics.profile import Profile
from vigpipe.optics.profile_document import from_document
from vigpipe.state.groups import GroupKey

if TYPE_CHECKING:
    from xarray import Dataset


@dataclass(frozen=True, eq=False)
class CataloguedGroup:
    key: GroupKey
    row: dict[str, Any]
    """Its value of each variable along `group`."""
    profile: Profile | None
    """None if it was refused one."""
    blind: Profile | None
    """The estimate from its images alone, if one was made."""
    known: list[Known]
    """What that estimate rests on: the run's evidence or, in a library, each archive's."""

    @property
    def setting(self) -> tuple[float, float]:
        return self.key.focal_length, self.key.aperture


def catalogued_groups(catalogue: "Dataset") -> list[CataloguedGroup]:
    documents = dict(
        zip(catalogue["profile"].values, catalogue["profile_document"].values, strict=True)
    )
    load = cache(lambda name: from_document(json.loads(documents[name])))
    contributions = defaultdict(list)
    for row in rows_along(catalogue, "contribution"):
        contributions[row["contribution_group"]].append(row)

    groups = []
    for row in rows_along(catalogue, "group"):
        key = GroupKey(**json.loads(row["group_key"]))
        setting = key.focal_length, key.aperture
        profile, blind = (
            load(row[f]) if row[f] else None for f in ("group_profile", "blind_profile")
        )
        known = [
            Known(
                load(each["contribution_profile"]),
                *setting,
                json.loads(each["contribution_evidence"]),
                str(each["contribution_archive"]),
                each["contribution_weight"],
            )
            for each in contributions[row["group"]]
        ]
        if blind and not known:
            known = [Known(blind, *setting, json.loads(row["group_evidence"]))]
        groups.append(CataloguedGroup(key, row, profile, blind, known))
    return groups


def rows_along(catalogue: "Dataset", dim: str) -> list[dict[str, Any]]:
    """In plain Python values."""
    columns = {
        str(name): variable.values.tolist()
        for name, variable in catalogue.variables.items()
        if variable.dims[:1] == (dim,)
    }
    return [
        dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)
    ]
