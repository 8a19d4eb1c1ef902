"""The config: inert, validated data, from a YAML file that flags override."""
# ruff: noqa: RUF012 (pydantic copies each default)

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    model_serializer,
    model_validator,
)

from vigpipe.config.file import read_config_file, spelling
from vigpipe.config.in_memory import InMemory
from vigpipe.config.paths import PATH_KEYS, with_paths_from
from vigpipe.config.sections import Archive, Cluster, Grouping, OutputLayout, Schedule, Where
from vigpipe.config.values import (
    Count,
    Lower,
    Number,
    NumberByBand,
    Section,
    Text,
    Texts,
    explained,
    listed,
    unknown,
)
from vigpipe.errors import VigpipeError
from vigpipe.methods import check_choices
from vigpipe.optics.transfer import parse_transfer

VERSION = 2
_DIMS = ("image", "y", "x", "channel", "band")
_ALWAYS_RECORDED = {
    *("write", "method", "model", "transfer", "options", "cautious", "black_level", "white_level"),
    *("max_gain", "sample", "factory", "profiles", "metadata", "grouping", "dims", "variable"),
    *("max_megapixels", "tolerance_stops"),
}
"""The first release's settings. Any other is recorded only if it is not at its default, so that
adding a key does not outdate an existing OUT."""
_OF_THE_WHOLE_RUN = {
    *("write", "output", "subtract_black", "dims", "variable"),
    *("max_megapixels", "metadata", "aliases", "overrides"),
}
"""Settings that no override may change."""
_OF_ONE_OUTPUT = {"max_gain", "tolerance_stops"}
"""Settings that no profile depends on, so that overriding them splits no group."""
_AFTER_THE_FIT = {"strength", "normalise"}
"""Settings that no estimate depends on, so that overriding them by tags splits no lens."""


class Override(BaseModel):
    """Other settings for some images. A setting with no value goes back to its default."""

    model_config = ConfigDict(**Section.model_config, extra="allow")
    match: Text | None = None
    """A glob that the image's path must match."""
    where: Where | None = None
    """Tags that the image must have, such as `lens`, `camera`, `aperture` or `band`."""
    skip: bool | None = None
    """`true` leaves these images uncorrected, with the status `skipped`."""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        values = {spelling(key): value for key, value in given.items()}
        names = [*cls.model_fields, *sorted(Settings.model_fields.keys() - _OF_THE_WHOLE_RUN)]
        for name in values.keys() - names:
            if name in Config.model_fields:
                raise ValueError(f"{name} holds for the whole run, and cannot be overridden")
            if name in Where.model_fields:
                raise ValueError(f"{name} is a tag, so it goes under `where`")
            raise unknown("key", name, names)
        if values.get("match") is None and values.get("where") is None:
            raise ValueError("say which images it is for, with `match` or `where`")
        if values.keys() == {"where"}:
            raise ValueError("say what it does, as with `skip: true` or `strength: 0.5`")
        if values.get("profiles") is not None:
            values["profiles"] = _sources(values["profiles"])
        return {k: os.fspath(v) if isinstance(v, Path) else v for k, v in values.items()}

    @model_serializer
    def _as_given(self) -> dict[str, Any]:
        where = self.where and self.where.model_dump(exclude_defaults=True)
        own = {"match": self.match, "where": where, "skip": self.skip}
        return {name: value for name, value in own.items() if value is not None} | self.changes

    @property
    def changes(self) -> dict[str, Any]:
        return self.model_extra or {}

    @property
    def name(self) -> str:
        """Which images it is for, as in `2024/*, lens Prime 85, aperture 2 or 2.8`."""
        words = [self.match] if self.match else []
        for tag, values in self.where or ():
            shown = (f"{each:g}" if isinstance(each, float) else each for each in values)
            words += [f"{tag} {' or '.join(shown)}"] * bool(values)
        return ", ".join(words)

    @property
    def splits_groups(self) -> bool:
        ignored = _OF_ONE_OUTPUT if self.match else _OF_ONE_OUTPUT | _AFTER_THE_FIT
        return bool(self.changes.keys() - ignored)


def _source(given: Any) -> str:
    if isinstance(given, str | os.PathLike):
        return given if isinstance(given, str) else os.fspath(given)
    return InMemory.of(given)


def _sources(given: Any) -> Any:
    """One source is kept as itself, as the released versions record it."""
    sources = list(map(_source, listed(given)))
    if len(sources) > 1 and not all(map(str.strip, sources)):
        raise ValueError("a source cannot be empty")
    return sources[0] if len(sources) == 1 else sources or None


