"""Add runs' evidence to a library, and fit the lenses that it touches again."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from vigpipe import __version__
from vigpipe.calibration.contributions import Contribution, by_setting, merged, shared_tone, weights
from vigpipe.errors import NoEstimateError, VigpipeError
from vigpipe.estimation.driver import BREAKDOWNS
from vigpipe.exchange.settings import grouped
from vigpipe.features import hashing
from vigpipe.inference.decision import NO_FALLOFF
from vigpipe.inference.lens import Known, combine
from vigpipe.optics.profile import Profile, with_vignetting
from vigpipe.pipeline.library_tables import LibraryGroup, objects_of, stored_groups
from vigpipe.state import library as versions
from vigpipe.state.catalogue import read_catalogue
from vigpipe.state.catalogued import CataloguedGroup, catalogued_groups, rows_along
from vigpipe.state.lenses import by_lens
from vigpipe.storage import open_store

if TYPE_CHECKING:
    from xarray import Dataset

_DESCRIPTION = (
    *("title", "make", "camera", "serial", "lens", "band", "channel", "label", "instrument"),
    *("focal_length", "aperture", "frame_height", "frame_width", "scene_count", "transfer"),
)
"""The variables along `group` that a library keeps from a run."""
MOST_CHECKSUMS = 256


@dataclass(frozen=True)
class Addition:
    version: int
    is_new: bool
    """False if the library had all of the evidence already, and so stays at its version."""
    notes: list[str]


def add_to_library(library: str, outs: Sequence[str], skip_unusable: bool = False) -> Addition:
    """Add the runs' evidence to the library, as one new version.

    It waits for another writer. An OUT with no usable evidence is an error or, with
    `skip_unusable`, a note, so that an unattended job still adds the others.
    """
    place, runs, notes = open_store(library), [], list[str]()
    for out in outs:
        try:
            runs += _runs_in(out, notes)
        except NoEstimateError as refusal:
            if not skip_unusable:
                raise
            notes.append(str(refusal))
    if not runs:
        raise VigpipeError(notes[0] if notes else "name at least one OUT to add to the library")
    with versions.writing(place) as lock:
        before, history = [], []
        if latest := versions.find_version(place):
            catalogue = read_catalogue(place)
            before, history = stored_groups(catalogue), rows_along(catalogue, "version")
        held = after = [each for group in before for each in group.contributions]
        for run in runs:
            after = merged(after, run, is_current=not run[0].archive)
        if latest and _content(after) == _content(held):
            versions.unpack_latest(place, latest)  # in case the last writer was cut short
            return Addition(history[-1]["version"], False, notes)

        groups = list(_fitted(after, before))
        number = history[-1]["version"] + 1 if history else 1
        history.append(
            {
                "version": number,
                "version_time": datetime.now(UTC).isoformat(timespec="seconds"),
                "version_outs": json.dumps([open_store(out).location for out in outs]),
                "version_image_count": sum(group.image_count for group in groups),
                "version_group_count": len(groups),
                "version_made_by": __version__,
            }
        )
        objects = objects_of(groups, history)
        lock.check()
        versions.publish(place, number, objects)
    return Addition(number, True, [*notes, *_doubts(groups, set(held))])


def _runs_in(out: str, notes: list[str]) -> list[list[Contribution]]:
    """The contributions of an OUT or, run by run, of another library."""
    place = open_store(out)
    catalogue = read_catalogue(place)
    if versions.FORMAT_KEY in catalogue.attrs:
        runs = defaultdict(list)
        for each in (each for group in stored_groups(catalogue) for each in group.contributions):
            runs[each.archive, each.out].append(each)
        return [runs[name] for name in sorted(runs)]

    offered, refused = [], defaultdict(list)
    is_perceptual = "group_sample" in catalogue
    for group in catalogued_groups(catalogue):
        row = group.row
        sample = json.loads(row["group_sample"]) if is_perceptual else _checksums(catalogue, group)
        if (obstacle := _obstacle(group, sample)) or not group.blind:
            refused[obstacle].append(str(row["group"]))
            continue
        offered.append(
            Contribution(
                # Overrides, flats and darks change how a run corrects, and not the lens.
                group.key._replace(override="", factory="", flats=""),
                {name: row[name] for name in _DESCRIPTION if name in row},
                with_vignetting(group.blind, dark=None, dark_origin=""),
                json.loads(row["group_evidence"]),
                tuple(sample),
                row["image_count"],
                place.location.removesuffix("/catalogue.zarr"),
                is_perceptual,
            )
        )
    if not offered:
        cause = next(iter(refused), "it has no groups")
        raise NoEstimateError(f"{out} has no evidence that a library can combine: {cause}")
    notes += [
        f"Left out group{'s' * (len(numbers) > 1)} {', '.join(numbers)} of {out}: {obstacle}."
        for obstacle, numbers in refused.items()
    ]
    if not is_perceptual:
        notes.append(
            f"{out} is from vigpipe {catalogue.attrs['vigpipe_version']}, so copies of its images "
            "in a newer OUT are recognised only by their capture times. To mend that, run vigpipe "
            "on it again and add it again."
        )
    return [offered]


def _obstacle(group: CataloguedGroup, sample: list[str]) -> str:
    """Why a group cannot be added, with the remedy."""
    blind = group.blind
    if blind is None:
        if group.profile is None:
            return f"no profile was made ({group.row['group_reason']})"
        return "a known profile was applied, and none estimated; run without --profiles"
    # A check that withheld the estimate has seen what the evidence alone does not show.
    if not blind.strength and blind.reason != NO_FALLOFF:
        return f"the estimate was not trusted ({blind.reason})"
    if not (group.known and group.known[0].evidence):
        return (
            f"a `{blind.model}` profile by the method `{blind.method}` keeps no evidence of a "
            "lens's curve; give the OUT itself to --profiles"
        )
    return "" if sample else "none of its images could be identified; run vigpipe on it again"


def _checksums(catalogue: "Dataset", group: CataloguedGroup) -> list[str]:
    """Stand-ins for the hashes that catalogues of format 1 lack, from each image's own rings."""
    own = catalogue["image_group"].values == group.row["group"]
    images = zip(catalogue["ring_stops"].values[own], catalogue["time"].values[own], strict=True)
    sample = [
        f"{hashlib.blake2b(rings.tobytes(), digest_size=hashing.BYTES).hexdigest()} {time}"
        for rings, time in images
        if np.isfinite(rings).any()
    ]
    return sorted(sample)[:MOST_CHECKSUMS]


