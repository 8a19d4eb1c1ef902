"""Fill the template in, and seal the page against all but its own style and script."""

import hashlib
import os
import re
from base64 import b64encode
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from jinja2 import Environment, FileSystemBytecodeCache, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from vigpipe import __version__
from vigpipe.optics.gain import MAX_GAIN
from vigpipe.report.contents import choose_contents
from vigpipe.state.summary import GroupResult, Summary, counted
from vigpipe.state.workspace import Workspace

LONGEST_TEXT = 300
_FOLDER = Path(__file__).parent
_UNPRINTABLE = re.compile("[\0-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
"""Controls, marks that reverse the text after them, and the undecodable bytes of file names."""


def render(
    summary: Summary,
    results: Sequence[GroupResult],
    workspace: Workspace,
    max_gain: float = MAX_GAIN,
) -> str:
    style, script = (
        Markup((_FOLDER / name).read_text("utf-8")) for name in ("page.css", "page.js")
    )
    policy = (
        "default-src 'none'; base-uri 'none'; form-action 'none'; img-src data:; "
        f"style-src {_hash_source(style)}; script-src {_hash_source(script)}"
    )
    places = filter(None, (workspace.inspect("run"), workspace.out.location))
    # A cause may quote a file's full path, which means nothing to whoever is sent the page.
    roots = re.compile("|".join(re.escape(place) + r"[/\\]" for place in places))
    template = _environment().get_template("page.html")
    return template.render(
        summary=summary,
        failures=[(path, roots.sub("", cause)) for path, cause in summary.failures],
        contents=choose_contents(results, workspace, max_gain),
        version=__version__,
        policy=Markup(policy),
        style=style,
        script=script,
    )


@cache
def _environment() -> Environment:
    # Compiling the templates costs more than a small report does, so it is kept as Python's is.
    compiled = _FOLDER / "__pycache__"
    is_writable = os.access(compiled, os.W_OK)
    environment = Environment(
        bytecode_cache=FileSystemBytecodeCache(str(compiled)) if is_writable else None,
        loader=FileSystemLoader(_FOLDER),
        autoescape=True,
        finalize=_printable,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,
    )
    environment.globals["counted"] = counted
    return environment


def _printable(value: object) -> object:
    """Every text on the page passes through here before it is escaped."""
    if isinstance(value, Markup) or not isinstance(value, str):
        return value
    if len(value) > LONGEST_TEXT:
        value = f"{value[: LONGEST_TEXT // 2]}…{value[-LONGEST_TEXT // 2 :]}"
    return _UNPRINTABLE.sub("\ufffd", value)


def _hash_source(text: str) -> str:
    return f"'sha256-{b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
