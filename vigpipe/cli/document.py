"""What `--json` prints."""

import json
from typing import Any

from vigpipe.cli.streams import say

FORMAT = 1


def show_document(document: dict[str, Any]) -> None:
    say(json.dumps({"format": FORMAT, **document}))


def show_error(message: str) -> None:
    show_document({"error": message})
