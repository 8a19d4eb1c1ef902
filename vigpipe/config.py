"""The config: inert, validated data, from a YAML file that flags override."""

import os
import re
import unicodedata
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import yaml
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from vigpipe.errors import VigpipeError
from vigpipe.estimators import check_choices
from vigpipe.optics.transfer import parse_transfer
from vigpipe.text import decode, number

VERSION = 1
_DIMS = ("image", "y", "x", "channel", "band")
_PATHS = ("source", "out", "profiles", "metadata", "darks")
_LATER_SETTINGS = ("overlaps", "tone_curve", "darks", "subtract_black", "output")
"""Left out of `Config.settings` at their defaults, so that an OUT from before them stays valid."""
# One slash is enough, since a Path folds a URL's two.
_URL = re.compile(r"\s*[a-z][a-z0-9+.-]+:/", re.IGNORECASE)
_PASTED_SPACE = re.compile(r"(^|[:,])[ \xa0]+", re.MULTILINE)
"""Where text from a web page has no-break spaces, which YAML does not count as spaces."""


def _lower(value: Any) -> Any:
    return unicodedata.normalize("NFKC", value).strip().lower() if isinstance(value, str) else value


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return number(value) if isinstance(value, str) else value


def _nearest(name: str, names: Any) -> str:
    close = get_close_matches(name, names, 1)
    return f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(names)}"


_Lower, _Number = BeforeValidator(_lower), BeforeValidator(_number)
Number = Annotated[float, Field(allow_inf_nan=False), _Number]
Count = Annotated[int, Field(ge=1), _Number]


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        names, values = [each.alias or name for name, each in cls.model_fields.items()], {}
        for key, value in given.items():
            name = _spelling(key)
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


class Settings(_Section):
    """What changes results. The catalogue records these."""

    write: Annotated[Literal["zarr", "files", "none"] | None, _Lower] = None
    method: Annotated[str, _Lower] = "auto"
    model: Annotated[str, _Lower] = "auto"
    transfer: Annotated[str, _Lower] = "auto"
    options: dict[str, bool] = {}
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


def load_config(
    config: str | os.PathLike[str] | Mapping[str, Any] | None = None, /, **overrides: Any
) -> Config:
    """From a YAML file or a mapping. Overrides of None are ignored."""
    if config is None or isinstance(config, Mapping):
        given, origin = dict(config or {}), "the settings"
    else:
        given, origin = _read(Path(config)), os.fspath(config)
    given |= {name: value for name, value in overrides.items() if value is not None}
    given |= {name: os.fspath(given[name]) for name in _PATHS if isinstance(given.get(name), Path)}
    if isinstance(given.get("version"), int) and given["version"] > VERSION:
        raise VigpipeError(f"{origin}: version {given['version']} needs a newer vigpipe")
    try:
        return Config.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(str(part) for part in first["loc"] if part != "[key]")
        cause = first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        if first["type"] == "model_type":
            cause = "it should hold keys and values"
        raise VigpipeError(": ".join(filter(None, [origin, key, cause]))) from None


def _read(path: Path) -> dict[str, Any]:
    if _URL.match(str(path)):
        # The message does not repeat the URL, which may hold a secret.
        raise VigpipeError("the config must be a local file, not a URL")
    try:
        text = decode(path.read_bytes(), str(path))
        given = yaml.load(_PASTED_SPACE.sub(lambda gap: gap[0].replace("\xa0", " "), text), _Loader)
    except OSError as error:
        raise VigpipeError(f"cannot read the config {path}: {error.strerror}") from None
    except yaml.MarkedYAMLError as error:
        # YAML's own message quotes the line, which may hold a secret.
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        problem = str(error.problem).replace("'\\t' that cannot start any token", "tab; use spaces")
        raise VigpipeError(f"{path}, line {line}: {problem}") from None
    except yaml.YAMLError:
        raise VigpipeError(f"{path} holds control characters, which YAML does not allow") from None
    if not text.strip():
        raise VigpipeError(f"{path} is empty; to use the defaults, give no config")
    if not isinstance(given, dict | None):
        raise VigpipeError(f"{path} should hold lines like `method: auto`")
    given = {_spelling(key): value for key, value in (given or {}).items()}
    # A schedule runs in some other folder, so a file's paths start from the file.
    for name in _PATHS:
        if isinstance(given.get(name), str) and given[name] and "://" not in given[name]:
            given[name] = str(path.absolute().parent / Path(given[name]).expanduser())
    return given


def _spelling(key: Any) -> str:
    return str(key).strip().lower().replace("-", "_")


class _Loader(yaml.SafeLoader):
    """YAML without the readings that would surprise the author of a config."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        """Refuses a key that is given twice, where YAML would keep the last in silence."""
        seen = set()
        for key, _ in node.value:
            if _spelling(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    None, None, f"{key.value!r} is given twice", key.start_mark
                )
            seen.add(_spelling(key.value))
        return super().construct_mapping(node, deep)

    def construct_yaml_int(self, node: yaml.ScalarNode) -> Any:
        """YAML would read `0100` as 64."""
        return int(node.value) if node.value.isdecimal() else super().construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_yaml_int)
# A folder or a schedule may be named by its date.
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)
