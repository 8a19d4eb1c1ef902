"""The config: inert, validated data, from a YAML file that flags override."""
# ruff: noqa: RUF012 (pydantic copies each default)

import os
import re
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
    field_validator,
    model_serializer,
    model_validator,
)

from vigpipe.config.file import read_config_file, spelling
from vigpipe.config.in_memory import InMemory
from vigpipe.config.values import (
    Count,
    Lower,
    Number,
    NumberByBand,
    OneOrMore,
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
PROFILE_WORDS = ("lensfun", "estimate")
"""What `profiles` takes beside paths, where no path of that name exists."""
_DIMS = ("image", "y", "x", "channel", "band")
_PATHS = ("source", "out", "library", "metadata", "darks", "paths")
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


class Grouping(Section):
    by: Annotated[Literal["tags", "folder", "image"], Lower] = "tags"
    """`tags` groups by camera, lens and setting; `folder` and `image` split these groups."""
    pattern: str | None = None
    """A regular expression for paths, whose named parts give tags or a `group`."""
    pool_untagged: bool = True
    """Whether images with no camera tags are grouped by folder and size, or each stands alone."""

    @field_validator("pattern")
    @classmethod
    def _compiles(cls, pattern: str) -> str:
        try:
            names = re.compile(pattern).groupindex
        except re.error as error:
            raise ValueError(f"it is not a regular expression: {error}") from None
        for name in names.keys() - Where.model_fields:
            raise unknown("part", name, Where.model_fields)
        return pattern


class OutputLayout(Section):
    """How corrected pixels are stored. What is left out follows the source."""

    dtype: Annotated[Literal["float32"] | None, Lower] = None
    """`float32` writes floats, in which nothing clips; by default the source's type is kept."""
    chunks: Count | dict[str, Count] | list[Count] | None = None
    """Zarr chunk lengths by dimension name or as a list, or a number of frames."""
    shards: Literal[False] | Count | dict[str, Count] | list[Count] | None = None
    """Zarr shard lengths, given like `chunks`, or `false` for no shards."""
    codec: Annotated[Literal["lz4", "zstd", "gzip", "none"] | None, Lower] = None
    """The Zarr compression: `lz4`, which is the default, `zstd`, `gzip` or `none`."""


def _setting(value: Any) -> Any:
    """As a report shows it: `f/2.8` or `24 mm`."""
    return re.sub(r"(?i)^\s*[fƒ]\s*/?|mm\s*$", "", value) if isinstance(value, str) else value


_Settings = Annotated[list[Annotated[Number, Field(gt=0), BeforeValidator(_setting)]], OneOrMore]


class Where(Section):
    """Tags that an image must all have. Each takes one value, or a list of which any will do."""

    group: Texts = []
    """The group's name from a table or pattern or, with no camera tags, its folder or array."""
    make: Texts = []
    """The camera's maker."""
    camera: Texts = []
    """The camera's model, with or without its maker's name."""
    serial: Texts = []
    """The camera's serial number."""
    lens: Texts = []
    """The lens or objective, with or without its maker's name."""
    focal_length: _Settings = []
    """The focal length in mm."""
    aperture: _Settings = []
    """The f-number."""
    band: Texts = []
    """The band or channel."""

    @model_validator(mode="after")
    def _has_values(self) -> Self:
        if not self.model_fields_set or not all(getattr(self, k) for k in self.model_fields_set):
            raise ValueError("it should give each tag a value, as in {lens: Prime 85}")
        return self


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


class Cluster(Section):
    name: str = Field(alias="class")
    """The import path of a Dask cluster class to start for the run."""
    options: dict[str, Any] = {}
    """The keyword arguments of that class."""


class Schedule(Section):
    cron: str | None = None
    """When `vigpipe serve` runs, as a cron expression."""
    interval_seconds: Annotated[Number, Field(gt=0)] | None = None
    """The time between the runs of `vigpipe serve`, in place of `cron`."""
    timezone: str = "UTC"
    """The time zone of `cron`, such as `Europe/Paris`."""
    name: str = "vigpipe"
    """The name of the Prefect deployment."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.cron is None) == (self.interval_seconds is None):
            raise ValueError("give either cron or interval_seconds")
        return self


class Archive(Section):
    source: str
    """A folder, an image or a Zarr store, as a path or a URL."""
    out: str
    """Where its outputs are written."""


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
            _with_paths_from(Path(config), read_config_file(Path(config))),
            os.fspath(config),
        )
    given |= {name: value for name, value in overrides.items() if value is not None}
    given |= {name: os.fspath(given[name]) for name in _PATHS if isinstance(given.get(name), Path)}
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


def _with_paths_from(file: Path, given: Any) -> Any:
    """A schedule runs in some other folder, so a file's paths start from the file."""

    def path(text: Any) -> Any:
        text = str(text) if type(text) is int else text  # a folder may be named by its year
        if not (isinstance(text, str) and text.strip()) or "://" in text:
            return text
        return str(file.absolute().parent / Path(text).expanduser())

    def source(text: Any) -> Any:
        return text if text in PROFILE_WORDS and not Path(path(text)).exists() else path(text)

    if not isinstance(given, dict):
        return given
    given = {spelling(key): value for key, value in given.items()}
    given |= {name: path(given[name]) for name in _PATHS if name in given}
    if given.get("profiles"):
        given["profiles"] = list(map(source, listed(given["profiles"])))
    for name in "overrides", "archives":
        if isinstance(given.get(name), list):
            given[name] = [_with_paths_from(file, each) for each in given[name]]
    return given
