"""The step in brightness where a stage's tiles meet, as it would show in a mosaic.

The held-out figure allows each pair its own exposure, so it cannot see such a step.
"""

from typing import NamedTuple

import numpy as np

from vigpipe.inference.departure import VISIBLE_STOPS
from vigpipe.inference.group import Pooled
from vigpipe.optics.arrays import with_channels
from vigpipe.optics.geometry import Grid
from vigpipe.optics.profile import Profile, corrected_stops


class Steps(NamedTuple):
    """Medians over the pairs, in stops, across the mosaic or down it: whichever is left larger."""

    before_stops: float
    after_stops: float
    later_darker_stops: float
    """After correction, and with its sign."""


def seam_steps(pooled: Pooled, profile: Profile) -> Steps | None:
    if pooled.camera or not pooled.points:
        return None
    axis = np.linspace(-1, 1, 257)
    grid = Grid(axis, axis, profile.vignetting.aspect)
    gain = with_channels(corrected_stops(profile, grid)).mean(axis=2)
    steps, is_across = [], []
    for points in pooled.points:
        x, y = np.moveaxis(np.searchsorted(axis[:-1], points.places), -1, 0)
        later_darker = np.diff([points.stops, points.stops - gain[y, x]])[..., 0]
        each = np.concatenate([np.abs(later_darker), later_darker[1:]])
        steps.append(np.ma.median(np.ma.array(each, mask=[points.weights == 0] * 3), axis=2))
        shift = np.abs(np.diff(points.places, axis=2).mean(axis=(1, 2)))
        is_across.append(shift[:, 0] > shift[:, 1])
    by_pair, across = np.ma.hstack(steps).filled(0), np.concatenate(is_across)
    ways = [way for way in (across, ~across) if way.any()]
    found = [Steps(*np.median(by_pair[:, way], axis=1).tolist()) for way in ways]
    return max(found, key=lambda each: each.after_stops)


def step_left(pooled: Pooled, profile: Profile) -> str:
    """A warning, if the tiles would not join."""
    steps = seam_steps(pooled, profile)
    if not steps or steps.after_stops < VISIBLE_STOPS:
        return ""
    left = f"A step of {steps.after_stops:.2f} stops is left where the tiles meet"
    if steps.later_darker_stops > steps.after_stops / 2:
        return (
            f"{left}, and the later tile is the darker. Bleaching of the strip that was lit twice "
            "may be the cause, which no flat field removes; blend the seams when you stitch."
        )
    return f"{left}. If their exposures differ, even them out when you stitch."
