"""What a finished run left in OUT."""

import json
import os
from collections import Counter
from functools import cached_property
from typing import TYPE_CHECKING

from vigpipe.optics.profile import Profile
from vigpipe.pipeline.opening import OUTPUT_NAMES
from vigpipe.state.catalogue import read_catalogue
from vigpipe.state.profiles import from_document
from vigpipe.storage import Store, open_store

if TYPE_CHECKING:
    from xarray import DataArray, Dataset, DataTree


class Results:
    """From `vigpipe.run` or `vigpipe.open_results`. The constructor is not public."""

    catalogue: "Dataset"
    """A row for each image and each group, in memory unless it was opened lazily."""

    def __init__(self, out: Store, lazy: bool = False) -> None:
        self._out, self.catalogue = out, read_catalogue(out, lazy=lazy)

    @cached_property
    def profiles(self) -> dict[int, Profile]:
        """Each group's current profile, by its number. A group that was refused one is left out."""
        documents = self.catalogue["profile_document"].to_series()
        names = self.catalogue["group_profile"].to_series()
        return {
            group: from_document(json.loads(documents[name]))
            for group, name in names.items()
            if name
        }

    def corrected(self, group: str | None = None) -> "DataArray | Dataset | DataTree":
        """The corrected Zarr images, opened lazily. `group` names a group or an array in the store.

        One array is a DataArray, several in one group a Dataset, and several groups a DataTree.
        """
        from vigpipe.io.zarr.corrected import open_corrected

        return open_corrected(self._out.child(OUTPUT_NAMES["zarr"]), group)

    def __repr__(self) -> str:
        counts = Counter(self.catalogue["status"].values.tolist())
        statuses = ", ".join(f"{count:,} {status}" for status, count in sorted(counts.items()))
        groups = self.catalogue.sizes["group"]
        return f"<Results in {self._out.location}: {statuses}; groups: {groups}>"


def open_results(out: str | os.PathLike[str], *, lazy: bool = False) -> Results:
    """The last complete state of `out`. Raises `VigpipeError` if no run there has finished.

    A `lazy` catalogue is read as it is used, so it holds only until the next run on `out`.
    """
    return Results(open_store(os.fspath(out)), lazy)
