"""Group: count each group's images, and choose the sample that its profile is fitted on."""

import re
from bisect import insort
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from vigpipe.calibration.sources import Choice, Sources
from vigpipe.config import Config
from vigpipe.grouping.images import Grouper, Image, names_in_table
from vigpipe.grouping.names import band_name, band_names
from vigpipe.io.table import Table
from vigpipe.pipeline.darks import give_darks
from vigpipe.pipeline.inferred import naming_notes
from vigpipe.pipeline.opening import Run
from vigpipe.pipeline.sampling import SAMPLE_OF_SMALL, sample_rank, sample_size
from vigpipe.state.cache import SUMS
from vigpipe.state.groups import Capture, GroupKey, ImageGroup, Sampled
from vigpipe.state.ledger import Part, read_part
from vigpipe.state.records import Record
from vigpipe.state.statistics import MEASURED_AS
from vigpipe.state.summary import counted
from vigpipe.state.workspace import digest
from vigpipe.storage import Store

PREVIEWS = 3
"""With a given profile that says all, a sample serves only the report's pictures."""
_COUNTED = "shapes", "captures"


@dataclass(frozen=True)
class Groups:
    grouper: Grouper
    by_key: dict[GroupKey, ImageGroup]
    """In order of key."""
    settings: Mapping[GroupKey, Config]
    choices: Mapping[GroupKey, Choice]
    in_part: dict[str, list[GroupKey]]
    """By the digest of each part's headers."""
    skipped: int
    """The images that overrides leave out."""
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


def group(run: Run, sources: Sources | None) -> Groups:
    """Count the images of each group, and choose its source of profiles and its sample."""
    (table, notes), ledger = _rebased_table(run), run.ledger
    sources = sources or Sources({}, {})
    grouper = Grouper(run.config, table, sources.flat_names, sources.dark_names)
    inputs = grouper.digest, ledger.reader
    # Each part is summed up by itself and only once, and the sums are merged.
    tasks = {f"{digest('groups', inputs, part.headers)}.gz": part for part in ledger.parts}
    sums = run.cache.map(SUMS, _sum_up, tasks, (ledger.store, grouper), stage="group")

    found: dict[GroupKey, dict[str, Any]] = {}
    in_part, counts = {}, Counter[str]()
    for part, summed in zip(ledger.parts, sums, strict=True):
        in_part[part.headers] = keys = [GroupKey(*each["key"]) for each in summed["groups"]]
        counts.update(summed["counts"])
        for key, each in zip(keys, summed["groups"], strict=True):
            found[key] = _merged(found[key], each) if key in found else each
    settings = dict(_group(grouper, found[key], at) for at, key in enumerate(sorted(found)))
    notes = [*naming_notes(settings), *notes, *_notes_on_config(run.config, counts, settings)]
    _number_channels(settings)
    choices = sources.choose(settings)
    give_darks(run, {each: choices[each.key].darks for each in settings})
    for each, own in settings.items():
        _limit_sample(each, own, choices[each.key])
    by_key = {each.key: each for each in settings}
    of_key = {each.key: own for each, own in settings.items()}
    return Groups(grouper, by_key, of_key, choices, in_part, counts["skipped"], notes)


def _sum_up(store: Store, grouper: Grouper, part: Part) -> dict[str, Any]:
    """On a worker: each group's first image, sizes and sample, within one part."""
    groups: dict[GroupKey, dict[str, Any]] = {}
    counts = Counter[str]()
    for record in read_part(store, part).values():
        for image in () if record.removed else grouper.images(record):
            pattern = image.settings.grouping.pattern
            counts["unmatched"] += bool(pattern and not re.search(pattern, image.path))
            counts["skipped"] += image.is_skipped
            for at in image.overrides:
                counts[f"override {at}"] += 1
            if image.key is None:
                continue
            if image.key not in groups:
                first = Record(record.entry, (image.frame,)).to_line()
                groups[image.key] = {
                    "key": image.key,
                    "first": [record.entry.path, first],
                    "most": image.settings.sample or SAMPLE_OF_SMALL,
                    "shapes": Counter(),
                    "captures": Counter(),
                    "sample": [],
                }
            own = groups[image.key]
            own["shapes"][image.frame.shape[:2]] += 1
            if image.capture:
                own["captures"][image.capture] += 1
            _offer(own["sample"], image, record, own["most"])
    listed = [e | {name: list(e[name].items()) for name in _COUNTED} for e in groups.values()]
    return {"groups": listed, "counts": counts}


