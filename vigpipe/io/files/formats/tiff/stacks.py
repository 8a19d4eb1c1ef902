"""The pages of a TIFF file: which are planes, which are small copies, and of which channel."""

import re
from bisect import bisect_left
from dataclasses import dataclass, field
from html import unescape
from itertools import islice
from typing import BinaryIO

import numpy as np
from tifffile import PHOTOMETRIC, TiffFile, TiffPage

from vigpipe.errors import ImageError
from vigpipe.io.files.formats.faults import cut_off, damaged
from vigpipe.io.files.formats.tiff.samples import Samples
from vigpipe.io.files.tags import c2pa, gdal, microscopes
from vigpipe.io.files.tags.ifd import SUB_DIRECTORIES, Directory, TiffBlock

MOST_FRAMES = 200_000
"""Each page, band and pyramid level counts. A page's directory takes about 8 kB of memory."""
_PHOTOMETRIC, _STRIP_OFFSETS, _SAMPLES, _TILE_OFFSETS = 262, 273, 277, 324
_LAYOUT = (256, 257, 258, 259, 262, 273, 277, 278, 279, 284, 317, *range(322, 326), 338, 339, 347)
"""The tags without which pixels would be misread."""
_OME_PIXELS = re.compile(r"<(?:\w+:)?Pixels\b.*?</(?:\w+:)?Pixels>", re.DOTALL)
_OME_CHANNEL = re.compile(r"<(?:\w+:)?Channel\b([^>]*)>")


@dataclass(slots=True)
class TiffPlane:
    page: TiffPage
    samples: Samples
    skip: int = 0
    """Bytes from the page's pixels to this plane's, in a stack that has only one directory."""
    copies: list[TiffPage] = field(default_factory=list)
    """Its pyramid levels, previews and masks."""

    @property
    def mask(self) -> TiffPage | None:
        """GDAL's, which is zero where there is no data."""
        size = self.page.imagelength, self.page.imagewidth
        return next((each for each in self.copies if each.is_mask and each.shape == size), None)


def planes(tiff: TiffFile, directories: list[Directory]) -> list[TiffPlane]:
    pages = _pages(tiff, directories)
    microscopy = tiff.is_imagej or tiff.is_ome
    only_previews = all(page.is_reduced or page.is_mask for page in pages)
    as_bands = _samples_are_bands(pages[0], directories[0])
    found: list[TiffPlane] = []
    count = 0
    for page in pages:
        if only_previews or not (page.is_reduced or page.is_mask):
            found.append(
                TiffPlane(page, Samples.of(page, microscopy=microscopy, as_bands=as_bands))
            )
            count += len(found[-1].samples.frames) + len(page.subifds or ())
            _check_count(count)
            found[-1].copies += [each.aspage() for each in page.pages or () if each]
        elif found:
            found[-1].copies.append(page)
    if len(pages) == 1 and pages[0].is_final:
        page, samples = pages[0], found[0].samples
        packed = _packed_count(tiff, page)
        _check_count(packed * len(samples.frames))
        found += [TiffPlane(page, samples, i * page.nbytes) for i in range(1, packed)]
    return found


def bands(tiff: TiffFile, found: list[TiffPlane], block: TiffBlock) -> list[str]:
    """The channel of each plane, or empty text. OME's word comes first, and then the page's."""
    of_stack = _stack_bands(tiff, found)
    if tiff.is_ome and all(of_stack):
        return of_stack
    of_page = {
        offset: microscopes.channel(Directory(block, offset))
        for offset in {plane.page.offset for plane in found}
    }
    return [of_page[plane.page.offset] or band for plane, band in zip(found, of_stack, strict=True)]


