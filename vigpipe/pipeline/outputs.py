"""Replace or delete only what vigpipe wrote: an output that someone has edited is their work."""

import posixpath
import shutil
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

from vigpipe.errors import ImageError
from vigpipe.io.checksums import file_checksum
from vigpipe.io.files import formats
from vigpipe.io.files.folder import FilesSink
from vigpipe.io.protocols import Sink
from vigpipe.runtime.cancellation import check_for_stop
from vigpipe.state.records import Output, Record
from vigpipe.state.summary import counted
from vigpipe.storage import Store

SET_ASIDE = "set-aside"
MOST_NAMED = 10

Deed: TypeAlias = Literal["in the way", "set aside", "rewritten", "pruned", "spared"]


@dataclass
class Deeds:
    """What a run did to earlier outputs, of which its user must hear."""

    counts: Counter[Deed] = field(default_factory=Counter)
    places: dict[Deed, list[str]] = field(default_factory=lambda: defaultdict(list))

    def note(self, deed: Deed, place: str) -> None:
        self.add(Deeds(Counter([deed]), {deed: [place]}))

    def add(self, other: "Deeds") -> None:
        self.counts += other.counts
        for deed, places in other.places.items():
            self.places[deed] = sorted(self.places[deed] + places)[:MOST_NAMED]

    def notes(self, *, is_dry: bool) -> Iterator[str]:
        sentences: dict[Deed, str] = {
            "in the way": f"{{}} not in the ledger, and copied to {SET_ASIDE}/ to make way",
            "set aside": f"{{}} moved to {SET_ASIDE}/ and written again, having become unreadable",
            "rewritten": "{} written again, having changed in size since vigpipe wrote them",
            "pruned": "{} deleted, since the source has gone",
            "spared": "{} spared from pruning, having been edited",
        }
        for deed, sentence in sentences.items():
            if count := self.counts[deed]:
                verb = "would be" if is_dry else "was" if count == 1 else "were"
                more = ", …" * (count > MOST_NAMED)
                subject = f"{counted(count, 'output')} {verb}"
                yield f"{sentence.format(subject)}: {', '.join(self.places[deed])}{more}"


@dataclass(frozen=True)
class Keeper:
    sink: Sink | None
    kind: str
    out: Store
    is_dry: bool

    def release(self, record: Record, deeds: Deeds, *, is_altered: bool = False) -> Record:
        """The record with its output due, unless that is an edited picture, which then stays."""
        output = record.output(self.kind)
        if not isinstance(self.sink, FilesSink):
            if is_altered:
                deeds.note("rewritten", output.place)
        elif not _is_ours_or_gone(self.sink.store, output):
            if _is_picture(self.sink, output.place):
                return record.with_output(self.kind, replace(output, edited=True))
            deeds.note("set aside", output.place)
            if not self.is_dry:
                self._set_aside(self.sink.store, output.place)
        return record.made_due(self.kind)

    def make_way(self, strangers: Callable[[], list[str]]) -> Deeds:
        """Keep a copy of files that we have no record of writing, before they are replaced."""
        deeds = Deeds()
        if not isinstance(self.sink, FilesSink):
            return deeds
        for place in strangers():
            check_for_stop()
            deeds.note("in the way", place)
            if not self.is_dry:
                self._set_aside(self.sink.store, place)
        return deeds

    def prune(self, record: Record, deeds: Deeds) -> Record:
        """The record without its output, which is deleted unless someone has changed it."""
        output = record.output(self.kind)
        if self.sink and output.size:
            if isinstance(self.sink, FilesSink) and not _is_ours_or_gone(self.sink.store, output):
                deeds.note("spared", output.place)
                return record
            deeds.note("pruned", output.place)
            if not self.is_dry:
                self.sink.delete(record.item(self.kind))
        return replace(record, outputs={k: v for k, v in record.outputs.items() if k != self.kind})

    def _set_aside(self, store: Store, place: str) -> None:
        """Under a name that its content is part of, so that none replaces an earlier one."""
        stem, ending = posixpath.splitext(place)
        with store.open(place) as stream:
            key = f"{SET_ASIDE}/{stem}.{file_checksum(stream)[:8]}{ending}"
            stream.seek(0)
            with self.out.create(key, durable=True) as target:
                shutil.copyfileobj(stream, target)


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


def _is_ours_or_gone(store: Store, output: Output) -> bool:
    found = store.stat(output.place) if output.size else None
    if not found or not found.size:
        return True
    if found.size != output.size or not output.checksum:  # vigpipe 0.1 kept only the size
        return found.size == output.size
    with store.open_listed(found) as stream:
        return file_checksum(stream) == output.checksum


def _is_picture(sink: FilesSink, place: str) -> bool:
    try:
        with sink.store.open(place) as stream:
            frames = formats.describe(stream, place, max_pixels=sink.source.max_pixels)
            for _ in formats.read(stream, place, range(len(frames)), reduced=True):
                pass
    except ImageError:
        return False
    return True
