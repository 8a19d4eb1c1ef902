"""Axes and SVG paths. Positions are percentages, so a chart stretches while its text does not."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import ceil, floor, log10

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from vigpipe.optics.arrays import Floats

LEAST_TICK_GAP_PERCENT = 14


@dataclass(frozen=True)
class Axis:
    title: str
    low: float
    high: float
    labels: dict[float, str]
    is_log: bool = False

    def percent(self, values: ArrayLike) -> Floats:
        scale = np.log if self.is_log else np.asarray
        low, high = scale(self.low), scale(self.high)
        return 100 * (scale(np.asarray(values, float)) - low) / (high - low)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        """(percent, label)."""
        places = self.percent(list(self.labels)).round(1).tolist()
        return list(zip(places, self.labels.values(), strict=True))


def linear_axis(title: str, low: float, high: float, most_ticks: int = 6) -> Axis:
    """
    >>> list(linear_axis("stops", -0.6, 1.7).labels.values())
    ['−0.5', '0', '0.5', '1', '1.5']
    """
    least = (high - low) / most_ticks
    unit = 10.0 ** floor(log10(least))
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= least)
    values = [count * step for count in range(ceil(low / step), floor(high / step) + 1)]
    return Axis(title, low, high, {at: f"{at:,g}".replace("-", "−") for at in values})


def log_axis(title: str, values: Iterable[float], label: str) -> Axis:
    """With a tick at each of the values for which there is room."""
    ordered = sorted(set(values))
    margin = (ordered[-1] / ordered[0]) ** 0.08
    axis = Axis(title, ordered[0] / margin, ordered[-1] * margin, {}, is_log=True)
    last = -np.inf
    for value, percent in zip(ordered, axis.percent(ordered), strict=True):
        if percent - last >= LEAST_TICK_GAP_PERCENT:
            axis.labels[value], last = label.format(value), percent
    return axis


@dataclass(frozen=True)
class Mark:
    style: str
    """Its CSS classes."""
    path: Markup
    label: str
    """Empty to keep it out of the legend."""


@dataclass(frozen=True)
class Chart:
    title: str
    x: Axis
    y: Axis
    marks: list[Mark] = field(default_factory=list)

    def lines(self, style: str, x: ArrayLike, y: ArrayLike, label: str = "") -> None:
        """One line, or one for each row. Points that are not finite are passed over."""
        rows = zip(*map(np.atleast_2d, np.broadcast_arrays(x, y)), strict=True)
        runs = filter(None, (self._points(*row) for row in rows))
        self._add(f"line {style}", "".join("M" + " ".join(run) for run in runs), label)

    def dots(self, style: str, x: ArrayLike, y: ArrayLike, label: str = "") -> None:
        # A line of no length with round ends stays round however the chart is stretched.
        self._add(f"dots {style}", "".join(f"M{point}h0" for point in self._points(x, y)), label)

    def band(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, label: str) -> None:
        outline = self._points(x, low) + self._points(x, high)[::-1]
        self._add("band", f"M{' '.join(outline)}z" if outline else "", label)

    def _add(self, style: str, path: str, label: str) -> None:
        if path:
            self.marks.append(Mark(style, Markup(path), label))

    def _points(self, x: ArrayLike, y: ArrayLike) -> list[str]:
        points = np.stack(np.broadcast_arrays(self.x.percent(x), 100 - self.y.percent(y)), axis=1)
        finite = points[np.isfinite(points).all(axis=1)]
        return [f"{across:.1f},{down:.1f}" for across, down in finite.tolist()]
