"""Sum up the images' rows in bounded memory: a slab at a time, and then the slabs together."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any, Self

from vigpipe.optics.profile import Profile
from vigpipe.pipeline.rows import Row
from vigpipe.state.summary import HEAVY_CLIPPING, MOST_FAILURES_LISTED, OwnFalloff

MOST_SEEN = 1000
MOST_REASONS = 200


@dataclass
class GroupTally:
    counts: Counter[str] = field(default_factory=Counter)
    seen: list[Any] = field(default_factory=list)
    """An `OwnFalloff`'s values for every nth image that was measured, in the catalogue's order."""
    every: int = 1
    most_clipped: float = 0.0

    def add(self, row: Row) -> None:
        counts = self.counts
        counts["corrected"] += row["status"] == "corrected"
        counts["outliers"] += row["outlier"]
        counts["heavily_clipped"] += row["clipped_share"] > HEAVY_CLIPPING
        self.most_clipped = max(self.most_clipped, row["clipped_share"])
        if row["own_corner_stops"] is None:
            return
        if counts["measured"] % self.every == 0:
            names = "time", "own_corner_stops", "own_error_stops", "outlier", "ring_stops"
            self.seen.append(OwnFalloff(*(row[name] for name in names)))
        counts["measured"] += 1
        self.thin(MOST_SEEN)

    def merge(self, later: Self) -> None:
        every = max(self.every, later.every)
        self.seen = self.seen[:: every // self.every] + later.seen[:: every // later.every]
        self.every, self.most_clipped = every, max(self.most_clipped, later.most_clipped)
        self.counts.update(later.counts)
        self.thin(MOST_SEEN)

    def thin(self, limit: int) -> None:
        while len(self.seen) >= limit:
            self.seen, self.every = self.seen[::2], 2 * self.every


@dataclass
class Tally:
    statuses: Counter[str] = field(default_factory=Counter)
    failures: list[tuple[str, str]] = field(default_factory=list)
    reasons: Counter[tuple[str, str]] = field(default_factory=Counter)
    groups: defaultdict[int, GroupTally] = field(default_factory=lambda: defaultdict(GroupTally))
    profiles: set[str] = field(default_factory=set)

    def add(self, row: Row, profile: Profile | None) -> None:
        status, reason = row["status"], row["reason"]
        self.statuses[status] += 1
        self.profiles.add(row["image_profile"])
        if status == "failed":
            if len(self.failures) < MOST_FAILURES_LISTED:
                self.failures.append((row["path"], reason))
            return
        if status != "corrected":
            is_stray = status == "unchanged" and row["outlier"] and profile and profile.strength
            self._count_reason((status, "it disagrees with its group" if is_stray else reason), 1)
        if row["image_group"] >= 0:
            self.groups[row["image_group"]].add(row)

    def merge(self, later: Self) -> None:
        self.statuses.update(later.statuses)
        self.failures = (self.failures + later.failures)[:MOST_FAILURES_LISTED]
        self.profiles |= later.profiles
        for key, count in later.reasons.items():
            self._count_reason(key, count)
        for number, group in later.groups.items():
            self.groups[number].merge(group)

    def to_document(self) -> dict[str, Any]:
        return {
            "statuses": self.statuses,
            "failures": self.failures,
            "reasons": list(self.reasons.items()),
            "groups": [(number, vars(group)) for number, group in self.groups.items()],
            "profiles": sorted(self.profiles),
        }

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> Self:
        tally = cls(
            Counter(document["statuses"]),
            [(path, cause) for path, cause in document["failures"]],
            Counter({(status, reason): count for (status, reason), count in document["reasons"]}),
            profiles=set(document["profiles"]),
        )
        for number, group in document["groups"]:
            tally.groups[number] = GroupTally(**group | {"counts": Counter(group["counts"])})
        return tally

    def _count_reason(self, key: tuple[str, str], count: int) -> None:
        if key in self.reasons or len(self.reasons) < MOST_REASONS:
            self.reasons[key] += count
