"""Plan: say what each entry's output should be, and mark those that are out of date as due."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

from vigpipe.config import Config
from vigpipe.config.scope import Scope
from vigpipe.grouping.images import Grouper, Image
from vigpipe.optics.profile import stops_apart
from vigpipe.pipeline.correct import Treatment
from vigpipe.pipeline.fit import Fit
from vigpipe.pipeline.group import Groups
from vigpipe.pipeline.opening import Run
from vigpipe.pipeline.outputs import Events, Safeguards, check_rewrite_limit
from vigpipe.runtime.cancellation import check_for_stop
from vigpipe.state.groups import Capture, GroupKey
from vigpipe.state.ledger import Part, read_part, write_part
from vigpipe.state.listing import lookup_on_disk
from vigpipe.state.profiles import load_profile
from vigpipe.state.records import Cause, Output, Record, Status
from vigpipe.state.workspace import Workspace, digest
from vigpipe.storage import Store

AT_ONCE = 8
"""Outputs in a bucket that are compared with their checksums at one time."""
_SEEN_THROUGH_PROFILES = {
    *("write", "profiles", "metadata", "tolerance_stops", "max_megapixels"),
    *("overlaps", "tone_curve", "aliases", "strength", "instrument"),
}
"""Settings that change an output only if they move its profile."""
_UNFITTED = Treatment(status="skipped", reason="its group has not been fitted")


class Target(NamedTuple):
    """What one entry's output should be."""

    treatments: tuple[Treatment, ...]
    settings: tuple[Config, ...]
    """Both for each frame."""
    basis: str
    is_left_out: bool
    """Whether overrides skip all its frames, so that it should have no file."""

    @property
    def is_refused(self) -> bool:
        return all(each.status == "failed" for each in self.treatments)


