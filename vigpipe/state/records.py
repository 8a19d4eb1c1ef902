"""What is remembered of each entry of a source, and its form as a line of text."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from math import prod
from typing import Any, Literal, TypeAlias, TypeVar

from vigpipe.io.frames import Frame, Tags
from vigpipe.io.protocols import Entry, Item, Receipt

T = TypeVar("T")
Status: TypeAlias = Literal["corrected", "unchanged", "skipped", "failed"]
Cause: TypeAlias = Literal[
    "",
    "missing",
    "retry",
    "source",
    "settings",
    "origin",
    "refit",
    "provisional",
    "damage",
    "layout",
]
"""Why an output is to be written. With the first three, no earlier output is lost."""


@dataclass(frozen=True, slots=True)
class Outcome:
    """What became of one frame."""

    status: Status
    reason: str = ""
    profile: str = ""
    """The id of the profile that it was checked against."""
    clipped_share: float = 0.0
    outlier: bool = False
    own_corner_stops: float | None = None
    own_error_stops: float | None = None
    ring_stops: tuple[float | None, ...] = ()
    gain: str = ""
    """In a run that writes nothing: how the profile would be applied, as JSON."""


@dataclass(slots=True)
class Output:
    """An entry's corrected copy in one sink."""

    place: str = ""
    size: int = 0
    """Stored bytes. Zero if nothing was ever written."""
    basis: str = ""
    """A digest of the source's version and the settings behind it. Empty if it is due."""
    outcomes: Sequence[Outcome] = ()
    failure: str = ""
    """Why the last try to write it failed. The outcomes are then those of an older copy, if any."""
    checksum: str = ""
    edited: bool = False
    """Whether someone has changed it since, so that it must stay."""
    cause: Cause = ""
    written_by: str = ""
    """The version of vigpipe, if it was one that noted this."""
    provisional: bool = False
    """Whether its profile was fitted while some images could not be read."""
    profiles: Sequence[str] = ()
    failed: Sequence[int] = ()
    """The profiles and failed frames in `outcomes`, so that the client need not parse those."""

    def __post_init__(self) -> None:
        if self.outcomes and not isinstance(self.outcomes, _Unparsed):
            self.profiles = sorted({each.profile for each in self.outcomes} - {""}) or ()
            self.failed = [n for n, e in enumerate(self.outcomes) if e.status == "failed"] or ()

    @property
    def is_held(self) -> bool:
        """Whether the sink should hold it at this size."""
        return bool(self.size and self.basis) and (self.edited or not self.failure)

    @property
    def rewrite_cause(self) -> Cause:
        """Empty if writing it would replace nothing."""
        is_new = not self.size or self.cause in ("missing", "retry")
        return "" if is_new else self.cause or "settings"


