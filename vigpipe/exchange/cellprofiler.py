"""Illumination functions for CellProfiler's CorrectIlluminationApply, as `.npy` files."""

import io
from collections.abc import Iterator

import numpy as np

from vigpipe.exchange.documents import Document
from vigpipe.exchange.planes import for_stored_values
from vigpipe.exchange.refit import SampledLoss
from vigpipe.optics.arrays import Floats


def write(samples: list[SampledLoss]) -> Iterator[Document]:
    """For each profile a function to divide by and, if it has a dark level, one to subtract."""
    for sample in samples:
        flat, dark, entry = for_stored_values(sample)
        # CellProfiler keeps intensities within 0 to 1, so its own functions are at least 1.
        files = {"-illum.npy": _npy(flat / flat.min())}
        if dark.any():
            dtype = np.dtype(sample.source.dtype)
            full_scale = np.iinfo(dtype).max if dtype.kind in "iu" else 1
            files["-dark.npy"] = _npy(dark / full_scale)
            entry.warnings.append(
                f"subtract the -dark file first; it is in levels divided by {full_scale}, as "
                "CellProfiler scales images by their bit depth"
            )
        yield Document(sample.source.title, files, [entry])


def _npy(planes: Floats) -> bytes:
    file = io.BytesIO()
    np.save(file, planes[..., 0] if planes.shape[2] == 1 else planes)
    return file.getvalue()
