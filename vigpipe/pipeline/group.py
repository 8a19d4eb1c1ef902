"""Group: count each group's images, and choose the sample that its profile is fitted on."""

import re
from bisect import insort
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from math import prod
from typing import Any

from vigpipe import __version__
from vigpipe.calibration.darks import give_darks
from vigpipe.calibration.frames import number_channels
from vigpipe.calibration.known import needs_tone_curves
from vigpipe.config import Config, Settings
from vigpipe.io.table import Table
from vigpipe.pipeline.grouping import Grouper, Image, names_in_table
from vigpipe.pipeline.inferred import naming_notes
from vigpipe.pipeline.opening import Run
from vigpipe.pipeline.sampling import LARGE_PIXELS, SAMPLE_OF_LARGE, SAMPLE_OF_SMALL, sample_rank
from vigpipe.state.cache import SUMS
from vigpipe.state.groups import GroupKey, ImageGroup, Sampled
from vigpipe.state.ledger import Part, read_part
from vigpipe.state.records import Record
from vigpipe.state.statistics import MEASURED_AS
from vigpipe.state.summary import counted
from vigpipe.state.workspace import digest
from vigpipe.storage import Store

PREVIEWS = 3
"""With given profiles, a sample that gives no tone curve serves only the report's pictures."""


@dataclass(frozen=True)
class Groupers:
    """A grouper for each entry, with the settings that the config's overrides give its path."""

    config: Config
    table: Table | None
    in_sensor_light: Sequence[str] = ()
    """The known profiles that need their cameras' tone curves estimated."""
    _made: dict[tuple[str, ...], Grouper] = field(default_factory=dict)

    @property
    def digest(self) -> str:
        table = self.table and self.table.digest
        return digest(__version__, self.config.settings, table, self.in_sensor_light)

    def needs_tone(self, settings: Settings) -> bool:
        return settings.tone_curve and settings.profiles in self.in_sensor_light

    def most_sampled(self, settings: Settings) -> int | None:
        return settings.sample if self.needs_tone(settings) or not settings.profiles else PREVIEWS

    def of(self, path: str) -> Grouper:
        overrides = self.config.overrides_of(path)
        globs = tuple(each.match for each in overrides)
        if globs not in self._made:
            settings, label = self.config.overridden(overrides), self.config.label_of(overrides)
            self._made[globs] = Grouper(settings, self.table, label)
        return self._made[globs]


@dataclass(frozen=True)
class Groups:
    groupers: Groupers
    by_key: dict[GroupKey, ImageGroup]
    """In order of key."""
    in_part: dict[str, list[GroupKey]]
    """By the digest of each part's headers."""
    notes: list[str]

    def __iter__(self) -> Iterator[ImageGroup]:
        return iter(self.by_key.values())

    @property
    def statistics(self) -> set[str]:
        """The names of all the samples' measurements."""
        return {sampled.statistics for each in self for sampled in each.sample}

    def by_settings(self, run: Run) -> Iterator[tuple[Run, "Groups"]]:
        """The groups that share their settings, each with the run as it is for them."""
        for label in sorted({key.override for key in self.by_key}):
            own = {key: each for key, each in self.by_key.items() if key.override == label}
            config = run.config.under_label(label)
            yield replace(run, config=config, override=label), replace(self, by_key=own)


def group(run: Run) -> Groups:
    """Count the images of each group, and choose the sample that its profile is fitted on."""
    table, notes = _rebased_table(run)
    lensfun = [str(each.profiles) for each in run.config.variants() if needs_tone_curves(each)]
    groupers, ledger = Groupers(run.config, table, lensfun), run.ledger
    inputs = groupers.digest, ledger.reader
    # Each part is summed up by itself and only once, and the sums are merged.
    tasks = {f"{digest('groups', inputs, part.headers)}.gz": part for part in ledger.parts}
    sums = run.cache.map(SUMS, _sum_up, tasks, (ledger.store, groupers), stage="group")

    found: dict[GroupKey, dict[str, Any]] = {}
    in_part, unmatched = {}, 0
    for part, summed in zip(ledger.parts, sums, strict=True):
        in_part[part.headers] = keys = [GroupKey(*each["key"]) for each in summed["groups"]]
        unmatched += summed["unmatched"]
        for key, each in zip(keys, summed["groups"], strict=True):
            found[key] = _merged(found[key], each) if key in found else each
    if unmatched:
        notes.append(
            f"The grouping pattern did not match {counted(unmatched, 'image')}, grouped as if "
            "there were none."
        )
    groups = {key: _group(groupers, found[key], at) for at, key in enumerate(sorted(found))}
    result = Groups(groupers, groups, in_part, [*naming_notes(groups.values()), *notes])
    number_channels(result)
    for own, alike in result.by_settings(run):
        if own.config.darks:
            give_darks(own.config, run.workspace, run.cache, alike)
    return result


