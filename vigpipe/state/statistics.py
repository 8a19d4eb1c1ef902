"""Each measured image's arrays, as an `.npz` file under a name that says what they came from."""

import io
import zipfile
from collections.abc import Mapping

import numpy as np

from vigpipe.optics.arrays import Pixels
from vigpipe.state.workspace import Workspace

FOLDER = "statistics"


def store_statistics(workspace: Workspace, name: str, arrays: Mapping[str, Pixels]) -> None:
    data = io.BytesIO()
    # Unlike np.savez, this stamps no time on the members, so equal arrays give equal bytes.
    with zipfile.ZipFile(data, "w") as archive:
        for member, array in sorted(arrays.items()):
            with archive.open(zipfile.ZipInfo(f"{member}.npy"), "w") as stream:
                np.save(stream, array, allow_pickle=False)
    workspace.records.write(f"{FOLDER}/{name}", data.getvalue())


def load_statistics(workspace: Workspace, name: str) -> dict[str, Pixels]:
    try:
        with np.load(io.BytesIO(workspace.records.read(f"{FOLDER}/{name}"))) as arrays:
            return dict(arrays)
    except (zipfile.BadZipFile, EOFError, ValueError):
        raise workspace.damaged(f"{FOLDER}/{name}") from None
