"""What matching found in a group's sample, as an `.npz` file, with the pairs that did not match.

Frames go by the names of their statistics, so a later sample can reuse the pairs that it shares.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from vigpipe.features.overlap.pairing import Pair
from vigpipe.features.overlap.points import Overlap
from vigpipe.optics.arrays import Pixels
from vigpipe.state.cache import load
from vigpipe.state.workspace import Workspace

FOLDER = "overlaps"
FORMAT = 1
"""It is part of each file's name, so another version's files are worked out anew."""


def as_arrays(frames: Sequence[str], overlaps: Mapping[Pair, Overlap]) -> dict[str, Pixels]:
    pairs = sorted(overlaps)
    found = [overlaps[pair] for pair in pairs]
    with_points = [each for each in found if len(each.places)] or [Overlap()]
    return {
        "frames": np.array(frames, str),
        "pairs": np.array(pairs, np.int32).reshape(-1, 2),
        "shares": np.array([each.share for each in found]),
        "matrices": np.array([each.matrix for each in found]),
        "shifted": np.array([each.shifted for each in found], bool),
        "counts": np.array([len(each.places) for each in found], np.int32),
        "places": np.concatenate([each.places for each in with_points]),
        "light": np.concatenate([each.light for each in with_points]),
    }


def load_overlaps(workspace: Workspace, name: str, frames: Sequence[str]) -> dict[Pair, Overlap]:
    """The stored pairs among `frames`, by their places in it."""
    arrays = load(workspace, f"{FOLDER}/{name}")
    place = {frame: at for at, frame in enumerate(frames)}
    places = [place.get(frame, -1) for frame in arrays["frames"].tolist()]
    ends, overlaps = np.cumsum(arrays["counts"]), {}
    for row, (first, second) in enumerate(arrays["pairs"].tolist()):
        if 0 <= places[first] < places[second]:
            points = slice(ends[row] - arrays["counts"][row], ends[row])
            overlaps[places[first], places[second]] = Overlap(
                float(arrays["shares"][row]),
                arrays["matrices"][row],
                arrays["places"][points],
                arrays["light"][points],
                bool(arrays["shifted"][row]),
            )
    return overlaps
