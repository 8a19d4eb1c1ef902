"""One of the report's pairs of before and after, as a single picture to show elsewhere."""

import io
from base64 import b64decode
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from vigpipe.report.pairs import QUALITY, draw_pairs
from vigpipe.report.pictures import Picture, embed
from vigpipe.report.samples import Correction, load_examples
from vigpipe.state.summary import GroupResult
from vigpipe.state.workspace import Workspace

GAP_PX, LABEL_PX = 8, 28


class Comparison(NamedTuple):
    path: str
    uri: str


def draw_comparison(
    results: Sequence[GroupResult], workspace: Workspace, max_gain: float
) -> Comparison | None:
    """From the largest group that was corrected, if there is one."""
    for result in sorted(results, key=lambda each: -each.summary.corrected):
        if result.profile and result.summary.corrected:
            correction = Correction(result.group, result.profile, max_gain)
            for pair in draw_pairs(load_examples(result, workspace), correction, 1):
                if pair.after:
                    return Comparison(pair.path, _side_by_side(pair.before, pair.after))
    return None


def _side_by_side(before: Picture, after: Picture) -> str:
    width, height = before.width_px, before.height_px
    sheet = Image.new("RGB", (2 * width + GAP_PX, LABEL_PX + height), "white")
    for left, label, picture in (0, "Before", before), (width + GAP_PX, "After", after):
        image = Image.open(io.BytesIO(b64decode(picture.uri.partition(",")[2])))
        sheet.paste(image.resize((width, height)), (left, LABEL_PX))
        ImageDraw.Draw(sheet).text((left + 4, 4), label, "black", font_size=16)
    return str(embed(np.asarray(sheet), sheet.width / sheet.height, QUALITY).uri)
