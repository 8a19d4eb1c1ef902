"""The groups of a finished catalogue, read back as values."""

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from vigpipe.optics.profile import Profile
from vigpipe.state.groups import GroupKey
from vigpipe.state.profiles import from_document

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
    evidence: dict[str, Any]
    """What that estimate rests on. Empty if it cannot be combined with other evidence."""


def catalogued_groups(catalogue: "Dataset") -> list[CataloguedGroup]:
    documents = zip(catalogue["profile"].values, catalogue["profile_document"].values, strict=True)
    names = {*catalogue["group_profile"].values, *catalogue["blind_profile"].values}
    profiles = {name: from_document(json.loads(text)) for name, text in documents if name in names}
    return [
        CataloguedGroup(
            GroupKey(**json.loads(row["group_key"])),
            row,
            profiles.get(row["group_profile"]),
            profiles.get(row["blind_profile"]),
            json.loads(row["group_evidence"]),
        )
        for row in rows_along(catalogue, "group")
    ]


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
