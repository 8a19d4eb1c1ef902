"""What a file is, where its signature does not say or is not an image's that vigpipe reads."""

import re
from typing import BinaryIO

from vigpipe.io.files.tags.ifd import TiffBlock

HEAD_BYTES = 32
_MAKE, _PHOTOMETRIC, _DNG_VERSION = 271, 262, 50706
_MOSAIC, _LINEAR_RAW = 32803, 34892
_OTHERS = {
    rb"GIF8": "a GIF",
    rb"BM....\0\0\0\0": "a BMP",
    rb"....ftypavi[fs]": "an AVIF",
    rb"\xff\x0a|\0\0\0\x0cJXL ": "a JPEG XL",
    rb"\0\0\0\x0cjP  ": "a JPEG 2000",
    rb"8BPS": "a Photoshop",
    rb"%PDF": "a PDF",
    rb"PK\x03\x04": "a ZIP",
    rb"....ftyp|RIFF....AVI ": "a video",
    rb"\0\x05\x16\x07": "a macOS resource",
    rb"version https://git-lfs": "a Git LFS pointer",
    rb"(\xef\xbb\xbf)?\s*<[!?a-zA-Z]": "an HTML or XML",
}


def holds_sensor_data(stream: BinaryIO, named_raw: bool) -> bool:
    """Whether a file with a TIFF signature is camera RAW, as DNG, NEF and ARW are."""
    first = TiffBlock.of_stream(stream).first()
    if _DNG_VERSION in first or (named_raw and _MAKE in first):
        return True
    directories = (first, *first.children())
    return any(each.number(_PHOTOMETRIC) in (_MOSAIC, _LINEAR_RAW) for each in directories)


def what_else(head: bytes, expected: str = "") -> str:
    """Why a file that starts like this cannot be read."""
    if not head:
        return "the file is empty"
    for signature, kind in _OTHERS.items():
        if re.match(signature, head, re.DOTALL):
            return f"it is really {kind} file, which vigpipe does not read"
    return f"its content is not {expected or 'JPEG, PNG, TIFF, WebP, HEIC or camera RAW'}"