@dataclass(frozen=True)
class Targets:
    """What every output should be. Workers get it once."""

    workspace: Workspace
    kind: str
    grouper: Grouper
    fits: Mapping[GroupKey, Fit] | None
    """None in an ingest, where every frame is stored as it is. In a dry run, the groups that
    cannot be fitted without reading images have no profile."""
    is_provisional: bool = False
    """Whether the fits lack images that could not be read just now."""
    to_estimate: frozenset[GroupKey] = frozenset()
    """Those of them whose profiles will be estimates."""
    _digests: dict[object, str] = field(default_factory=dict)

    def of(self, record: Record) -> Target:
        images = list(self.grouper.images(record))
        treatments = tuple(map(self._treatment, images))
        refusals = [each.reason for each in treatments if each.status == "failed"]
        settings = " ".join(dict.fromkeys(map(self._digest, images)))
        # A Zarr output mirrors its source, so it holds a skipped frame as it is.
        is_left_out = self.kind != "zarr" and all(each.is_skipped for each in images)
        basis = digest(record.version, settings, refusals[:1] + ["left out"] * is_left_out)
        return Target(treatments, tuple(each.settings for each in images), basis, is_left_out)

    def why_outdated(self, record: Record) -> Cause | None:
        """Empty if its output will still do, and None if that turns on a fit yet to be made."""
        output, target = record.output(self.kind), self.of(record)
        if output.basis != target.basis:
            return output.cause or "settings"
        if output.failure:
            return ""
        cause: Cause | None = ""
        for outcome, treatment, settings in zip(
            output.outcomes, target.treatments, target.settings, strict=False
        ):
            old, new = outcome.profile, treatment.profile
            if treatment is _UNFITTED:
                if old and self._is_to_estimate(record) and self._origin(old) != "estimated":
                    return "origin"
                cause = None
            elif self.kind == "none" and outcome.status == "corrected" and not outcome.gain:
                return "settings"  # an earlier release's check, which cannot be read corrected
            elif not (old and new):
                if old or new or outcome.reason != treatment.reason:
                    return "settings"
            elif _stops_apart(self.workspace, old, new) > settings.tolerance_stops:
                return "refit" if self._origin(old) == self._origin(new) else "origin"
            elif old != new and output.provisional and not self.is_provisional:
                return "provisional"  # so as to end where an unbroken run would have
        return cause

    def profiles_in(self, record: Record) -> set[tuple[str, str]]:
        """(group, profile) for each frame of the entry's output."""
        output = record.output(self.kind)
        if self.fits is None or output.failure or output.edited:
            return set()
        pairs = zip(self.grouper.images(record), output.outcomes, strict=False)
        return {
            (_name_of(key, capture if fit and capture in fit.by_capture else None), profile)
            for key, capture, profile in {(i.key, i.capture, o.profile) for i, o in pairs}
            if key and profile
            for fit in [self.fits.get(key)]
        }

    def checked(self, keys: list[GroupKey], profiles: set[tuple[str, str]]) -> dict[str, Any]:
        """For the manifest, once the outputs of a part with these groups are due or current."""
        due = {(name, fit.profile) for key in keys for name, fit in self._named_fits(key).items()}
        pairs = sorted([name, profile] for name, profile in profiles | due if profile)
        return {"inputs": self._inputs, "profiles": pairs}

    def still_holds(self, checked: Mapping[str, Any]) -> bool:
        """Whether an earlier check still holds, so that its part need not be opened."""
        now = self._profiles
        return checked.get("inputs") == self._inputs and all(
            name in now and _stops_apart(self.workspace, old, now[name]) <= self._least_tolerance
            for name, old in checked["profiles"]
        )

    @cached_property
    def _profiles(self) -> dict[str, str]:
        fits = (pair for key in self.fits or () for pair in self._named_fits(key).items())
        return {name: fit.profile for name, fit in fits if fit.profile}

    def _named_fits(self, key: GroupKey) -> dict[str, Fit]:
        """A group's, and those of its images that have another dark frame."""
        if not (fit := (self.fits or {}).get(key)):
            return {}
        others = {_name_of(key, capture): each for capture, each in fit.by_capture.items()}
        return {_name_of(key, None): fit, **others}

    @cached_property
    def _least_tolerance(self) -> float:
        return min(each.tolerance_stops for each in self.grouper.config.variants())

    @cached_property
    def _inputs(self) -> str:
        config, fits = self.grouper.config, (self.fits or {}).items()
        refusals = sorted(
            (key, fit.refusal, sorted((c, each.refusal) for c, each in fit.by_capture.items()))
            for key, fit in fits
            if fit.refusal or fit.by_capture
        )
        scope = config.include, config.exclude
        return digest(self.grouper.digest, self.kind, scope, refusals, self.is_provisional)

    def _is_to_estimate(self, record: Record) -> bool:
        return any(image.key in self.to_estimate for image in self.grouper.images(record))

    def _origin(self, profile: str) -> str:
        return load_profile(self.workspace, profile).origin

    def _digest(self, image: Image) -> str:
        key = image.overrides, image.settings.black_level
        if key not in self._digests:
            settings = image.settings.settings.items()
            self._digests[key] = digest(
                {k: v for k, v in settings if k not in _SEEN_THROUGH_PROFILES}
            )
        return self._digests[key]

    def _treatment(self, image: Image) -> Treatment:
        """Each frame gets its group's profile, with its own dark frame."""
        if self.fits is None:
            return Treatment()
        if image.key is None:
            status: Status = "skipped" if image.is_skipped else "unchanged"
            return Treatment(status=status, reason=image.keep_because)
        fit = self.fits.get(image.key)
        fit = fit.by_capture.get(image.capture, fit) if fit and image.capture else fit
        if not (fit and (fit.profile or fit.refusal)):
            return _UNFITTED
        if fit.refusal:
            return Treatment(status="failed", reason=fit.refusal)
        profile, own = load_profile(self.workspace, fit.profile), image.encoding
        has_dark, knows_black = profile.vignetting.dark is not None, image.knows_black
        black = own.black_level if knows_black and not has_dark else profile.black_level
        white = own.white_level or profile.white_level
        is_band = bool(image.tags.band) and image.frame.colours == 1
        keeps_tags = self.kind != "zarr"
        return Treatment(
            fit.profile,
            replace(own, black_level=black, white_level=white, is_band=is_band),
            fit.scatter,
            knows_black=knows_black or has_dark or bool(black),
            darks=(profile.vignetting.dark_origin or profile.origin) if has_dark else "",
            scalable=keeps_tags and image.frame.scalable and own.transfer == "linear",
            caveat=image.frame.caveat,
        )


@dataclass
class Workload:
    """What is due, in one part of the ledger or in all."""

    due: Counter[str] = field(default_factory=Counter)
    """Outputs by the cause of rewriting them, which is empty for the new ones."""
    undecided: int = 0
    """In a dry run, the outputs that stay or not according to a fit that it cannot make."""
    is_overwriting: bool = False
    events: Events = field(default_factory=Events)


@dataclass(kw_only=True)
class Plan(Workload):
    """What the write stage has to do."""

    targets: Targets


