"""What a finished run left in OUT."""

import json
import os
from collections import Counter
from functools import cached_property
from typing import TYPE_CHECKING

from vigpipe.optics.profile import Profile
from vigpipe.optics.profile_document import from_document
from vigpipe.pipeline.opening import OUTPUT_NAMES
from vigpipe.state.catalogue import read_catalogue
from vigpipe.storage import Store, open_store

if TYPE_CHECKING:
    from pandas import DataFrame, DatetimeIndex
    from xarray import DataArray, Dataset, DataTree


class Results:
    """From `vigpipe.run` or `vigpipe.open_results`. The constructor is not public."""

    catalogue: "Dataset"
    """A row for each image and each group, in memory unless it was opened lazily."""

    def __init__(self, out: Store, lazy: bool = False, origin: Store | None = None) -> None:
        self._out, self._origin = out, origin
        self.catalogue = read_catalogue(out, lazy=lazy)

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

    def images(self) -> "DataFrame":
        """A row for each image, as in `results.images().query("outlier")`.

        Returns:
            The catalogue's variables along `image`, and those of each image's group. `group` is
            that group's number, or -1, and `time` holds times.
        """
        catalogue = self.catalogue

        def table(dim: str) -> "DataFrame":
            others = [name for name, each in catalogue.variables.items() if each.dims != (dim,)]
            return catalogue.drop_vars(others).to_dataframe()

        images = table("image").rename(columns={"image_group": "group"})
        images["time"] = times_of(images["time"].tolist())
        if "source_time" in images and images["source_time"].dtype.kind == "M":
            images["time"] = images.pop("source_time")  # which keeps fractions of a second
        plain = {name: name.removeprefix("source_") for name in images}
        images = images.rename(
            columns={old: new for old, new in plain.items() if new not in {*images, "image"}}
        )
        groups = table("group").rename(columns={name: f"{name}_of_group" for name in images})
        return images.join(groups, on="group")

    def corrected(self, group: str | None = None) -> "DataArray | Dataset | DataTree":
        """The corrected images, opened lazily, as in `results.corrected()[0].plot()`.

        After `write: none` they are read from the source and corrected as they are used, and have
        the pixels and the layout that `write: zarr` would give.

        Args:
            group: A group or an array in the store. By default, all the images.

        Returns:
            A DataArray for one array, a Dataset for several in one group, and else a DataTree.

        Raises:
            VigpipeError: If the run wrote files, or wrote nothing and its source has changed since.
        """
        from vigpipe.io.zarr.corrected import open_corrected
        from vigpipe.pipeline.reading import read_corrected

        settings = self.catalogue.attrs.get("config", "{}")
        if json.loads(settings).get("write") == "none":
            return read_corrected(self._out, self._origin, settings, group)
        return open_corrected(self._out.child(OUTPUT_NAMES["zarr"]), group)

    def __repr__(self) -> str:
        counts = Counter(self.catalogue["status"].values.tolist())
        statuses = ", ".join(f"{count:,} {status}" for status, count in sorted(counts.items()))
        groups = self.catalogue.sizes["group"]
        return f"<Results in {self._out.location}: {statuses}; groups: {groups}>"


def open_results(out: str | os.PathLike[str], *, lazy: bool = False) -> Results:
    """The last complete state of `out`. For example, `open_results("out").catalogue`.

    Args:
        out: The path or URL of a run's output, or of a library.
        lazy: Whether the catalogue is read as it is used. It then holds only until the next run.

    Raises:
        VigpipeError: If no run there has finished.
    """
    return Results(open_store(os.fspath(out)), lazy)


def times_of(texts: list[str]) -> "DatetimeIndex":
    """From the tags' text. An image with no time, or with a clock that was never set, gets NaT."""
    import pandas

    return pandas.to_datetime(texts, format="ISO8601", errors="coerce")