def _content(contributions: Sequence[Contribution]) -> list[str]:
    """Equal if a fit of these would be, whatever their order."""
    return sorted(
        json.dumps([each.key, each.sample, each.evidence, each.image_count])
        for each in contributions
    )


def _fitted(held: list[Contribution], before: list[LibraryGroup]) -> Iterator[LibraryGroup]:
    """A lens that has not changed keeps its profiles, also under a later vigpipe."""
    earlier = {
        frozenset(each for group in lens for each in group.contributions): lens
        for lens in by_lens(before, lambda group: group.contributions[0].key)
    }
    for lens in by_setting(held):
        if same := earlier.get(frozenset(chain.from_iterable(lens))):
            yield from same
            continue
        shares = list(map(weights, lens))
        cameras = grouped(chain.from_iterable(lens), lambda each: each.key.camera)
        tones = {camera: shared_tone(own) for camera, own in cameras.items()}
        known = [
            Known(
                with_vignetting(each.profile, tone=tones[each.key.camera]),
                *each.setting,
                each.evidence,
                str(each.archive),
                weight,
            )
            for setting, own in zip(lens, shares, strict=True)
            for each, weight in zip(setting, own, strict=True)
        ]
        profiles = _combined(known, lens[0][0])
        for setting, own in zip(lens, shares, strict=True):
            yield LibraryGroup(setting, own, profiles[setting[0].setting])


def _combined(known: list[Known], example: Contribution) -> dict[tuple[float, float], Profile]:
    try:
        profiles = combine(known)
        if not np.isfinite([each.corner_stops for each in profiles.values()]).all():
            raise FloatingPointError("the estimate is not finite")
    except (*BREAKDOWNS, TypeError) as fault:
        raise VigpipeError(
            f"the evidence for {example.description['title']} cannot be combined "
            f"({type(fault).__name__}: {fault}); run vigpipe on its OUT again"
        ) from fault
    return profiles


def _doubts(groups: list[LibraryGroup], held: set[Contribution]) -> Iterator[str]:
    """Of the groups that join runs, those which may not be of one lens."""
    for number, group in enumerate(groups):
        if held.issuperset(group.contributions):
            continue
        if len({each.archive for each in group.contributions}) < 2:
            continue
        lowest = min(group.contributions, key=lambda each: each.profile.corner_interval[1])
        highest = max(group.contributions, key=lambda each: each.profile.corner_interval[0])
        if highest.profile.corner_interval[0] > lowest.profile.corner_interval[1]:
            yield (
                f"Group {number}: {lowest.out} shows {lowest.profile.corner_stops:.2f} stops and "
                f"{highest.out} {highest.profile.corner_stops:.2f}, which is further apart than "
                "their intervals. If the optics differ, name them apart with --metadata."
            )
        if group.contributions[0].key.is_untagged:
            yield (
                f"Group {number} has no camera tags, so its archives were matched by frame size "
                "and folder name. If the optics differ, name them apart with --metadata."
            )
