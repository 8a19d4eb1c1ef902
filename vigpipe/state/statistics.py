"""Each measured image's arrays, as an `.npz` file under a name that says what they came from."""

from vigpipe.optics.arrays import Pixels
from vigpipe.state.cache import load
from vigpipe.state.workspace import Workspace

FOLDER = "statistics"
MEASURED_AS = "0.1.0"
"""The release since which images have been measured alike. It is in their statistics' names."""
FIT_FORMAT = 3
"""Of the tone curves and fits made from them. It is in their names, so old ones are made anew."""


def load_statistics(workspace: Workspace, name: str) -> dict[str, Pixels]:
    return dict(load(workspace, f"{FOLDER}/{name}"))
