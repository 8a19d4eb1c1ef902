"""Read a config's YAML, without the readings that would surprise its author."""

import re
from pathlib import Path
from typing import Any

import yaml

from vigpipe.errors import VigpipeError
from vigpipe.text import decode

MOST_BYTES, MOST_DEPTH, MOST_VALUES = 2**20, 32, 100_000
"""Far above any real config. Values are counted with each alias written out."""
# One slash is enough, since a Path folds a URL's two.
_URL = re.compile(r"\s*[a-z][a-z0-9+.-]+:/", re.IGNORECASE)
_PASTED_SPACE = re.compile(r"(^|[:,])[ \xa0]+", re.MULTILINE)
"""Where text from a web page has no-break spaces, which YAML does not count as spaces."""
_MISTAKES = {
    "character '\\t'": "YAML does not allow a tab here; indent with spaces",
    "character '`'": "remove the ``` lines that were pasted with it",
    "mapping values are not allowed": "check the indentation, and put quotes around a value that "
    "holds a colon",
}
"""By a part of YAML's own message."""


def read_config_file(path: Path) -> dict[str, Any]:
    if _URL.match(str(path)):
        # The message does not repeat the URL, which may hold a secret.
        raise VigpipeError("the config must be a local file, not a URL")
    try:
        with path.open("rb") as stream:
            data = stream.read(MOST_BYTES + 1)
        if len(data) > MOST_BYTES:
            raise VigpipeError(f"{path} is over a config's limit of {MOST_BYTES // 2**20} MB")
        text = decode(data, str(path))
        typed = _PASTED_SPACE.sub(lambda gap: gap[0].replace("\xa0", " "), text)
        _check_size(typed)
        given = yaml.load(typed, _Loader)
    except OSError as error:
        raise VigpipeError(f"cannot read the config {path}: {error.strerror}") from None
    except yaml.MarkedYAMLError as error:
        # YAML's own message quotes the line, which may hold a secret.
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        problem = str(error.problem)
        problem = next((text for sign, text in _MISTAKES.items() if sign in problem), problem)
        if error.context == "while scanning an alias":
            problem = "put quotes around a glob that starts with *"
        raise VigpipeError(f"{path}, line {line}: {problem}") from None
    except yaml.YAMLError:
        raise VigpipeError(f"{path} holds control characters, which YAML does not allow") from None
    except ValueError:
        raise VigpipeError(f"{path} holds a number that cannot be read") from None
    if not text.strip():
        raise VigpipeError(f"{path} is empty; to use the defaults, give no config")
    if not isinstance(given, dict | None):
        raise VigpipeError(f"{path} should hold lines like `method: auto`")
    return {spelling(key): value for key, value in (given or {}).items()}


def spelling(key: Any) -> str:
    return str(key).strip().lower().replace("-", "_")


def _check_size(text: str) -> None:
    """From the parser's events, before anything is built: a few aliases can stand for billions."""
    values = 0
    opened: list[list[Any]] = []  # each collection's anchor, the values before it, and its height
    named: dict[str, tuple[int, int]] = {}  # each anchor's values and height
    for event in yaml.parse(text, _Loader):
        height, problem = 0, ""
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append([event.anchor, values, 0])
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, inner = opened.pop()
            height = inner + 1
            named[anchor] = values - before, height
        elif isinstance(event, yaml.AliasEvent):
            size, height = named.get(str(event.anchor), (1, 0))
            values += size
            if any(event.anchor == anchor for anchor, *_ in opened):
                problem = "an alias stands inside what it names"
        elif isinstance(event, yaml.ScalarEvent):
            values += 1
        if opened:
            opened[-1][2] = max(opened[-1][2], height)
        if len(opened) + height > MOST_DEPTH:
            problem = f"it is nested past a config's limit of {MOST_DEPTH} levels"
        if values > MOST_VALUES:
            problem = f"with its aliases, it is past a config's limit of {MOST_VALUES:,} values"
        if problem:
            mark: Any = event.start_mark
            raise yaml.MarkedYAMLError(None, None, problem, mark)


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        """Refuses a key that is given twice, where YAML would keep the last in silence."""
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise yaml.MarkedYAMLError(None, None, "a key must be a word", key.start_mark)
            if spelling(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    None, None, f"{key.value!r} is given twice", key.start_mark
                )
            seen.add(spelling(key.value))
        return super().construct_mapping(node, deep)

    def construct_yaml_int(self, node: yaml.ScalarNode) -> Any:
        """YAML would read `0100` as 64."""
        return int(node.value) if node.value.isdecimal() else super().construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_yaml_int)
# A folder or a schedule may be named by its date.
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)