def _aliases(given: Any) -> Any:
    """Lists of names may stand for the mapping, each led by its usual name."""
    if not isinstance(given, list | tuple):
        return given
    lists = given if all(isinstance(each, list | tuple) for each in given) else [given]
    aliases: dict[str, list[Any]] = {}
    for names in lists:
        if len(names) < 2 or not all(isinstance(each, str | int) for each in names):
            raise ValueError("it should map each name to its other names, as in {name: [other]}")
        aliases.setdefault(names[0], []).extend(names[1:])
    return aliases


class Settings(Section):
    """What changes results. The catalogue records these."""

    write: Annotated[Literal["zarr", "files", "none"] | None, Lower] = None
    """`files`, `zarr`, or `none` for profiles and a report alone; by default, the source's kind."""
    instrument: Annotated[Literal["auto", "camera", "microscope"], Lower] = "auto"
    """`camera` or `microscope` chooses the priors; `auto` decides from the tags and images."""
    method: Annotated[str, Lower] = "auto"
    """How the fall-off is estimated: `auto`, `gradient`, or one of the published methods."""
    model: Annotated[str, Lower] = "auto"
    """The shape that is fitted: `auto`, a radial formula, or `field` for any smooth shape."""
    transfer: Annotated[str, Lower] = "auto"
    """How stored values encode light: `auto`, `srgb`, `linear`, or one like `gamma:2.2`."""
    options: dict[str, bool | float] = {}
    """A published method's options, as in `{fixed_centre: true}`."""
    cautious: bool = True
    """Whether to correct less when the estimate is uncertain."""
    strength: Annotated[Number, Field(ge=0, le=1)] = 1.0
    """The share of the loss to correct, from 0 to 1."""
    normalise: Annotated[Literal["peak", "mean"], Lower] = "peak"
    """`peak` keeps the brightest part of the frame as it is, and `mean` its mean brightness."""
    black_level: NumberByBand | None = None
    """The stored value of no light, or one for each band by name; else from tags or estimated."""
    white_level: Annotated[Number, Field(gt=0)] | None = None
    """The stored value at which a pixel is saturated; else from tags, or the type's largest."""
    max_gain: Annotated[Number, Field(ge=1, le=1024)] = 16.0
    """The most that a pixel's light is multiplied by, from 1 to 1024."""
    sample: Count | None = None
    """The most images that a group is fitted on; by default it depends on their size."""
    overlaps: bool = True
    """Whether overlapping frames are matched and used in the estimate."""
    tone_curve: bool = True
    """Whether the camera's tone curve is estimated; `false` takes `transfer` as exact."""
    darks: str | None = None
    """The path or URL of a dark frame, or of a folder of them."""
    subtract_black: bool = False
    """Whether the black level is left off the output, so that no light is zero."""
    output: OutputLayout = Field(default_factory=OutputLayout)
    """How corrected pixels are stored."""
    factory: bool = True
    """Whether a calibration that the camera stored in the file is used in place of an estimate."""
    profiles: Annotated[str | list[str] | None, PlainValidator(_sources)] = None
    """Sources to try in order: OUTs, libraries, saved profiles, flats, `lensfun` or `estimate`."""
    aliases: Annotated[dict[Text, Texts], BeforeValidator(_aliases)] = {}
    """Lens or camera names that mean the same, as in `{name: [other name]}`."""
    metadata: str | None = None
    """The path or URL of a CSV table that gives cameras, lenses or groups by path."""
    grouping: Grouping = Field(default_factory=Grouping)
    """Which images share one profile."""
    dims: dict[Annotated[str, Lower], str | list[str]] = {}
    """A Zarr source's names for `image` (one or a list), `band`, `y`, `x` and `channel`."""
    variable: str | None = None
    """The one Zarr variable to correct; by default, all that hold images."""
    max_megapixels: Annotated[Number, Field(gt=0)] = 500.0
    """The largest frame that is decoded; a larger one fails."""
    tolerance_stops: Annotated[Number, Field(ge=0)] = 0.02
    """How far a new fit may move a profile before its outputs are rewritten."""
    overrides: list[Override] = []
    """Other settings for the images that `match` a glob, or have the tags in `where`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_choices(self.method, self.model, self.options)
        for name in self.dims.keys() - _DIMS:
            raise ValueError(f"dims: {unknown('key', name, _DIMS)}")
        for name, names in self.dims.items():
            if isinstance(names, list) and name != "image":
                raise ValueError(f"dims: {name} takes one name; only image takes a list")
            if isinstance(names, list) and not 0 < len(names) == len(set(names)):
                raise ValueError("dims: image must list one or more dimensions, each once")
        if self.transfer != "auto":
            parse_transfer(self.transfer)
        black = self.black_level
        highest = max(black.values()) if isinstance(black, dict) else black or 0
        if self.white_level and highest >= self.white_level:
            raise ValueError("black_level must be below white_level")
        return self

    @property
    def sources(self) -> list[str]:
        """`profiles`, as a list."""
        return listed(self.profiles) if self.profiles else []


class Config(Settings):
    """The settings, with where, when and on what a run takes place."""

    version: Count = VERSION
    """The version of the config's format."""
    source: str | None = None
    """The archive that `vigpipe serve` corrects; other commands take it as an argument."""
    out: str | None = None
    """Where `vigpipe serve` writes; other commands take it as an argument."""
    archives: list[Archive] = []
    """Archives that `vigpipe serve` corrects in one flow, in place of `source` and `out`."""
    library: str | None = None
    """A lens library to which that flow adds the archives' evidence."""
    max_concurrent_archives: Count = 4
    """How many archives that flow corrects at the same time."""
    include: Texts = []
    """Globs for the only paths that the run looks at."""
    exclude: Texts = []
    """Globs for the paths that the run leaves out."""
    paths: str | None = None
    """The path or URL of a list of the only files to look at, so that the source is not listed."""
    prune: bool = False
    """Whether the outputs whose source has gone are deleted."""
    max_rewrites: Annotated[int, Field(ge=0, strict=True)] | None = None
    """Stop, before replacing any, if more than this many existing outputs would be rewritten."""
    workers: Count | None = None
    """The number of threads or, with `cluster`, of its workers; by default, one for each core."""
    processes: bool | None = None
    """Whether processes write in place of threads, if source and OUT are on disks; by default,
    for many small frames on four or more cores."""
    batch_size: Count = 64
    """The most files, or blocks of Zarr frames, that one task writes."""
    scheduler: str | None = None
    """The address of a running Dask scheduler, which takes precedence over `cluster`."""
    cluster: Cluster | None = None
    """A Dask cluster to start for the run."""
    schedule: Schedule | None = None
    """When `vigpipe serve` runs."""

    @property
    def settings(self) -> dict[str, Any]:
        """As they are recorded, and compared between runs."""
        defaults = Settings()
        changed = {n for n in Settings.model_fields if getattr(self, n) != getattr(defaults, n)}
        return self.model_dump(include=_ALWAYS_RECORDED | changed)

    def overridden(self, overrides: Iterable[Override]) -> "Config":
        """With these in force, the later before the earlier, and no others."""
        given = self.model_dump(by_alias=True, exclude={"overrides"})
        given["profiles"] = self.profiles  # a dump would keep only the names of those in memory
        for each in overrides:
            given |= each.changes
        return load_config(given)

    def variants(self) -> list["Config"]:
        """Itself, and itself under each override."""
        return [self, *(self.overridden([each]) for each in self.overrides)]

    def label_of(self, overrides: Iterable[Override]) -> str:
        """What sets the groups under these overrides apart. `under_label` undoes it."""
        return "\n".join(dict.fromkeys(each.name for each in overrides if each.splits_groups))

    def under_label(self, label: str) -> "Config":
        return self.overridden(each for each in self.overrides if each.name in label.split("\n"))


def load_config(
    config: str | os.PathLike[str] | Mapping[str, Any] | None = None, /, **overrides: Any
) -> Config:
    """From a YAML file or a mapping. Overrides of None are ignored."""
    if config is None or isinstance(config, Mapping):
        given, origin = dict(config or {}), "the settings"
    else:
        given, origin = (
            with_paths_from(Path(config), read_config_file(Path(config))),
            os.fspath(config),
        )
    given |= {name: value for name, value in overrides.items() if value is not None}
    given |= {
        name: os.fspath(given[name]) for name in PATH_KEYS if isinstance(given.get(name), Path)
    }
    if isinstance(given.get("version"), int) and given["version"] > VERSION:
        raise VigpipeError(f"{origin}: version {given['version']} needs a newer vigpipe")
    loaded = _validated(given, origin)
    for at, each in enumerate(loaded.overrides):
        merged = given | each.changes | {"overrides": None}
        _validated(merged, f"{origin}: overrides, entry {at + 1}")
    return loaded


def _validated(given: dict[str, Any], origin: str) -> Config:
    try:
        return Config.model_validate(given)
    except ValidationError as error:
        raise VigpipeError(f"{origin}: {explained(error)}") from None
