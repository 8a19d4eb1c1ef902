"""What a reviewer should make of each group, and the override that acts on it."""

import json
from dataclasses import dataclass
from enum import Enum
from math import floor

from vigpipe.state.summary import WIDE_INTERVAL_STOPS, GroupResult

SLIGHT_STOPS = 0.3
"""An uncorrected group whose interval ends below this has little to gain. By judgement."""
DISAGREEMENT_STOPS = 0.2
"""How far a calibration may lie outside the images' interval: copies of a lens differ too."""
LONGEST_OVERRIDE = 500


class Verdict(Enum):
    """The most urgent first, with what each means."""

    FAILED = "Failed", "It has no profile, so its images could not be corrected."
    WITHHELD = "Not corrected", "It may have vignetting, but the estimate could not be trusted."
    MISMATCH = "Mismatch", "The images show another fall-off than the calibration that was applied."
    DRIFT = "Drift", "The fall-off changes from earlier to later images."
    OUTLIERS = "Outliers", "Some images do not share the group's fall-off."
    CLIPPED = "Clipped", "The correction pushed many values past white."
    WARNING = "Warning", "A check found something that may bias the estimate."
    UNCERTAIN = "Uncertain", f"Its interval is wider than {WIDE_INTERVAL_STOPS} stops."
    OK = "OK", "No check found a problem."
    FLAT = "No vignetting", "There is too little fall-off to correct."
    OFF = "Switched off", "The config sets its strength to 0."

    def __init__(self, label: str, meaning: str) -> None:
        self.label, self.meaning = label, meaning

    @property
    def rank(self) -> int:
        return list(Verdict).index(self)

    @property
    def is_doubtful(self) -> bool:
        return self.rank < Verdict.OK.rank


@dataclass(frozen=True, eq=False)
class Review:
    result: GroupResult
    verdict: Verdict
    width_stops: float
    """Of its interval. Zero if it has none."""

    @classmethod
    def of(cls, result: GroupResult) -> "Review":
        low, high = result.summary.interval or (0, 0)
        return cls(result, _verdict(result, high - low), high - low)

    @property
    def urgency(self) -> tuple[float, ...]:
        """For sorting: by verdict, and then by how much is at stake."""
        group = self.result.summary
        at_stake = group.count * (self.width_stops if self.verdict is Verdict.UNCERTAIN else 1)
        return self.verdict.rank, -at_stake, group.number

    @property
    def override(self) -> str:
        """An item for the config's `overrides`. Empty if no tags pick the group out."""
        group, profile, where = self.result.summary, self.result.profile, self.result.group.where
        action = "skip: true"
        if self.verdict in (Verdict.UNCERTAIN, Verdict.CLIPPED) and profile and group.interval:
            # Towards the low end of the interval, which is unlikely to overcorrect.
            in_full = (group.corner_stops or 1) / profile.set_strength
            strength = floor(10 * group.interval[0] / in_full) / 10
            action = f"strength: {min(max(strength, 0.5), 0.9)}"
        tags = ", ".join(f"{name}: {_yaml(value)}" for name, value in where.items())
        is_possible = 0 < len(tags) < LONGEST_OVERRIDE
        return f"- {{{action}, where: {{{tags}}}}}" if is_possible else ""


def _verdict(result: GroupResult, width_stops: float) -> Verdict:
    group, profile = result.summary, result.profile
    if profile is None:
        return Verdict.FAILED
    if not profile.set_strength:
        return Verdict.OFF
    if not profile.strength:
        return Verdict.FLAT if profile.corner_interval[1] < SLIGHT_STOPS else Verdict.WITHHELD
    low, high = result.blind.corner_interval if result.blind else (0, float("inf"))
    applied = profile.vignetting.corner_stops
    found = {
        Verdict.MISMATCH: max(low - applied, applied - high) > DISAGREEMENT_STOPS
        and group.blind_corner_stops is not None,
        Verdict.DRIFT: group.drift_stops,
        Verdict.OUTLIERS: group.outliers,
        Verdict.CLIPPED: group.heavily_clipped,
        Verdict.WARNING: group.remarks,
        Verdict.UNCERTAIN: width_stops > WIDE_INTERVAL_STOPS,
    }
    return next((verdict for verdict, applies in found.items() if applies), Verdict.OK)


def _yaml(value: str | float) -> str:
    """Text is always quoted, so that no name is read as a number or as more settings."""
    if not isinstance(value, str):
        return f"{value:g}"
    quoted = json.dumps(value, ensure_ascii=False)
    return "".join(each if each.isprintable() else f"\\U{ord(each):08x}" for each in quoted)
