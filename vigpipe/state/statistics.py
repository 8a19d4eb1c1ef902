"""Each measured image's arrays, as an `.npz` file under a name that says what they came from."""

import io
import zipfile
from collections.abc import Mapping

import numpy as np

from vigpipe.optics.arrays import Pixels
from vigpipe.state.workspace import Workspace

FOLDER = "statistics"
MEASURED_AS = "0.1.0"
"""The release since which images have been measured alike. It is in their statistics' names."""
FIT_FORMAT = 2
"""Of the tone curves and fits made from them. It is in their names, so old ones are made anew."""


def store_statistics(workspace: Workspace, name: str, arrays: Mapping[str, Pixels]) -> None:
    store_arrays(workspace, f"{FOLDER}/{name}", arrays)


def load_statistics(workspace: Workspace, name: str) -> dict[str, Pixels]:
    return load_arrays(workspace, f"{FOLDER}/{name}")


def store_arrays(workspace: Workspace, key: str, arrays: Mapping[str, Pixels]) -> None:
    data = io.BytesIO()
    # Unlike np.savez, this stamps no time on the members, so equal arrays give equal bytes.
    with zipfile.ZipFile(data, "w") as archive:
        for member, array in sorted(arrays.items()):
            with archive.open(zipfile.ZipInfo(f"{member}.npy"), "w") as stream:
                np.save(stream, array, allow_pickle=False)
    workspace.records.write(key, data.getvalue())


def load_arrays(workspace: Workspace, key: str) -> dict[str, Pixels]:
    try:
        with np.load(io.BytesIO(workspace.records.read(key))) as arrays:
            return dict(arrays)
    except (zipfile.BadZipFile, EOFError, ValueError):
        raise workspace.damaged(key) from None
