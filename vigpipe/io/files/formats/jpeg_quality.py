"""The libjpeg quality that matches a file's quantisation."""

from collections.abc import Iterable
from functools import cache
from io import BytesIO

import numpy as np
import simplejpeg

from vigpipe.io.files.formats.jpeg_segments import TABLES, read_header


def matching_quality(segments: Iterable[bytes], number: int = 0) -> int:
    """The lowest quality whose luminance steps are on the whole no coarser than table `number`.

    That is the very quality of a file from libjpeg. Cameras have tables of their own.
    """
    steps = _table(segments, number)
    no_coarser = _log_steps() <= np.log(np.maximum(steps, 1)).sum() + 1e-6
    return int(no_coarser.argmax()) + 1


def _table(segments: Iterable[bytes], number: int) -> np.ndarray:
    tables = {}
    for body in segments:
        while body:
            wide, found = divmod(body[0], 16)
            steps = np.frombuffer(body, ">u2" if wide else "u1", 64, 1)
            tables[found], body = steps, body[1 + steps.nbytes :]
    return tables[number].astype(float)


@cache
def _log_steps() -> np.ndarray:
    """For qualities 1 to 100. At 50 libjpeg writes the table that it scales for the others."""
    sample = simplejpeg.encode_jpeg(np.zeros((8, 8, 3), np.uint8), 50)
    base = _table(read_header(BytesIO(sample)).bodies(TABLES), 0)
    quality = np.arange(1, 101)[:, None]
    percent = np.where(quality < 50, 5000 // quality, 200 - 2 * quality)
    return np.log(np.clip((base * percent + 50) // 100, 1, 255)).sum(axis=1)
