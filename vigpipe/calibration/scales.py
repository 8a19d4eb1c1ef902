"""The settings along which calibration frames may be blended, and how far each frame reaches."""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass
from math import isclose, log

from vigpipe.calibration.frames import Shot
from vigpipe.grouping.names import SAME_SETTING


@dataclass(frozen=True)
class Scale:
    tag: str
    noun: str
    form: str
    straighten: Callable[[float], float]
    """The function of the setting in which the frames change about linearly."""
    can_bridge: Callable[[float, float], bool]
    is_near: Callable[[float, float], bool]


def within(ratio: float) -> Callable[[float, float], bool]:
    return lambda one, other: max(one, other) <= ratio * min(one, other)


STOPPED_DOWN = 7.9
"""From f/8 on the barrel shades nothing, and the fall-off hardly changes."""
BRIEF_SECONDS = 0.25
"""In so short a time, dark current adds less than the read noise of most sensors."""
LONGEST_FLAT_SECONDS = 1.0
"""A flat field is taken in bright light, so one that states no exposure had a short one."""
# The ratios are by judgement: 1.14 is a third of a stop of aperture, and 1.3 of exposure.
SCALES = {
    "flat field": (
        Scale("focal_length", "focal length", "{:g} mm", log, within(3), within(1.05)),
        Scale(
            "aperture",
            "aperture",
            "f/{:g}",
            lambda number: 1 / number,
            lambda low, high: low >= STOPPED_DOWN or high <= 3 * low,
            lambda one, other: min(one, other) >= STOPPED_DOWN or within(1.14)(one, other),
        ),
    ),
    "dark frame": (
        Scale("iso", "ISO", "{:g}", log, lambda low, high: False, within(1.3)),
        Scale(
            "exposure",
            "exposure",
            "{:g} s",
            float,  # dark current grows in proportion
            lambda low, high: True,
            lambda one, other: abs(one - other) <= BRIEF_SECONDS or within(1.3)(one, other),
        ),
    ),
}


def by_setting(shots: list[Shot], tag: str) -> dict[float, list[Shot]]:
    """Values that differ only by their rounding count as the first of them."""
    found: dict[float, list[Shot]] = defaultdict(list)
    for shot in shots:
        value = getattr(shot.tags, tag)
        alike = (each for each in found if isclose(each, value, rel_tol=SAME_SETTING))
        found[next(alike, value)].append(shot)
    return dict(found)


def weights_at(scale: Scale, ours: float, values: Collection[float]) -> list[tuple[float, float]]:
    """The values to blend, with their weights. Zero stands for frames that lack the tag."""
    known = sorted(filter(None, values), key=lambda value: abs(log(value / ours)))
    if known and isclose(known[0], ours, rel_tol=SAME_SETTING):
        return [(known[0], 1.0)]
    low = max((value for value in known if value < ours), default=0)
    high = min((value for value in known if value > ours), default=0)
    if low and high and scale.can_bridge(low, high):
        # Two digits are within 5%, and keep the blends for an automatic exposure few.
        start, here, end = map(scale.straighten, (low, float(f"{ours:.2g}"), high))
        share = min(max((here - start) / (end - start), 0), 1)
        return [(low, 1 - share), (high, share)]
    if near := [value for value in known if scale.is_near(value, ours)]:
        return [(near[0], 1.0)]
    return [(0.0, 1.0)] if 0 in values else []
