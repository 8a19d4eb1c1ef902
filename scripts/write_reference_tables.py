"""Write the tables of commands, settings and catalogue variables into docs/reference.md."""

import json
import re
from argparse import ArgumentParser, _SubParsersAction
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel

from vigpipe.cli.arguments import parser
from vigpipe.config import Config, Settings
from vigpipe.pipeline import rows

REFERENCE = Path(__file__).parents[1] / "docs" / "reference.md"
_GENERATED = re.compile(r"^(<!-- generated: (\w+) -->\n)(?:\|.*\n)*", re.MULTILINE)


def with_tables(text: str) -> str:
    """A table follows a comment that names it, such as `<!-- generated: commands -->`."""
    commands = dict(_commands(parser()))
    flags = {each.dest: each.option_strings for each in commands["vigpipe run"]._actions}
    operating = [name for name in Config.model_fields if name not in Settings.model_fields]
    tables = {
        "commands": _table(
            ("Command", "Purpose"),
            ((f"`{name}{_arguments(each)}`", each.description) for name, each in commands.items()),
        ),
        "settings": _settings(Settings.model_fields, flags),
        "operation": _settings(operating, flags),
        "image": _variables(rows.IMAGE_COLUMNS),
        "group": _variables(rows.GROUP_COLUMNS),
        "profile": _variables([*rows.PROFILE_COLUMNS, *rows.AXES]),
    }
    return _GENERATED.sub(lambda found: found[1] + tables[found[2]], text)


def _commands(command: ArgumentParser) -> Iterator[tuple[str, ArgumentParser]]:
    choices = [each.choices for each in command._actions if isinstance(each, _SubParsersAction)]
    if not choices:
        yield command.prog, command
    for each in choices[0].values() if choices else ():
        yield from _commands(each)


def _arguments(command: ArgumentParser) -> str:
    """Without the flags that stand for settings, which that table has."""
    words = []
    for action in sorted(command._actions, key=lambda each: bool(each.option_strings)):
        if not action.option_strings:
            name = str(action.metavar or action.dest.upper()) + "…" * (action.nargs == "+")
            words.append(f"[{name}]" if action.nargs == "?" else name)
        elif action.dest != "help" and not (
            command.prog.endswith("run") and action.dest in Config.model_fields
        ):
            flag = action.option_strings[-1]
            words.append(flag if action.required else f"[{flag}]")
    return "".join(f" {word}" for word in words)


def _settings(names: Iterable[str], flags: dict[str, Any]) -> str:
    lines = []
    for name in names:
        field = Config.model_fields[name]
        kinds = (field.annotation, *get_args(field.annotation))
        is_list = field.default == []
        section = next((k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel)), None)
        if section is None or is_list:
            key = ", ".join(f"`{each}`" for each in (name, *flags.get(name, ())))
            lines.append((key, _described(field)))
            continue
        for part, inner in section.model_fields.items():
            lines.append((f"`{name}.{inner.alias or part}`", _described(inner)))
    return _table(("Key and flag", "Meaning"), lines)


def _described(field: Any) -> str:
    default = field.default
    if not isinstance(default, str | int | float):
        return field.description
    shown = f"{default:g}" if isinstance(default, float) else json.dumps(default).strip('"')
    return f"{field.description} Default: `{shown}`."


def _variables(columns: Iterable[Any]) -> str:
    def meaning(column: Any) -> str:
        units = "" if column.units in ("", "1") else f" ({column.units})"
        words = "from the tags" if column.meaning == column.name else column.meaning
        return words + units + "".join(f", along `{dim}`" for dim in column.dims)

    alike = groupby(columns, meaning)
    lines = ((", ".join(f"`{each.name}`" for each in some), words) for words, some in alike)
    return _table(("Variable", "Meaning"), lines)


def _table(header: tuple[str, ...], lines: Iterable[tuple[Any, ...]]) -> str:
    text = [
        f"| {' | '.join(' '.join(cell.split()) for cell in line)} |\n" for line in (header, *lines)
    ]
    return "".join([text[0], "|---" * len(header) + "|\n", *text[1:]])


if __name__ == "__main__":
    REFERENCE.write_text(with_tables(REFERENCE.read_text()))
