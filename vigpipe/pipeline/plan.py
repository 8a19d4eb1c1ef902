"""What each entry's output should be, and whether the one that it has will still do."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

from vigpipe.config import Config
from vigpipe.optics.profile import stops_apart
from vigpipe.pipeline.correct import Treatment
from vigpipe.pipeline.fit import Fit
from vigpipe.pipeline.group import Groupers
from vigpipe.pipeline.grouping import Grouper, Image
from vigpipe.pipeline.opening import file_name
from vigpipe.state.groups import GroupKey
from vigpipe.state.profiles import load_profile
from vigpipe.state.records import Outcome, Record
from vigpipe.state.workspace import Workspace, digest

_SEEN_THROUGH_PROFILES = {
    *("write", "profiles", "metadata", "tolerance_stops", "max_megapixels"),
    *("overlaps", "tone_curve"),
}
"""Settings that change an output only if they move its profile."""


@dataclass(frozen=True)
class Plan:
    """For the entries of one part."""

    workspace: Workspace
    kind: str
    groupers: Groupers
    fits: Mapping[GroupKey, Fit] | None
    """None in an ingest, where every frame is stored as it is."""
    _digests: dict[str, str] = field(default_factory=dict)

    def settings(self, record: Record) -> Config:
        settings = self.groupers.of(record.entry.path).settings
        assert isinstance(settings, Config)
        return settings

    def treatments(self, record: Record) -> tuple[Treatment, ...]:
        if self.fits is None:
            return (Treatment(),) * len(record.frames)
        grouper = self.groupers.of(record.entry.path)
        return tuple(self._treatment(grouper, image) for image in grouper.images(record))

    def basis(self, record: Record, treatments: tuple[Treatment, ...]) -> str:
        config = self.groupers.config
        globs = "\n".join(each.match for each in config.overrides_of(record.entry.path))
        if globs not in self._digests:
            settings = self.settings(record).settings.items()
            self._digests[globs] = digest(
                {k: v for k, v in settings if k not in _SEEN_THROUGH_PROFILES}
            )
        refusals = [each.reason for each in treatments if each.status == "failed"]
        return digest(record.version, self._digests[globs], refusals[:1])

    def is_current(self, record: Record) -> bool:
        output, treatments = record.output(self.kind), self.treatments(record)
        if output.basis != self.basis(record, treatments):
            return False
        tolerance = self.settings(record).tolerance_stops
        pairs = zip(output.outcomes, treatments, strict=False)
        return bool(output.failure) or all(self._still_holds(*each, tolerance) for each in pairs)

    def profiles_in(self, record: Record) -> set[tuple[str, str]]:
        """(group, profile) for each frame of the entry's output."""
        output = record.output(self.kind)
        if self.fits is None or output.failure or output.edited:
            return set()
        images = self.groupers.of(record.entry.path).images(record)
        pairs = {(i.key, o.profile) for i, o in zip(images, output.outcomes, strict=False)}
        return {(_name_of(key), profile) for key, profile in pairs if key and profile}

    def checked(self, profiles: set[tuple[str, str]]) -> dict[str, Any]:
        """For the manifest, once a part's outputs are due or current under these profiles."""
        due = {
            (_name_of(key), fit.profile) for key, fit in (self.fits or {}).items() if fit.profile
        }
        return {"inputs": self._inputs, "profiles": sorted(map(list, profiles | due))}

    def vouches_for(self, checked: Mapping[str, Any]) -> bool:
        """Whether an earlier check still holds, so that the part need not be opened."""
        if checked.get("inputs") != self._inputs:
            return False
        tolerance = min(each.tolerance_stops for each in self.groupers.config.variants())
        now = {_name_of(key): fit.profile for key, fit in (self.fits or {}).items()}
        return all(
            _stops_apart(self.workspace, profile, now[name]) <= tolerance
            for name, profile in checked["profiles"]
        )

    @cached_property
    def _inputs(self) -> str:
        config = self.groupers.config
        refusals = sorted((key, fit.refusal) for key, fit in (self.fits or {}).items())
        return digest(self.groupers.digest, self.kind, config.include, config.exclude, refusals)

    def _treatment(self, grouper: Grouper, image: Image) -> Treatment:
        """Each frame gets its group's profile."""
        if image.key is None:
            return Treatment(reason=image.keep_because)
        fit = (self.fits or {})[image.key]
        if fit.refusal:
            return Treatment(status="failed", reason=fit.refusal)
        profile, own = load_profile(self.workspace, fit.profile), grouper.encoding(image.frame)
        has_dark, knows_black = (
            profile.vignetting.dark is not None,
            grouper.knows_black(image.frame),
        )
        black = own.black_level if knows_black and not has_dark else profile.black_level
        white = own.white_level or profile.white_level
        is_band = bool(image.tags.band) and image.frame.colours == 1
        keeps_tags = self.kind != "zarr"
        return Treatment(
            fit.profile,
            replace(own, black_level=black, white_level=white, is_band=is_band),
            fit.scatter,
            knows_black=knows_black or has_dark or bool(black),
            darks=file_name(grouper.settings.darks or profile.origin) if has_dark else "",
            scalable=keeps_tags and image.frame.scalable and own.transfer == "linear",
            caveat=image.frame.caveat,
        )

    def _still_holds(self, outcome: Outcome, treatment: Treatment, tolerance_stops: float) -> bool:
        if not (outcome.profile and treatment.profile):
            return not (outcome.profile or treatment.profile) and outcome.reason == treatment.reason
        return _stops_apart(self.workspace, outcome.profile, treatment.profile) <= tolerance_stops


@lru_cache(maxsize=4096)
def _name_of(key: GroupKey) -> str:
    return digest(key)


@lru_cache(maxsize=4096)
def _stops_apart(workspace: Workspace, old: str, new: str) -> float:
    if old == new:
        return 0.0
    return stops_apart(load_profile(workspace, old), load_profile(workspace, new))