def _stack_bands(tiff: TiffFile, found: list[TiffPlane]) -> list[str]:
    if tiff.is_imagej and not tiff.is_ome:
        count = (tiff.imagej_metadata or {}).get("channels")
        if isinstance(count, int) and count > 1 and found[0].page.samplesperpixel == 1:
            return [f"channel {index % count + 1}" for index in range(len(found))]
        return [""] * len(found)
    if len(found) == 1 and not tiff.is_ome:
        return [""]
    names = _ome_channels(found[0].page.description) if tiff.is_ome else []
    by_place = {}
    try:
        for number, series in enumerate(tiff.series):
            shape, axes = series.get_shape(False), series.get_axes(False)
            if "C" not in axes:
                continue
            count = shape[axes.index("C")]
            run = int(np.prod(shape[axes.index("C") + 1 :])) // series.keyframe.size
            known = names[number] if len(names) == len(tiff.series) else []
            if len(set(known)) != count or not all(known):
                known = [f"channel {index + 1}" if count > 1 else "" for index in range(count)]
            if run and series.is_truncated:
                return [known[index // run % count] for index in range(len(found))]
            for index, page in enumerate(series if run else ()):
                if page is not None:
                    by_place[page.offset] = known[index // run % count]
    except Exception:  # tifffile raises all kinds for a damaged description; the pixels are good
        by_place.clear()
    return [by_place.get(plane.page.offset, "") for plane in found]


def chain(stream: BinaryIO) -> list[Directory]:
    """Every page's directory. tifffile would only log a break, and go on with fewer pages."""
    block = TiffBlock.of_stream(stream)
    _check_chain(block, stream.seek(0, 2))
    directories = [block.first()]
    seen = {directories[0].offset}
    while directories[-1].entries:
        following = directories[-1].following
        if not following:
            return directories
        if following in seen:
            raise damaged("TIFF", "its pages run in a circle")
        seen.add(following)
        directories.append(Directory(block, following))
    raise ImageError(f"the TIFF file is cut off or damaged at page {len(directories)}")


def _check_chain(block: TiffBlock, file_size: int) -> None:
    """A first walk that keeps nothing, so that a file past the limit costs little memory."""
    directory, seen, frames, strips = block.first(), set(), 0, 0
    while directory.entries and directory.offset not in seen:
        seen.add(directory.offset)
        is_grey = directory.number(_PHOTOMETRIC) < PHOTOMETRIC.RGB
        frames += max(int(directory.number(_SAMPLES)), 1) if is_grey else 1
        if SUB_DIRECTORIES in directory:
            frames += directory.entries[SUB_DIRECTORIES].length
        _check_count(frames)
        lists = (directory.entries.get(code) for code in (_STRIP_OFFSETS, _TILE_OFFSETS))
        strips += sum(each.length for each in lists if each)
        if strips > file_size:  # only if pages share one long list, which each would parse
            raise damaged("TIFF", "it lists more strips or tiles than it has bytes")
        directory = Directory(block, directory.following or -1)


def _check_count(frames: int) -> None:
    if frames > MOST_FRAMES:
        raise ImageError(
            f"it has more than the limit of {MOST_FRAMES:,} frames in one TIFF; split the stack"
        )


def _samples_are_bands(page: TiffPage, directory: Directory) -> bool:
    """tifffile and GDAL call any three 8-bit samples RGB, whatever else they record of them."""
    names = [band.name.lower() for band in gdal.bands(directory).values() if band.name]
    if names and not {"red", "green", "blue"} >= set(names) - {"alpha"}:
        return True
    return bool(re.search(r'"axes": ?"[^"S]*CYX"', page.shaped_description or ""))


def _pages(tiff: TiffFile, directories: list[Directory]) -> list[TiffPage]:
    """tifffile would guess at a damaged layout, and fill missing data with zeros."""
    if len(directories) > 1 and directories[-1].entries.keys() == {c2pa.TIFF_TAG}:
        directories = directories[:-1]  # a stack's manifest has a directory of its own
    pages = [page.aspage() for page in islice(tiff.pages, len(directories))]
    size = tiff.filehandle.size
    if len(pages) < len(directories):
        raise damaged("TIFF", f"page {len(pages) + 1} cannot be read")
    tables = sorted([0, *(directory.offset for directory in directories)])
    for page, directory in zip(pages, directories, strict=False):
        if any(code in directory and code not in page.tags for code in _LAYOUT):
            raise ImageError("the TIFF file is cut off or damaged where it describes its pixels")
        if not any(page.databytecounts) or len(page.dataoffsets) != len(page.databytecounts):
            raise damaged("TIFF", "it does not say where its pixels are")
        if len(page.dataoffsets) < np.prod(page.chunked):
            raise damaged("TIFF", "it has fewer strips or tiles than its size needs")
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > size:
            raise cut_off("TIFF")
        if _overlaps(page, tables):
            raise damaged("TIFF", "it places pixels where its own tags are")
    return pages


def _overlaps(page: TiffPage, tables: list[int]) -> bool:
    start = page.dataoffsets[0]
    if page.is_final and bisect_left(tables, start) < bisect_left(tables, start + page.nbytes):
        return True
    return any(
        at < 8 and size for at, size in zip(page.dataoffsets, page.databytecounts, strict=True)
    )


def _packed_count(tiff: TiffFile, page: TiffPage) -> int:
    """ImageJ past 4 GB, MetaMorph and tifffile may store planes end to end under one directory."""
    room = (tiff.filehandle.size - page.dataoffsets[0]) // max(page.nbytes, 1)
    if room < 2:  # also one page that was split from a stack with its description
        return 1
    if tiff.is_imagej:
        count = (tiff.imagej_metadata or {}).get("images", 1)
    else:
        count = tiff.series[0].size // page.size if tiff.is_stk or tiff.is_shaped else 1
    if isinstance(count, int) and count > room:
        raise cut_off("TIFF")
    return count if isinstance(count, int) else 1


def _ome_channels(description: str) -> list[list[str]]:
    def name(attributes: str) -> str:
        found = re.search(r"""\bName=(["'])(.*?)\1""", attributes)
        return unescape(found[2]).strip() if found else ""

    images = _OME_PIXELS.findall(description)
    return [[name(each) for each in _OME_CHANNEL.findall(image)] for image in images]
