"""What a run did, in plain values, and the advice that follows from it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from vigpipe.optics.profile import Profile
    from vigpipe.state.groups import ImageGroup

FEW_IMAGES = 8
WIDE_INTERVAL_STOPS = 0.5
HEAVY_CLIPPING = 0.02
"""The share of an image's values that the gain clipped, past which the run warns."""
MOST_FAILURES_LISTED = 500


@dataclass(frozen=True)
class GroupSummary:
    number: int
    title: str
    count: int
    is_untagged: bool = False
    corrected: int = 0
    corner_stops: float | None = None
    """None in a dry run, or if the group was refused a profile or had no image to measure."""
    interval: tuple[float, float] | None = None
    blind_corner_stops: float | None = None
    model: str = ""
    """Empty if the group is not corrected."""
    origin: str = ""
    reason: str = ""
    outliers: int = 0
    heavily_clipped: int = 0
    drift_stops: float = 0.0
    scene_count: float | None = None
    overlap_stops: Sequence[float] | None = None
    """The corner loss that held-out overlaps show, before and after."""
    parts: Sequence[str] = ()
    """What is corrected beyond a centred, round curve."""
    remarks: Sequence[str] = ()
    most_clipped: float = 0.0
    """The largest `clipped_share` of its images."""
    profile: str = ""
    """The id of its current profile."""
    darks: str = ""
    """The dark frames that were chosen for its images."""
    step_stops: Sequence[float] | None = None
    """The step in brightness where a stage's tiles meet, before and after."""
    instrument: str = ""
    """Whose priors the estimate used: `camera` or `microscope`. Empty if none was made."""

    @property
    def overlap_check(self) -> str:
        texts = {
            "overlaps show {:.2f} stops before and {:.2f} after": self.overlap_stops,
            "seams step by {:.2f} stops before and {:.2f} after": self.step_stops,
        }
        return "; ".join(text.format(*stops) for text, stops in texts.items() if stops)

    @property
    def loss(self) -> str:
        """The corner loss and its interval, as text."""
        if self.corner_stops is None:
            return ""
        return f"{self.corner_stops:.2f}" + (
            " ({:.2f} to {:.2f})".format(*self.interval) if self.interval else ""
        )

    def warnings(self) -> Iterator[str]:
        """Each says what to do."""
        yield from self.remarks
        if (
            self.origin == "estimated"
            and self.count < FEW_IMAGES
            and self.interval
            and self.interval[1] - self.interval[0] > WIDE_INTERVAL_STOPS
        ):
            # No count is given, since the settings of a lens share their images' evidence.
            yield (
                "The corner loss is uncertain. Add varied images from this lens, or pass a known "
                "profile with --profiles."
            )
        if self.heavily_clipped:
            yield (
                f"In {counted(self.heavily_clipped, 'image')}, the gain clipped "
                f"{'up to ' * (self.heavily_clipped > 1)}{self.most_clipped:.0%} of the values at "
                "white: see `clipped_share` in the catalogue. Set `normalise: mean` to darken the "
                "middle as the corners are raised, or `output: {dtype: float32}` to lose nothing. "
                "If the images are gamma-encoded, as most 8-bit ones are, set `transfer: srgb`."
            )
        if self.outliers and self.model:
            yield (
                f"{counted(self.outliers, 'image')} disagreed with the group. Look for `outlier` "
                "in the catalogue, and give any from another lens their own group with --metadata."
            )
        if self.drift_stops:
            yield (
                f"The corner loss drifts by {self.drift_stops:+.2f} stops from earlier to later "
                "images. If the optics changed, group the periods apart, by folder or with "
                "--metadata."
            )


class OwnFalloff(NamedTuple):
    """The fall-off that one image alone shows."""

    time: str
    corner_stops: float
    error_stops: float
    outlier: bool
    ring_stops: tuple[float | None, ...]


@dataclass(frozen=True, eq=False)
class GroupResult:
    """A group's summary, with all else that the report draws."""

    summary: GroupSummary
    group: "ImageGroup"
    profile: "Profile | None"
    """None if it was refused one."""
    blind: "Profile | None"
    """The estimate from its images alone, if one was made."""
    seen: list[OwnFalloff]
    seam: dict[str, Any] | None = None
    """As `Fit.seam`."""