def plan(
    run: Run, groups: Groups | None, fits: Mapping[GroupKey, Fit], is_provisional: bool = False
) -> Plan:
    """Mark the outputs that are missing or out of date as due."""
    # The ledger says so first, so that a crash cannot leave a new output under an old record.
    ledger, named, sink = run.ledger, run.scope.paths, run.sink
    targets = Targets(run.workspace, run.kind, Grouper(run.config), None)
    if groups:  # else, as in an ingest, every frame is stored as it is
        to_apply = {key: fit.to_apply() for key, fit in fits.items()}
        to_estimate = frozenset(
            key
            for key, fit in fits.items()
            if not fit.profile
            and groups.choices[key].is_estimate
            and not (key.factory and groups.settings[key].factory)
        )
        targets = Targets(
            run.workspace, run.kind, groups.grouper, to_apply, is_provisional, to_estimate
        )
    whole, revised = Plan(targets=targets), {}
    unsure = [
        part
        for part in ledger.near(named)
        if part.due(run.kind) or not targets.still_holds(part.checked)
    ]
    if not unsure:
        return whole
    # A file's name can clash only with those of its stem.
    items = partial(run.items, named if sink and sink.mirrors_paths else None)
    with lookup_on_disk(sink.plan(items) if sink else ()) as places_of:
        tasks = (
            (
                part,
                groups.in_part[part.headers] if groups else [],
                places_of(read_part(ledger.store, part)),
            )
            for part in unsure
        )
        shared = ledger.store, targets, Safeguards.of(run), run.scope
        for name, part, own in run.executor.map_each(_plan_part, tasks, shared, total=len(unsure)):
            revised[name] = part
            whole.due += own.due
            whole.undecided += own.undecided
            whole.is_overwriting |= own.is_overwriting
            whole.events.merge(own.events)
    check_rewrite_limit(run, {cause: count for cause, count in whole.due.items() if cause})
    ledger.commit(revised)
    return whole


def _plan_part(
    store: Store,
    targets: Targets,
    safeguards: Safeguards,
    scope: Scope,
    task: tuple[Part, list[GroupKey], dict[str, str]],
) -> tuple[str, Part, Workload]:
    """On a worker, with a part's groups and new places: its old name, itself, and what is due."""
    (part, keys, places), kind, result = task, targets.kind, Workload()
    records, outdated, profiles = read_part(store, part), [], set()
    for path, place in places.items():
        records[path] = replace(
            records[path], outputs=records[path].outputs | {kind: Output(place)}
        )
    paths = [path for path, record in records.items() if record.is_image and scope.holds(path)]
    for record in (records[path] for path in paths if not records[path].is_due(kind)):
        check_for_stop()
        if cause := targets.why_outdated(record):
            outdated.append((record, cause))
            continue
        result.undecided += cause is None and bool(record.output(kind).size)
        profiles |= targets.profiles_in(record)
        if record.output(kind).provisional and not targets.is_provisional:
            records[record.entry.path] = record.with_output(kind, provisional=False)

    def release(outdated: tuple[Record, Cause]) -> tuple[Record, Events]:
        return safeguards.release(*outdated, events := Events()), events

    for record, events in store.map(release, outdated, AT_ONCE):
        records[record.entry.path] = record
        result.events.merge(events)

    due = [records[path] for path in paths if records[path].is_due(kind)]
    # Most runs have neither refusals nor skips, and need not look at each record again.
    may_write_nothing = any(each.skip for each in targets.grouper.config.overrides) or any(
        fit.refusal or fit.by_capture for fit in (targets.fits or {}).values()
    )
    for record in due if safeguards.sink else ():
        output = record.output(kind)
        target = targets.of(record) if may_write_nothing else None
        if not (target and (target.is_refused or (target.is_left_out and not output.size))):
            result.due[output.rewrite_cause] += 1
        # An append replaces a block's objects whole, which a reader of the old length never sees.
        result.is_overwriting |= bool(output.size) and len(record.frames) <= len(output.outcomes)
    checked = (
        targets.checked(keys, profiles) if scope.paths is None else {} if due else part.checked
    )
    revised = replace(write_part(store, records.values(), part), checked=checked)
    return part.name, revised, result


@lru_cache(maxsize=4096)
def _name_of(key: GroupKey, capture: Capture | None) -> str:
    return digest(key, capture)


@lru_cache(maxsize=4096)
def _stops_apart(workspace: Workspace, old: str, new: str) -> float:
    if old == new:
        return 0.0
    return stops_apart(load_profile(workspace, old), load_profile(workspace, new))
