"""Sum up the images' rows as they stream into the catalogue, in bounded memory."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vigpipe.pipeline.rows import Row
from vigpipe.pipeline.summary import HEAVY_CLIPPING, MOST_FAILURES_LISTED
from vigpipe.pooling.drift import drift_stops

MOST_SEEN = 1000
MOST_REASONS = 200


class Seen(NamedTuple):
    time: str
    corner_stops: float
    error_stops: float
    outlier: bool
    ring_stops: tuple[float | None, ...]


@dataclass
class GroupTally:
    corrected: int = 0
    outliers: int = 0
    heavily_clipped: int = 0
    seen: list[Seen] = field(default_factory=list)
    """Of every nth image that could be measured, in the catalogue's order."""
    _measured: int = 0
    _every: int = 1

    def add(self, row: Row) -> None:
        self.corrected += row["status"] == "corrected"
        self.outliers += row["outlier"]
        self.heavily_clipped += row["clipped_share"] > HEAVY_CLIPPING
        if row["own_corner_stops"] is None:
            return
        if self._measured % self._every == 0:
            names = "time", "own_corner_stops", "own_error_stops", "outlier", "ring_stops"
            self.seen.append(Seen(*(row[name] for name in names)))
        self._measured += 1
        if len(self.seen) == MOST_SEEN:
            self.seen, self._every = self.seen[::2], 2 * self._every

    @cached_property
    def drift_stops(self) -> float:
        """By the times in the tags if all have one, or else by path."""
        timed = all(each.time for each in self.seen)
        ordered = sorted(self.seen, key=lambda each: each.time) if timed else self.seen
        values = np.reshape([(each.corner_stops, each.error_stops) for each in ordered], (-1, 2))
        return round(drift_stops(*values.T), 3)


@dataclass
class Tally:
    counts: dict[str, int] = field(
        default_factory=lambda: dict.fromkeys(("corrected", "unchanged", "skipped", "failed"), 0)
    )
    failures: list[tuple[str, str]] = field(default_factory=list)
    reasons: Counter[tuple[str, str]] = field(default_factory=Counter)
    groups: defaultdict[int, GroupTally] = field(default_factory=lambda: defaultdict(GroupTally))
    profiles: set[str] = field(default_factory=set)

    def add(self, row: Row) -> None:
        status, reason = row["status"], row["reason"]
        self.counts[status] += 1
        self.profiles.add(row["image_profile"])
        if status == "failed":
            if len(self.failures) < MOST_FAILURES_LISTED:
                self.failures.append((row["path"], reason))
            return
        if status != "corrected":
            key = (
                status,
                "it disagrees with its group" if row["outlier"] and "lens" in reason else reason,
            )
            if key in self.reasons or len(self.reasons) < MOST_REASONS:
                self.reasons[key] += 1
        if row["image_group"] >= 0:
            self.groups[row["image_group"]].add(row)
