"""How the new pixels of a TIFF page are compressed: as the old were, wherever that can be."""

from io import BytesIO
from typing import Any

from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG, PREDICTOR, TiffPage

from vigpipe.io.files.formats import jpeg_segments
from vigpipe.io.files.formats.jpeg_quality import matching_quality
from vigpipe.io.files.formats.tiff.samples import JPEG_COMPRESSIONS
from vigpipe.io.files.tags.ifd import TiffBlock

_STRIP_ROWS = 278
_LOSSLESS = (
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.DEFLATE,
    COMPRESSION.PACKBITS,
    COMPRESSION.LZMA,
    COMPRESSION.ZSTD,
)


def is_jpeg(page: TiffPage) -> bool:
    return page.compression in JPEG_COMPRESSIONS


def _lossless_coding(page: TiffPage, block: TiffBlock) -> dict[str, Any]:
    """Arguments for tifffile to lay pixels out as the page's were, with its codec or Deflate."""
    count = page.samplesperpixel
    options: dict[str, Any] = {
        "byteorder": block.order,
        "photometric": PHOTOMETRIC.MINISBLACK,
        "planarconfig": page.planarconfig if count > 1 else None,
        "compression": page.compression if page.compression in _LOSSLESS else "zlib",
        "predictor": _predictor(page),
        "metadata": None,
        "maxworkers": 1,
    }
    if page.is_tiled:
        options["tile"] = page.tilelength, page.tilewidth
    elif page.compression != COMPRESSION.NONE and _STRIP_ROWS in page.tags:
        # One long strip that grew by a byte would leave all of its old room unused.
        options["rowsperstrip"] = min(page.rowsperstrip, 16 * -(-page.imagelength // 256))
    else:
        options["rowsperstrip"] = page.rowsperstrip
    if is_jpeg(page) and count == 3:
        options["photometric"] = PHOTOMETRIC.RGB
    return options


def _predictor(page: TiffPage) -> int | None:
    """Floats get their own, since programs disagree on what the horizontal one means for them."""
    if page.predictor == PREDICTOR.NONE or page.compression == COMPRESSION.NONE:
        return None
    is_float = page.dtype is not None and page.dtype.kind == "f"
    is_horizontal = page.predictor == PREDICTOR.HORIZONTAL
    return PREDICTOR.FLOATINGPOINT if is_float and is_horizontal else page.predictor


def float_coding(page: TiffPage, block: TiffBlock) -> dict[str, Any]:
    options = _lossless_coding(page, block) | {"predictor": None}
    if page.compression == COMPRESSION.NONE and not page.is_tiled:
        options["rowsperstrip"] = page.imagelength  # so that no list of strips parts the planes
    return options


def same_coding(page: TiffPage, block: TiffBlock) -> dict[str, Any]:
    """As `_lossless_coding`, but packed samples stay packed and JPEG stays JPEG."""
    count, options = page.samplesperpixel, _lossless_coding(page, block)
    if page.dtype is not None and page.bitspersample != 8 * page.dtype.itemsize:
        options |= {"bitspersample": page.bitspersample, "compression": None, "predictor": None}
    if page.compression == COMPRESSION.JPEG and page.bitspersample == 8 and count in (1, 3):
        ycbcr = page.photometric == PHOTOMETRIC.YCBCR
        options["compression"] = "jpeg"
        options["compressionargs"] = {"level": _jpeg_quality(page, block)}
        if count == 3 and page.planarconfig == PLANARCONFIG.CONTIG:
            options["compressionargs"]["outcolorspace"] = "YCBCR" if ycbcr else "RGB"
            options["subsampling"] = (page.subsampling or (2, 2)) if ycbcr else (1, 1)
    return options


def _jpeg_quality(page: TiffPage, block: TiffBlock) -> int:
    size, offset = max(zip(page.databytecounts, page.dataoffsets, strict=True))
    shared = (page.jpegtables or jpeg_segments.START).removesuffix(jpeg_segments.END)
    header = jpeg_segments.read_header(BytesIO(shared + block.fetch(offset, size)[2:]))
    return matching_quality(header.bodies(jpeg_segments.TABLES), header.first_table)
