"""The config: inert, validated data, from a YAML file that flags override."""

import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from vigpipe.config.file import read_config_file, spelling
from vigpipe.config.scope import matches
from vigpipe.errors import VigpipeError
from vigpipe.methods import check_choices
from vigpipe.optics.transfer import parse_transfer
from vigpipe.text import number

VERSION = 1
_DIMS = ("image", "y", "x", "channel", "band")
_PATHS = ("source", "out", "profiles", "metadata", "darks", "paths")
_LATER_SETTINGS = ("overlaps", "tone_curve", "darks", "subtract_black", "output", "overrides")
"""Left out of `Config.settings` at their defaults, so that an OUT from before them stays valid."""
_NOT_FOR_SOME_PATHS = {
    *("write", "output", "subtract_black", "dims", "variable"),
    *("max_megapixels", "metadata", "overrides"),
}
"""Settings of the whole source or output, which no override may change."""
_OF_ONE_OUTPUT = {"max_gain", "tolerance_stops"}
"""Settings that no profile depends on, so that overriding them splits no group."""


def _lower(value: Any) -> Any:
    return unicodedata.normalize("NFKC", value).strip().lower() if isinstance(value, str) else value


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return number(value) if isinstance(value, str) else value


def _glob(value: Any) -> Any:
    """A folder may be named by its year, which YAML reads as a number."""
    if isinstance(value, str) and not value.strip():
        raise ValueError("a glob cannot be empty")
    return str(value) if type(value) is int or isinstance(value, Path) else value


def _nearest(name: str, names: Any) -> str:
    close = get_close_matches(name, names, 1)
    return f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(names)}"


_Lower, _Number = BeforeValidator(_lower), BeforeValidator(_number)
Number = Annotated[float, Field(allow_inf_nan=False), _Number]
Count = Annotated[int, Field(ge=1), _Number]
Glob = Annotated[str, BeforeValidator(_glob)]
Globs = Annotated[
    list[Glob], BeforeValidator(lambda given: given if isinstance(given, list | tuple) else [given])
]


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        names, values = [each.alias or name for name, each in cls.model_fields.items()], {}
        for key, value in given.items():
            name = spelling(key)
            if name not in names:
                raise ValueError(f"unknown key {key!r}; {_nearest(name, names)}")
            if value is not None:
                values[name] = value
        return values


class Grouping(_Section):
    by: Annotated[Literal["tags", "folder", "image"], _Lower] = "tags"
    pattern: str | None = None
    pool_untagged: bool = True

    @field_validator("pattern")
    @classmethod
    def _compiles(cls, pattern: str) -> str:
        try:
            names = re.compile(pattern).groupindex
        except re.error as error:
            raise ValueError(f"it is not a regular expression: {error}") from None
        known = ["group", "make", "camera", "serial", "lens", "focal_length", "aperture", "band"]
        for name in set(names) - set(known):
            raise ValueError(f"unknown part {name!r}; {_nearest(name, known)}")
        return pattern


class OutputLayout(_Section):
    """How corrected pixels are stored. What is left out follows the source."""

    dtype: Annotated[Literal["float32"] | None, _Lower] = None
    chunks: Count | dict[str, Count] | list[Count] | None = None
    shards: Literal[False] | Count | dict[str, Count] | list[Count] | None = None
    codec: Annotated[Literal["lz4", "zstd", "gzip", "none"] | None, _Lower] = None


class Override(BaseModel):
    """Settings for the paths that match a glob. One with no value goes back to its default."""

    model_config = ConfigDict(frozen=True, extra="allow", hide_input_in_errors=True)
    match: Glob

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        values = {spelling(key): value for key, value in given.items()}
        names = ["match", *sorted(Settings.model_fields.keys() - _NOT_FOR_SOME_PATHS)]
        for name in values.keys() - names:
            if name in Config.model_fields:
                raise ValueError(f"{name} holds for the whole run, and cannot be overridden")
            raise ValueError(f"unknown key {name!r}; {_nearest(name, names)}")
        return {k: os.fspath(v) if isinstance(v, Path) else v for k, v in values.items()}

    @property
    def changes(self) -> dict[str, Any]:
        return self.model_extra or {}


