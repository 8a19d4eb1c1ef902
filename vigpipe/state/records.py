"""What is remembered of each entry of a source, and its form as a line of JSON."""

import json
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, Literal, TypeAlias

from vigpipe.images.frames import Frame, Tags
from vigpipe.images.protocols import Entry, Item

Status: TypeAlias = Literal["corrected", "unchanged", "skipped", "failed"]


@dataclass(frozen=True, slots=True)
class Outcome:
    """What became of one frame."""

    status: Status
    reason: str = ""
    profile: str = ""
    """The id of the profile that it was held against."""
    clipped_share: float = 0.0
    outlier: bool = False
    own_corner_stops: float | None = None
    own_error_stops: float | None = None
    ring_stops: tuple[float | None, ...] = ()


@dataclass(frozen=True, slots=True)
class Output:
    """An entry's corrected copy in one sink."""

    place: str = ""
    size: int = 0
    """Stored bytes. Zero if nothing was ever written."""
    basis: str = ""
    """A digest of the source's version and the settings behind it. Empty if it is due again."""
    outcomes: tuple[Outcome, ...] = ()
    failure: str = ""
    """Why the last try to write it failed. The outcomes are then those of an older copy, if any."""


@dataclass(slots=True)
class Record:
    entry: Entry
    frames: tuple[Frame, ...] = ()
    problem: str = ""
    """Why its header could not be read."""
    removed: bool = False
    outputs: dict[str, Output] = field(default_factory=dict)
    """By the kind of sink. `none` holds the checks of a run that wrote nothing."""

    def output(self, kind: str) -> Output:
        return self.outputs.get(kind, _NO_OUTPUT)

    def item(self, kind: str) -> Item:
        output = self.output(kind)
        return Item(self.entry, self.frames, output.place, bool(output.size) and not output.failure)

    def to_json(self) -> str:
        return json.dumps(self, default=_without_defaults, sort_keys=True, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> "Record":
        given = json.loads(text)
        given["entry"] = Entry(**given["entry"])
        given["frames"] = tuple(map(_frame, given.get("frames", ())))
        given["outputs"] = {kind: _output(each) for kind, each in given.get("outputs", {}).items()}
        return cls(**given)


_NO_OUTPUT = Output()


def _frame(given: dict[str, Any]) -> Frame:
    given.update(shape=tuple(given["shape"]), tags=Tags(**given.get("tags", {})))
    return Frame(**given)


def _output(given: dict[str, Any]) -> Output:
    given["outcomes"] = tuple(map(_outcome, given.get("outcomes", ())))
    return Output(**given)


def _outcome(given: dict[str, Any]) -> Outcome:
    given["ring_stops"] = tuple(given.get("ring_stops", ()))
    return Outcome(**given)


def _without_defaults(value: Any) -> dict[str, Any]:
    pairs = ((name, getattr(value, name), default) for name, default in _DEFAULTS[type(value)])
    return {name: held for name, held, default in pairs if held != default}


_DEFAULTS: dict[type, list[tuple[str, Any]]] = {
    kind: [
        (each.name, each.default if each.default_factory is MISSING else each.default_factory())
        for each in fields(kind)
    ]
    for kind in (Record, Entry, Frame, Tags, Output, Outcome)
}
