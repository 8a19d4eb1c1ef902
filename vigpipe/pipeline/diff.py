"""Which profiles differ between two libraries or runs, and whether by more than chance."""

from dataclasses import dataclass
from math import isfinite

import numpy as np

from vigpipe.optics.arrays import with_channels
from vigpipe.optics.geometry import Grid
from vigpipe.optics.profile import Profile, corrected_stops
from vigpipe.state.catalogue import read_catalogue
from vigpipe.state.catalogued import CataloguedGroup, catalogued_groups
from vigpipe.state.lenses import by_lens
from vigpipe.storage import open_store

ROUNDING_STOPS = 0.001


@dataclass(frozen=True)
class Change:
    before: CataloguedGroup
    after: CataloguedGroup
    stops: float
    """The corner loss that is corrected after, less that before."""
    largest_stops: float
    """The most that the two corrections differ by, anywhere in the frame."""
    is_beyond_intervals: bool
    """Whether the two 95% intervals do not overlap. A calibration's is its one value."""


@dataclass(frozen=True)
class Difference:
    changes: list[Change]
    """For each group that both have: those beyond their intervals first, and then by size."""
    added: list[CataloguedGroup]
    removed: list[CataloguedGroup]


def diff(before: str, after: str) -> Difference:
    old, new = (
        [each for each in catalogued_groups(read_catalogue(open_store(place))) if each.profile]
        for place in (before, after)
    )
    changes, is_old = [], set(old)
    for lens in by_lens([*old, *new], lambda each: each.key._replace(override="", flats="")):
        for group in (each for each in lens if each not in is_old):
            same = [each for each in lens if each in is_old and each.setting == group.setting]
            if same:
                changes.append(_change(_likest(group, same), group))
    changes.sort(key=lambda each: (not each.is_beyond_intervals, -abs(each.stops)))
    paired = {group for each in changes for group in (each.before, each.after)}
    return Difference(
        changes, *([each for each in side if each not in paired] for side in (new, old))
    )


def _likest(group: CataloguedGroup, others: list[CataloguedGroup]) -> CataloguedGroup:
    """The same body's, if there is one, or else the largest."""

    def likeness(other: CataloguedGroup) -> tuple[int, int]:
        same = sum(ours == theirs for ours, theirs in zip(group.key, other.key, strict=True))
        return same, other.row["image_count"]

    return max(others, key=likeness)


def _change(before: CataloguedGroup, after: CataloguedGroup) -> Change:
    assert before.profile and after.profile
    profiles, places = (before.profile, after.profile), np.linspace(-1, 1, 33)
    grid = Grid(places, places, after.key.aspect)
    first, second = (with_channels(corrected_stops(each, grid)) for each in profiles)
    lows, highs = zip(*map(_interval, profiles), strict=True)
    return Change(
        before,
        after,
        after.profile.corner_stops - before.profile.corner_stops,
        float(np.abs(second - first).max()),
        max(lows) - min(highs) > ROUNDING_STOPS,
    )


def _interval(profile: Profile) -> tuple[float, float]:
    loss = profile.vignetting.corner_stops
    return profile.corner_interval if isfinite(profile.corner_interval[0]) else (loss, loss)