class Settings(_Section):
    """What changes results. The catalogue records these."""

    write: Annotated[Literal["zarr", "files", "none"] | None, _Lower] = None
    method: Annotated[str, _Lower] = "auto"
    model: Annotated[str, _Lower] = "auto"
    transfer: Annotated[str, _Lower] = "auto"
    options: dict[str, bool | float] = {}
    cautious: bool = True
    black_level: Number | None = None
    white_level: Annotated[Number, Field(gt=0)] | None = None
    max_gain: Annotated[Number, Field(ge=1, le=1024)] = 16.0
    sample: Count | None = None
    overlaps: bool = True
    tone_curve: bool = True
    darks: str | None = None
    subtract_black: bool = False
    output: OutputLayout = Field(default_factory=OutputLayout)
    factory: bool = True
    profiles: str | None = None
    metadata: str | None = None
    grouping: Grouping = Field(default_factory=Grouping)
    dims: dict[Annotated[str, _Lower], str | list[str]] = {}
    variable: str | None = None
    max_megapixels: Annotated[Number, Field(gt=0)] = 500.0
    tolerance_stops: Annotated[Number, Field(ge=0)] = 0.02
    overrides: list[Override] = []

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_choices(self.method, self.model, self.options)
        for name in self.dims.keys() - _DIMS:
            raise ValueError(f"dims: unknown key {name!r}; {_nearest(name, _DIMS)}")
        for name, names in self.dims.items():
            if isinstance(names, list) and name != "image":
                raise ValueError(f"dims: {name} takes one name; only image takes a list")
            if isinstance(names, list) and not 0 < len(names) == len(set(names)):
                raise ValueError("dims: image must list one or more dimensions, each once")
        if self.transfer != "auto":
            parse_transfer(self.transfer)
        if self.white_level and (self.black_level or 0) >= self.white_level:
            raise ValueError("black_level must be below white_level")
        return self


class Cluster(_Section):
    name: str = Field(alias="class")
    options: dict[str, Any] = {}


class Schedule(_Section):
    cron: str | None = None
    interval_seconds: Annotated[Number, Field(gt=0)] | None = None
    timezone: str = "UTC"
    name: str = "vigpipe"

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.cron is None) == (self.interval_seconds is None):
            raise ValueError("give either cron or interval_seconds")
        return self


class Config(Settings):
    """The settings, with where, when and on what a run takes place."""

    version: Count = VERSION
    source: str | None = None
    out: str | None = None
    include: Globs = []
    exclude: Globs = []
    paths: str | None = None
    prune: bool = False
    workers: Count | None = None
    batch_size: Count = 64
    scheduler: str | None = None
    cluster: Cluster | None = None
    schedule: Schedule | None = None

    @property
    def settings(self) -> dict[str, Any]:
        defaults = Settings()
        unused = {
            name for name in _LATER_SETTINGS if getattr(self, name) == getattr(defaults, name)
        }
        return self.model_dump(include=set(Settings.model_fields) - unused)

    def overrides_of(self, path: str) -> tuple[Override, ...]:
        return tuple(each for each in self.overrides if matches(each.match, path))

    def overridden(self, overrides: Iterable[Override]) -> "Config":
        """With these in force, the later before the earlier, and no others."""
        given = self.model_dump(by_alias=True, exclude={"overrides"})
        for each in overrides:
            given |= each.changes
        return load_config(given)

    def variants(self) -> list["Config"]:
        """Itself, and itself under each override."""
        return [self, *(self.overridden([each]) for each in self.overrides)]

    def label_of(self, overrides: Iterable[Override]) -> str:
        """What sets the groups under these overrides apart. `under_label` undoes it."""
        globs = (each.match for each in overrides if each.changes.keys() - _OF_ONE_OUTPUT)
        return "\n".join(dict.fromkeys(globs))

    def under_label(self, label: str) -> "Config":
        return self.overridden(each for each in self.overrides if each.match in label.split("\n"))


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
        _validated(merged, f"{origin}: overrides.{at}")
    return loaded


def _validated(given: dict[str, Any], origin: str) -> Config:
    try:
        return Config.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        # Pydantic adds the member of a union that it tried, such as `literal[False]`.
        key = ".".join(str(part) for part in first["loc"] if "[" not in str(part))
        cause = first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        if first["type"] == "model_type":
            cause = "it should hold keys and values"
        if key in ("output.chunks", "output.shards"):
            cause = "it should be a number of frames, or lengths over 0 by dimension or in a list"
        raise VigpipeError(": ".join(filter(None, [origin, key, cause]))) from None


def _with_paths_from(file: Path, given: Any) -> Any:
    """A schedule runs in some other folder, so a file's paths start from the file."""
    if not isinstance(given, dict):
        return given
    given = {spelling(key): value for key, value in given.items()}
    for name in _PATHS:
        if isinstance(given.get(name), str) and given[name] and "://" not in given[name]:
            given[name] = str(file.absolute().parent / Path(given[name]).expanduser())
    if isinstance(given.get("overrides"), list):
        given["overrides"] = [_with_paths_from(file, each) for each in given["overrides"]]
    return given
