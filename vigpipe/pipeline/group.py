"""Group: count each group's images, and choose the sample that its profile is fitted on."""

import re
from bisect import insort
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from math import prod

from vigpipe import __version__
from vigpipe.images.protocols import Entry
from vigpipe.pipeline.given import needs_tone_curves
from vigpipe.pipeline.grouping import Grouper, Image, names_in_table
from vigpipe.pipeline.opening import Run
from vigpipe.pipeline.sampling import sample_rank
from vigpipe.state.groups import GroupKey, ImageGroup, Sampled
from vigpipe.state.summary import counted
from vigpipe.state.workspace import digest

SAMPLE_OF_SMALL, SAMPLE_OF_LARGE, LARGE_PIXELS = 160, 64, 2_000_000
"""Past these counts, what scenes have in common limits a fit more than their number does."""
PREVIEWS = 3
"""With given profiles, a sample that gives no tone curve serves only the report's pictures."""


@dataclass(frozen=True)
class Groups:
    grouper: Grouper
    by_key: dict[GroupKey, ImageGroup]
    """In order of key."""
    notes: list[str]

    def __iter__(self) -> Iterator[ImageGroup]:
        return iter(self.by_key.values())

    @property
    def statistics(self) -> set[str]:
        """The names of all the samples' measurements."""
        return {sampled.statistics for each in self for sampled in each.sample}


def group(run: Run) -> Groups:
    grouper, notes = _grouper(run)
    needs_tone = needs_tone_curves(run.config)
    most = run.config.sample if needs_tone or not run.config.profiles else PREVIEWS
    groups: dict[GroupKey, ImageGroup] = {}
    for record in run.ledger:
        for image in () if record.removed else grouper.images(record):
            if image.key is None:
                continue
            if image.key not in groups:
                encoding, known = grouper.encoding(image.frame), grouper.knows_black(image.frame)
                groups[image.key] = ImageGroup(image.key, image.tags, image.frame, encoding, known)
            groups[image.key].shapes[image.frame.shape[:2]] += 1
            _offer(groups[image.key].sample, image, record.entry, grouper, most or SAMPLE_OF_SMALL)
    groups = dict(sorted(groups.items()))
    for number, each in enumerate(groups.values()):
        each.number = number
        if not most and prod(each.shape) > LARGE_PIXELS:
            del each.sample[SAMPLE_OF_LARGE:]
        each.is_estimated = not run.config.profiles or (needs_tone and each.is_picture)
        if not each.is_estimated:
            del each.sample[PREVIEWS:]
    return Groups(grouper, groups, notes)


def _offer(sample: list[Sampled], image: Image, entry: Entry, grouper: Grouper, most: int) -> None:
    """A sample holds the `most` images of lowest rank."""
    # An ingested file keeps its path, so it ranks as it did in its folder.
    rank = sample_rank(image.path, 0 if image.frame.name else image.index, image.tags.time)
    if len(sample) < most or rank < sample[-1].rank:
        encoding, method = vars(grouper.encoding(image.frame)), grouper.settings.method
        name = (
            digest(__version__, entry.path, entry.version, image.index, encoding, method) + ".npz"
        )
        insort(sample, Sampled(rank, entry.path, image.index, image.tags.time, name, image.path))
        del sample[most:]


def _grouper(run: Run) -> tuple[Grouper, list[str]]:
    """With notes on a table or a pattern that does less than its author will have meant."""

    def paths() -> Iterator[str]:
        for record in run.ledger:
            yield from (frame.name or record.entry.path for frame in record.frames)

    def names() -> Iterator[str]:
        return chain.from_iterable(map(names_in_table, paths()))

    table, pattern, notes = (
        run.table and run.table.rebased(names()),
        run.config.grouping.pattern,
        [],
    )
    if table and (unmatched := table.unmatched(names())):
        notes.append(
            f"{counted(len(unmatched), 'row')} of the metadata table named no image, such as "
            f"{unmatched[0]!r}."
        )
    if table and table.ignored_columns:
        notes.append(
            "Columns of the metadata table that were not used: "
            f"{', '.join(table.ignored_columns[:8])}."
        )
    if pattern and (missed := sum(not re.search(pattern, path) for path in paths())):
        notes.append(
            f"The grouping pattern did not match {counted(missed, 'image')}, grouped as if "
            "there were none."
        )
    return Grouper(run.config, table), notes
