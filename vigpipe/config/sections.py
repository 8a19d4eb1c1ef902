"""The keys of the config that hold keys of their own, such as `grouping` and `schedule`."""
# ruff: noqa: RUF012 (pydantic copies each default)

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from vigpipe.config.values import Count, Lower, Number, OneOrMore, Section, Texts, unknown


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
