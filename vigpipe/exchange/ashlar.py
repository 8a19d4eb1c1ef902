"""Flat and dark fields as BaSiC writes them, and as Ashlar's --ffp and --dfp read them.

A reader works out (image − dark) / flat. Both are float32 TIFFs with a page for each channel.
The flat field has a mean of 1, and the dark field is in stored levels.
"""

import io
from collections.abc import Iterator

import numpy as np
import tifffile

from vigpipe.exchange.documents import Document
from vigpipe.exchange.planes import for_stored_values
from vigpipe.exchange.refit import SampledLoss
from vigpipe.exchange.settings import grouped
from vigpipe.optics.arrays import Floats


def write(samples: list[SampledLoss]) -> Iterator[Document]:
    """A pair of files for each set of groups that differ only in their band."""
    for bands in grouped(samples, lambda each: each.source.stack or each).values():
        bands.sort(key=lambda each: each.source.channel)
        flats, darks, entries = zip(*map(for_stored_values, bands), strict=True)
        first, flat = bands[0].source, np.dstack(flats)
        if len(bands) > 1:
            order = ", ".join(each.source.band for each in bands)
            for entry in entries:
                entry.warnings.append(f"the planes are in the order {order}")
        title = f"group {first.group} {first.camera} {first.lens} {first.label}"
        files = {
            "-ffp.tif": flat / flat.mean(axis=(0, 1), dtype=float),
            "-dfp.tif": np.dstack(darks),
        }
        yield Document(
            title, {suffix: _tiff(each) for suffix, each in files.items()}, list(entries)
        )


def _tiff(planes: Floats) -> bytes:
    file, pages = io.BytesIO(), np.moveaxis(planes, 2, 0).astype(np.float32)
    tifffile.imwrite(
        file,
        pages[0] if len(pages) == 1 else pages,
        photometric="minisblack",
        imagej=True,
        software="vigpipe",
    )
    return file.getvalue()