def _offer(sample: list[Sampled], image: Image, record: Record, most: int) -> None:
    """A sample holds the `most` images of lowest rank."""
    # An ingested file keeps its path, so it ranks as it did in its folder.
    rank = sample_rank(image.path, 0 if image.frame.name else image.index, image.tags.time)
    if len(sample) < most or rank < sample[-1].rank:
        entry, inputs = record.entry.path, (vars(image.encoding), image.settings.method)
        name = digest(MEASURED_AS, entry, record.version, image.index, *inputs) + ".npz"
        time = image.tags.time
        insort(sample, Sampled(rank, entry, image.index, time, name, image.path, image.capture))
        del sample[most:]


def _merged(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    return earlier | {
        "first": min(earlier["first"], later["first"]),
        "sample": sorted(earlier["sample"] + later["sample"])[: earlier["most"]],
        **{n: list((_counts(earlier[n]) + _counts(later[n])).items()) for n in _COUNTED},
    }


def _counts(pairs: list[Any]) -> Counter[Any]:
    return Counter({tuple(value): count for value, count in pairs})


def _group(grouper: Grouper, summed: dict[str, Any], number: int) -> tuple[ImageGroup, Config]:
    [image] = grouper.images(Record.from_line(summed["first"][1]))
    group = ImageGroup(
        GroupKey(*summed["key"]),
        image.tags,
        image.frame,
        image.encoding,
        image.knows_black,
        number,
        image.path,
        sample=[Sampled._make([*each, own and Capture(*own)]) for *each, own in summed["sample"]],
        shapes=_counts(summed["shapes"]),
        captures=Counter({Capture(*each): count for each, count in summed["captures"]}),
    )
    return group, image.settings


def _number_channels(groups: Iterable[ImageGroup]) -> None:
    """Give each group its place among those that differ from it only in their band."""

    def order(group: ImageGroup) -> tuple[int, str]:
        padded = re.sub(r"\d+", lambda digits: digits[0].zfill(9), group.key.band)
        return group.frame.channel or 0, padded

    sets = defaultdict(list)
    for group in groups:
        if group.key.band:
            sets[group.key._replace(band="", factory="", override="", flats="")].append(group)
    for alike in sets.values():
        bands = list(dict.fromkeys(each.key.band for each in sorted(alike, key=order)))
        for group in alike:
            group.channel = bands.index(group.key.band), len(bands)


def _limit_sample(group: ImageGroup, settings: Config, choice: Choice) -> None:
    """Only as many images are measured as the group's source of profiles has use for."""
    match = choice.match
    if choice.is_estimate or (
        match and match.needs_tone and settings.tone_curve and group.is_picture
    ):
        if not settings.sample:
            shape = *group.shape, *group.frame.shape[2:]
            del group.sample[sample_size(shape, group.encoding) :]
    else:
        group.is_estimated = bool(match and match.sample)
        del group.sample[max(match.sample if match else 0, PREVIEWS) :]


def _notes_on_config(
    config: Config, counts: Counter[str], groups: Iterable[ImageGroup]
) -> Iterator[str]:
    """What names no image is likely to be misspelt."""
    if counts["unmatched"]:
        yield (
            f"The grouping pattern did not match {counted(counts['unmatched'], 'image')}, grouped "
            "as if there were none."
        )
    for at, override in enumerate(config.overrides):
        if override.where and not counts[f"override {at}"]:
            yield (
                f"The override for {override.name} matched no image. Compare it with the groups' "
                "titles, which --dry-run shows."
            )
    bands = {each.key.band: band_names(each.key.band, each.path) for each in groups}
    named = (each.black_level for each in config.variants() if isinstance(each.black_level, dict))
    for name in dict.fromkeys(chain.from_iterable(named)):
        if not any(band_name(name) in names for names in bands.values()):
            known = ", ".join(map(repr, filter(None, bands)))
            yield (
                f"`black_level` names the band {name!r}, which no image has. "
                + (f"The bands are {known}." if known else "Give one number for all images.")
            )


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