def _sum_up(store: Store, groupers: Groupers, part: Part) -> dict[str, Any]:
    """On a worker: each group's first image, sizes and sample, within one part."""
    groups: dict[GroupKey, dict[str, Any]] = {}
    unmatched = 0
    for record in read_part(store, part).values():
        grouper = groupers.of(record.entry.path)
        pattern = grouper.settings.grouping.pattern
        for image in () if record.removed else grouper.images(record):
            unmatched += bool(pattern and not re.search(pattern, image.path))
            if image.key is None:
                continue
            if image.key not in groups:
                first = Record(record.entry, (image.frame,)).to_line()
                groups[image.key] = {
                    "key": image.key,
                    "first": [record.entry.path, first],
                    "most": groupers.most_sampled(grouper.settings) or SAMPLE_OF_SMALL,
                    "shapes": Counter(),
                    "sample": [],
                }
            own = groups[image.key]
            own["shapes"][image.frame.shape[:2]] += 1
            _offer(own["sample"], image, record, grouper, own["most"])
    listed = [each | {"shapes": list(each["shapes"].items())} for each in groups.values()]
    return {"groups": listed, "unmatched": unmatched}


def _offer(
    sample: list[Sampled], image: Image, record: Record, grouper: Grouper, most: int
) -> None:
    """A sample holds the `most` images of lowest rank."""
    # An ingested file keeps its path, so it ranks as it did in its folder.
    rank = sample_rank(image.path, 0 if image.frame.name else image.index, image.tags.time)
    if len(sample) < most or rank < sample[-1].rank:
        encoding, method = vars(grouper.encoding(image.frame)), grouper.settings.method
        entry = record.entry.path
        name = digest(MEASURED_AS, entry, record.version, image.index, encoding, method) + ".npz"
        insort(sample, Sampled(rank, entry, image.index, image.tags.time, name, image.path))
        del sample[most:]


def _merged(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    return earlier | {
        "first": min(earlier["first"], later["first"]),
        "shapes": list((_shapes(earlier) + _shapes(later)).items()),
        "sample": sorted(earlier["sample"] + later["sample"])[: earlier["most"]],
    }


def _group(groupers: Groupers, summed: dict[str, Any], number: int) -> ImageGroup:
    path, first = summed["first"]
    grouper = groupers.of(path)
    [image] = grouper.images(Record.from_line(first))
    encoding, known = grouper.encoding(image.frame), grouper.knows_black(image.frame)
    group = ImageGroup(GroupKey(*summed["key"]), image.tags, image.frame, encoding, known, number)
    group.sample, group.shapes = list(map(Sampled._make, summed["sample"])), _shapes(summed)
    if not groupers.most_sampled(grouper.settings) and prod(group.shape) > LARGE_PIXELS:
        del group.sample[SAMPLE_OF_LARGE:]
    settings = grouper.settings
    group.is_estimated = not settings.profiles or (
        groupers.needs_tone(settings) and group.is_picture
    )
    if not group.is_estimated:
        del group.sample[PREVIEWS:]
    return group


def _shapes(summed: dict[str, Any]) -> Counter[tuple[int, ...]]:
    return Counter({tuple(shape): count for shape, count in summed["shapes"]})


def _rebased_table(run: Run) -> tuple[Table | None, list[str]]:
    """With notes on a table that does less than its author will have meant."""
    if not run.table:
        return None, []
    paths = [frame.name or each.entry.path for each in run.ledger.read() for frame in each.frames]
    names = list(chain.from_iterable(map(names_in_table, paths)))
    table, notes = run.table.rebased(names), []
    if unmatched := table.unmatched(names):
        notes.append(
            f"{counted(len(unmatched), 'row')} of the metadata table named no image, such as "
            f"{unmatched[0]!r}."
        )
    if table.ignored_columns:
        notes.append(
            "Columns of the metadata table that were not used: "
            f"{', '.join(table.ignored_columns[:8])}."
        )
    return table, notes
