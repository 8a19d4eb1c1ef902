"""Safeguards for earlier outputs: an edited one stays, and none is replaced without a word."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from vigpipe import __version__
from vigpipe.errors import VigpipeError
from vigpipe.io.protocols import Sink
from vigpipe.pipeline.opening import Run
from vigpipe.runtime.cancellation import check_for_stop
from vigpipe.state.catalogue import find_catalogue
from vigpipe.state.history import changed_settings
from vigpipe.state.records import Cause, Record
from vigpipe.state.summary import counted
from vigpipe.storage import Store

SET_ASIDE = "set-aside"
MOST_NAMED = 10
_EVENTS = {
    "in the way": f"not in the ledger, and copied to {SET_ASIDE}/ to make way",
    "set aside": f"moved to {SET_ASIDE}/ and written again, having become unreadable",
    "pruned": "deleted, since the source has gone",
    "spared": "spared from pruning, having been edited",
}
_CAUSES = {
    "source": "the source image changed",
    "settings": "the settings changed",
    "origin": "the profile now comes from elsewhere",
    "refit": "the profile moved by more than `tolerance_stops`",
    "provisional": "the profile had been fitted while some images could not be read",
    "damage": "the output was damaged",
    "layout": "the Zarr output has a new layout",
}


@dataclass
class Events:
    """How often each thing happened to outputs, with the first few places."""

    counts: Counter[str] = field(default_factory=Counter)
    places: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def add(self, event: str, place: str) -> None:
        self.merge(Events(Counter([event]), {event: [place]}))

    def merge(self, other: "Events") -> None:
        self.counts += other.counts
        for event, places in other.places.items():
            self.places[event] = sorted(self.places[event] + places)[:MOST_NAMED]


@dataclass(frozen=True)
class Safeguards:
    sink: Sink | None
    kind: str
    set_aside: Store | None
    """Where copies of other people's files go. None in a dry run, which touches no output."""

    @classmethod
    def of(cls, run: Run) -> "Safeguards":
        return cls(run.sink, run.kind, None if run.is_dry else run.workspace.out.child(SET_ASIDE))

    def release(self, record: Record, cause: Cause, events: Events) -> Record:
        """The record with its output due, unless that is an edited image, which then stays."""
        check_for_stop()
        item = record.item(self.kind)
        condition = self.sink.condition(item) if self.sink and item.receipt.size else "ours"
        if condition == "edited":
            return record.with_output(self.kind, edited=True)
        if condition == "unreadable":
            self._keep_copy(item.place, "set aside", events)
        return record.made_due(self.kind, cause)

    def make_way(self, places: Iterable[str], events: Events) -> None:
        """Keep a copy of files that we have no record of writing, before they are replaced."""
        for place in places:
            check_for_stop()
            self._keep_copy(place, "in the way", events)

    def prune(self, record: Record, events: Events) -> Record:
        """The record without its output, which is deleted unless someone has changed it."""
        item = record.item(self.kind)
        if self.sink and item.receipt.size:
            if self.sink.condition(item) != "ours":
                events.add("spared", item.place)
                return record
            events.add("pruned", item.place)
            if self.set_aside:
                self.sink.delete(item)
        return replace(record, outputs={k: v for k, v in record.outputs.items() if k != self.kind})

    def notes(self, events: Events) -> Iterator[str]:
        for event, words in _EVENTS.items():
            if count := events.counts[event]:
                places = ", ".join(events.places[event]) + ", …" * (count > MOST_NAMED)
                yield f"{_outputs_were(count, is_dry=not self.set_aside)} {words}: {places}"

    def _keep_copy(self, place: str, event: str, events: Events) -> None:
        events.add(event, place)
        if self.sink and self.set_aside:
            self.sink.set_aside(place, self.set_aside)


def check_rewrite_limit(run: Run, causes: Mapping[str, int]) -> None:
    """A dry run says what would happen instead."""
    limit, count = run.config.max_rewrites, sum(causes.values())
    if limit is not None and count > limit and not run.is_dry:
        why = "; ".join(_explained(run, causes).values())
        raise VigpipeError(
            f"{counted(count, 'output')} would be rewritten, more than the {limit:,} of "
            f"--max-rewrites, so none was: {why}. Restore the earlier settings, or raise the limit"
        )


def rewrite_notes(run: Run, causes: Mapping[str, int]) -> Iterator[str]:
    """Before the catalogue is replaced, as that tells what the last run was given."""
    for cause, why in _explained(run, causes).items():
        yield f"{_outputs_were(causes[cause], is_dry=run.is_dry)} rewritten, because {why}."
    limit = run.config.max_rewrites
    if run.is_dry and limit is not None and sum(causes.values()) > limit:
        yield f"That is more than the {limit:,} of --max-rewrites, so the run would stop."


def warnings_of(marks: Counter[str]) -> Iterator[str]:
    """On the numbers of entries that are `absent`, and of outputs that are `edited`."""
    if count := marks["absent"]:
        yield (
            f"{counted(count, 'image')} {'has' if count == 1 else 'have'} vanished from the source "
            "as if a mount were lost. The outputs and profiles stay as they were. If that is for "
            "good, delete those outputs, or name the images with --paths."
        )
    if count := marks["edited"]:
        yield (
            f"Someone has edited {counted(count, 'output')}, which vigpipe leaves alone: see "
            "`reason` in the catalogue. Delete any that should be written again."
        )


def _explained(run: Run, causes: Mapping[str, int]) -> dict[str, str]:
    """Each cause in words, with what differs from the last finished run."""
    explained = {cause: words for cause, words in _CAUSES.items() if causes.get(cause)}
    if explained and (found := find_catalogue(run.workspace.out)):
        last = json.loads(found.root)["attributes"]
        changed = changed_settings(json.loads(last["config"]), run.config.settings)
        changes = [f"`{key}` was {old}" for key, old, _ in changed if key != "write"]
        if last["vigpipe_version"] != __version__:
            changes.append(f"vigpipe was version {last['vigpipe_version']}")
        for cause in explained.keys() - {"source", "provisional", "damage"} if changes else ():
            explained[cause] += f" (in the last run, {' and '.join(changes)})"
    return explained


def _outputs_were(count: int, *, is_dry: bool) -> str:
    return f"{counted(count, 'output')} {'would be' if is_dry else 'was' if count == 1 else 'were'}"
