"""Holds what a guide shows its commands to print against what they do print."""

import re

from guides.following import GUIDES


def not_printed(guide, output):
    """The lines of the guide's `text` blocks that are not in `output`, whatever their figures."""

    def plain(text):
        return " ".join(re.sub(r"-?\d+\.\d\d\b", "#", text).split())

    blocks = re.findall(r"^```text\n(.*?)^```", (GUIDES / guide).read_text(), re.DOTALL | re.M)
    return [line for line in "".join(blocks).splitlines() if plain(line) not in plain(output)]