@dataclass(frozen=True)
class Summary:
    write: str
    counts: dict[str, int]
    """Images by status. A dry run has `found` in place of `corrected`."""
    groups: list[GroupSummary]
    failures: list[tuple[str, str]] = field(default_factory=list)
    """(path, cause) of the first `MOST_FAILURES_LISTED`."""
    reasons: list[tuple[str, str, int]] = field(default_factory=list)
    """(status, reason, count) of the commonest reasons for leaving an image alone."""
    notes: list[str] = field(default_factory=list)
    # The rest is about one run, and is not stored.
    done: dict[str, int] = field(default_factory=dict)
    """How much each stage had to do."""
    out: str = field(default="", compare=False)
    """Where the catalogue and the report are. Empty after a dry run."""
    new_outputs: int = 0
    rewrite_causes: dict[str, int] = field(default_factory=dict)
    """The outputs that replaced earlier ones or, in a dry run, would."""
    new_failures: list[tuple[str, str]] = field(default_factory=list)
    """Those of `failures` that the last finished run did not have."""
    entry_noun: str = field(default="file", compare=False)
    """What an output is: a `file`, or a Zarr source's `block`."""
    results: Sequence[GroupResult] = field(default=(), compare=False, repr=False)
    """For pictures. A run with nothing new has none."""

    @property
    def is_dry(self) -> bool:
        return "found" in self.counts

    @property
    def outputs(self) -> dict[str, int]:
        return {"new": self.new_outputs, "rewritten": sum(self.rewrite_causes.values())}

    @property
    def failed(self) -> int:
        return self.counts.get("failed", 0)

    @property
    def headline(self) -> str:
        words = {"corrected": "would be corrected"} if self.write == "none" else {}
        return ", ".join(
            f"{count:,} {words.get(status, status)}"
            for status, count in self.counts.items()
            if count
        )

    @property
    def writing(self) -> str:
        """How much of the output this run wrote, where the headline counts the whole archive."""
        new, rewritten = self.outputs.values()
        if self.write == "none":
            return f"No images {'would be' if self.is_dry else 'were'} written"
        if not (new or rewritten):
            return f"Nothing new {'would be' if self.is_dry else 'was'} written"
        verb, both = (
            "Would write" if self.is_dry else "Wrote",
            f": {new:,} new, {rewritten:,} rewritten",
        )
        return f"{verb} {counted(new + rewritten, self.entry_noun)}" + both * bool(rewritten)

    def all_notes(self) -> Iterator[str]:
        if pooled := sum(
            group.count for group in self.groups if group.is_untagged and group.count > 1
        ):
            yield (
                f"{pooled:,} images have no camera tags, and were pooled with those of the same "
                "size in their folder or stack. If they come from different optics, set "
                "`grouping: {pool_untagged: false}`."
            )
        yield from self.notes

    def warnings(self) -> Iterator[str]:
        """The run's, and then each group's."""
        yield from self.all_notes()
        yield from self.group_warnings()

    def group_warnings(self) -> Iterator[str]:
        return merged_warnings(self.groups)

    def to_document(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("write", "failures", "reasons", "notes")}
        return kept | {
            "counts": list(self.counts.items()),
            "groups": list(map(asdict, self.groups)),
        }

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Summary":
        groups = [GroupSummary(**each) for each in document["groups"]]
        return replace(cls(**document), groups=groups, counts=dict(document["counts"]))


def merged_warnings(groups: Iterable[GroupSummary]) -> Iterator[str]:
    """Each warning once, after the numbers of the groups that have it."""
    numbers: dict[str, list[int]] = {}
    for group in groups:
        for text in group.warnings():
            numbers.setdefault(text, []).append(group.number)
    for text, found in numbers.items():
        yield f"Group{'s' * (len(found) > 1)} {', '.join(map(str, found))}: {text}"


def counted(count: int, noun: str) -> str:
    """
    >>> counted(1, "image"), counted(1200, "image")
    ('1 image', '1,200 images')
    """
    return f"{count:,} {noun}{'s' * (count != 1)}"