@dataclass(slots=True)
class Record:
    """It is never changed in place, but through `replace`."""

    entry: Entry
    frames: Sequence[Frame] = ()
    problem: str = ""
    """Why its header could not be read."""
    unavailable: bool = False
    """Whether that may pass. A known image then keeps its frames, and its place in a sample."""
    removed: bool = False
    outputs: dict[str, Output] = field(default_factory=dict)
    """By the kind of sink. `none` holds the checks of a run that wrote nothing."""
    absent: bool = False
    """Whether it vanished with so many others that it is expected back."""
    reread: bool = False
    """Whether its header was read with other settings, and a run has since left it out."""
    fingerprint: str = ""
    """Of the content that its outputs were made from."""
    known_as: str = ""
    """The version that stands for this content, if that is not its entry's, as after a restore."""
    pixels: int = 0
    """The values in all its frames."""
    _line: str = field(default="", init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.frames, _Unparsed):
            self.pixels = sum(prod(frame.shape) for frame in self.frames)

    def __reduce__(self) -> tuple[Any, ...]:
        return Record.from_line, (self.to_line(),)

    @property
    def version(self) -> str:
        return self.known_as or self.entry.version

    @property
    def state(self) -> Literal["", "removed", "absent", "reread"]:
        if self.removed or self.absent:
            return "removed" if self.removed else "absent"
        return "reread" if self.reread else ""

    @property
    def rows(self) -> int:
        """In the catalogue."""
        return len(self.frames) or 1

    @property
    def is_image(self) -> bool:
        return bool(self.frames) and not (self.removed or self.absent or self.problem)

    def is_due(self, kind: str) -> bool:
        return self.is_image and not self.output(kind).basis

    def output(self, kind: str) -> Output:
        return self.outputs.get(kind, _NO_OUTPUT)

    def item(self, kind: str) -> Item:
        """As a source or a sink sees it."""
        output = self.output(kind)
        return Item(
            self.entry,
            self.frames,
            output.place,
            written=bool(output.size) and not output.failure,
            failed=tuple(output.failed),
            profiles=tuple(output.profiles),
            written_by=output.written_by,
            receipt=Receipt(output.size, self.fingerprint, output.checksum),
        )

    def with_output(self, kind: str, **changes: Any) -> "Record":
        return replace(self, outputs=self.outputs | {kind: replace(self.output(kind), **changes)})

    def made_due(self, kind: str, cause: Cause) -> "Record":
        return self.with_output(kind, basis="", edited=False, cause=cause)

    def to_line(self) -> str:
        """JSON texts between tabs: the record itself, its frames, and each output's outcomes."""
        if not self._line:
            lists = [self.frames, *(self.outputs[kind].outcomes for kind in sorted(self.outputs))]
            texts = (each.text if isinstance(each, _Unparsed) else _to_json(each) for each in lists)
            self._line = "\t".join([_to_json(self), *texts])
        return self._line

    @classmethod
    def from_line(cls, line: str) -> "Record":
        head, frames, *outcomes = line.split("\t")
        given = json.loads(head)
        given["entry"] = Entry(**given["entry"])
        if "frames" in given:
            given["frames"] = _Unparsed(given["frames"], frames, frame_of)
        outputs = given.get("outputs", {})
        for (kind, output), text in zip(outputs.items(), outcomes, strict=True):
            if "outcomes" in output:
                output["outcomes"] = _Unparsed(output["outcomes"], text, outcome_of)
            outputs[kind] = Output(**output)
        record = cls(**given)
        record._line = line
        return record


class _Unparsed(Sequence[T]):
    """A list that stays JSON until one of its members is needed. The client only counts them."""

    __slots__ = ("_count", "_members", "_parse", "text")

    def __init__(self, count: int, text: str, parse: Callable[[dict[str, Any]], T]) -> None:
        self._count, self.text, self._parse = count, text, parse
        self._members: tuple[T, ...] | None = None

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        if self._members is None:
            self._members = tuple(map(self._parse, json.loads(self.text)))
        return self._members[index]

    def __iter__(self) -> Iterator[T]:
        return iter(self[:])


def frame_of(given: dict[str, Any]) -> Frame:
    tags = Tags(**given["tags"]) if "tags" in given else _NO_TAGS
    given.update(shape=tuple(given["shape"]), tags=tags)
    return Frame(**given)


def outcome_of(given: dict[str, Any]) -> Outcome:
    given["ring_stops"] = tuple(given.get("ring_stops", ()))
    return Outcome(**given)


def _without_defaults(value: Any) -> dict[str, Any]:
    """The frames and the outcomes are stored beside a record, which has only their number."""
    return {
        name: len(held) if name in ("frames", "outcomes") else held
        for name, default in _DEFAULTS[type(value)]
        if (held := getattr(value, name)) != default
    }


_NO_OUTPUT, _NO_TAGS = Output(), Tags()
_to_json = json.JSONEncoder(default=_without_defaults, sort_keys=True, separators=(",", ":")).encode
_DEFAULTS: dict[type, list[tuple[str, Any]]] = {
    kind: [
        (each.name, each.default if each.default_factory is MISSING else each.default_factory())
        for each in fields(kind)
        if each.init
    ]
    for kind in (Record, Entry, Frame, Tags, Output, Outcome)
}
