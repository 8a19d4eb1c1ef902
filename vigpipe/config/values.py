"""The kinds of value that a config holds, each read as people type it."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    model_validator,
)

from vigpipe.config.file import spelling
from vigpipe.text import number


def _lower(value: Any) -> Any:
    return unicodedata.normalize("NFKC", value).strip().lower() if isinstance(value, str) else value


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it should be a number")
    return number(value) if isinstance(value, str) else value


def _text(value: Any) -> Any:
    """YAML reads a folder named by its year, or a band named by its wavelength, as a number."""
    if isinstance(value, bool):
        raise ValueError("YAML reads this word as true or false; put quotes around it")
    if isinstance(value, str) and not value.strip():
        raise ValueError("it cannot be empty")
    return str(value) if type(value) is int or isinstance(value, Path) else value


def listed(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple) else [value]


def unknown(kind: str, name: str, names: Collection[str]) -> ValueError:
    close = get_close_matches(name, names, 1)
    hint = f"did you mean {close[0]!r}?" if close else f"the {kind}s are {', '.join(names)}"
    return ValueError(f"unknown {kind} {name!r}; {hint}")


_CAUSES = {
    "missing": "it is needed",
    "model": "it should hold keys and values",
    "dict": "it should hold keys and values",
    "list": "it should be a list",
    "too_short": "it cannot be empty",
    "string": "it should be one piece of text",
    "bool": "it should be true or false",
    "int": "it should be a whole number",
    "float": "it should be a number",
    "finite": "it should be a number",
    "literal": "it should be {expected}",
    "greater_than_equal": "it should be at least {ge:g}",
    "greater_than": "it should be more than {gt:g}",
    "less_than_equal": "it should be at most {le:g}",
    "value_error": "{error}",
}
"""By the start of pydantic's type of error."""


def explained(error: ValidationError) -> str:
    """Its first fault, as `key: cause`. It never repeats a value, which may be a secret."""
    first, key = error.errors()[0], ""
    for part, following in pairwise((*first["loc"], None)):
        if following == "[key]":
            key += ": a key"
        elif isinstance(part, int):
            key += f", entry {part + 1}:"
        elif not re.search(r"\[|^(bool|float|str)$", str(part)):  # a member of a union
            key += f"{' ' if key.endswith(':') else '.'}{part}"
    key = key.strip(".:")
    form = next((text for kind, text in _CAUSES.items() if first["type"].startswith(kind)), None)
    cause = form.format_map(first.get("ctx", {})) if form else first["msg"]
    if key.startswith(("output.chunks", "output.shards")):
        cause = "it should be a number of frames, or lengths over 0 by dimension or in a list"
    return f"{key}: {cause}" if key else cause


Lower, OneOrMore = BeforeValidator(_lower), BeforeValidator(listed)
Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_number)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_number)]
Text = Annotated[str, BeforeValidator(_text)]
Texts = Annotated[list[Text], OneOrMore]
NumberByBand = Annotated[
    Annotated[Number, Tag("[one]")]
    | Annotated[dict[Text, Number], Field(min_length=1), Tag("[by band]")],
    Discriminator(lambda given: "[by band]" if isinstance(given, Mapping) else "[one]"),
]


class Section(BaseModel):
    """Keys and values. The sentence under each key is its `description` in `model_fields`."""

    model_config = ConfigDict(
        frozen=True, defer_build=True, hide_input_in_errors=True, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        names, values = [each.alias or name for name, each in cls.model_fields.items()], {}
        for key, value in given.items():
            if spelling(key) not in names:
                raise unknown("key", str(key), names)
            if value is not None:
                values[spelling(key)] = value
        return values
