"""What is remembered of each entry of a source, and its form as a line of JSON."""

import json
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from math import prod
from typing import Any, Literal, NamedTuple, TypeAlias

from vigpipe.io.frames import Frame, Tags
from vigpipe.io.protocols import Entry, Item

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
    checksum: str = ""
    """Of the bytes that were written, if they are one file."""
    edited: bool = False
    """Whether someone has changed it since, so that it must stay."""


class OutputStub(NamedTuple):
    place: str = ""
    size: int = 0
    is_held: bool = False
    """Whether the sink should hold it at this size."""
    edited: bool = False
    is_due: bool = True
    failure: bool = False
    frames: int = 0
    failed: Sequence[int] = ()
    """Those of its frames that failed though the others were written."""

    def item(self, entry: Entry, frames: Sequence[Frame]) -> Item:
        written = bool(self.size) and not self.failure
        return Item(entry, frames, self.place, written, tuple(self.failed))


class Stub(NamedTuple):
    """All that the client needs of a record, in plain values that are quick to read."""

    path: str
    version: str
    size: int
    skip_because: str
    fail_because: str
    frames: int
    state: str
    """Empty, `removed`, `absent` or `reread`."""
    problem: str
    has_fingerprint: bool
    pixels: int
    outputs: dict[str, Any]

    @property
    def header(self) -> tuple[object, ...]:
        return self[:8]

    @property
    def rows(self) -> int:
        """In the catalogue."""
        return self.frames or 1

    @property
    def is_image(self) -> bool:
        return bool(self.frames) and self.state not in ("removed", "absent")

    def output(self, kind: str) -> OutputStub:
        return OutputStub(*self.outputs.get(kind, ()))

    def is_due(self, kind: str) -> bool:
        return self.is_image and self.output(kind).is_due


@dataclass(slots=True)
class Record:
    entry: Entry
    frames: tuple[Frame, ...] = ()
    problem: str = ""
    """Why its header could not be read."""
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
    """The version that this content first had, if it has since been restored or copied."""

    @property
    def version(self) -> str:
        return self.known_as or self.entry.version

    def output(self, kind: str) -> Output:
        return self.outputs.get(kind, _NO_OUTPUT)

    def item(self, kind: str) -> Item:
        return _output_stub(self.output(kind)).item(self.entry, self.frames)

    def with_output(self, kind: str, output: Output) -> "Record":
        return replace(self, outputs=self.outputs | {kind: output})

    def made_due(self, kind: str) -> "Record":
        return self.with_output(kind, replace(self.output(kind), basis="", edited=False))

    def stub(self) -> Stub:
        entry = self.entry
        states = {"removed": self.removed, "absent": self.absent, "reread": self.reread}
        return Stub(
            *(entry.path, entry.version, entry.size, entry.skip_because, entry.fail_because),
            frames=len(self.frames),
            state=next((name for name, holds in states.items() if holds), ""),
            problem=self.problem,
            has_fingerprint=bool(self.fingerprint),
            pixels=sum(prod(frame.shape) for frame in self.frames),
            outputs={kind: _output_stub(output) for kind, output in self.outputs.items()},
        )

    def to_json(self) -> str:
        return json.dumps(self, default=_without_defaults, sort_keys=True, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> "Record":
        given = json.loads(text)
        given["entry"] = Entry(**given["entry"])
        given["frames"] = tuple(map(_frame, given.get("frames", ())))
        given["outputs"] = {kind: _output(each) for kind, each in given.get("outputs", {}).items()}
        return cls(**given)


_NO_OUTPUT, _NO_TAGS = Output(), Tags()


def _output_stub(output: Output) -> OutputStub:
    is_held = bool(output.size and output.basis) and (output.edited or not output.failure)
    return OutputStub(
        *(output.place, output.size, is_held, output.edited),
        is_due=not output.basis,
        failure=bool(output.failure),
        frames=len(output.outcomes),
        failed=[at for at, each in enumerate(output.outcomes) if each.status == "failed"],
    )


def _frame(given: dict[str, Any]) -> Frame:
    tags = Tags(**given["tags"]) if "tags" in given else _NO_TAGS
    given.update(shape=tuple(given["shape"]), tags=tags)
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
