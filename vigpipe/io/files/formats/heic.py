"""HEIC, through libheif."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import BinaryIO

import numpy as np
import pillow_heif
from pillow_heif import HeifFile
from pillow_heif.constants import HeifCompressionFormat
from pillow_heif.misc import CtxEncode

from vigpipe.errors import ImageError
from vigpipe.io.files.formats.colour import scale_by_alpha
from vigpipe.io.files.formats.heic_boxes import Box, boxes, trailer
from vigpipe.io.files.formats.options import WriteOptions
from vigpipe.io.files.tags.camera import Metadata, described
from vigpipe.io.frames import Frame
from vigpipe.io.protocols import Change
from vigpipe.optics.arrays import Pixels

QUALITY = 60
"""A HEIC file does not state its own."""
_ENCODER = {"preset": "veryfast", "x265:pools": "none", "x265:frame-threads": "1"}
_AUXILIARY_CAVEAT = "its auxiliary images, such as a depth map or an HDR gain map, were dropped"
_HDR_CURVES = (16, 18)
_CURVES = {4: "gamma:2.2", 5: "gamma:2.8", 8: "linear"}
"""By their numbers in H.273. The others are shown as sRGB is."""

pillow_heif.options.DECODE_THREADS = 1  # images run in parallel, not their tiles


def describe(stream: BinaryIO) -> list[Frame]:
    heif, found = _open(stream), boxes(stream)
    width, height = heif.size if _orientation(heif) < 5 else heif.size[::-1]
    channels, bits = _channels(heif), heif.info["bit_depth"]
    frame = described(
        _metadata(heif),
        (height, width, channels)[: 3 if channels > 1 else 2],
        "uint16" if bits > 8 else "uint8",
        alpha=heif.has_alpha,
        keep_because=_keep_because(heif, found),
        signed=any(box.is_manifest for box in found),
    )
    transfer = _CURVES.get(_curve(heif)) or frame.transfer or "srgb"
    white = 2.0**bits - 1 if bits > 8 else None
    has_auxiliary = heif.info.get("aux") or heif.info.get("depth_images")
    caveat = "; ".join(filter(None, (frame.caveat, _AUXILIARY_CAVEAT if has_auxiliary else "")))
    return [replace(frame, transfer=transfer, white_level=white, caveat=caveat)]


def metadata(stream: BinaryIO) -> Metadata:
    return _metadata(_open(stream))


def read(stream: BinaryIO, indices: Sequence[int], reduced: bool) -> Iterator[Pixels]:
    for _ in indices:
        yield _decode(_open(stream))


def rewrite(stream: BinaryIO, target: BinaryIO, change: Change, writing: WriteOptions) -> bool:
    heif = _open(stream)
    pixels = change(0, _decode(heif))
    if pixels is None:
        return False
    if reason := _keep_because(heif, boxes(stream)):
        raise ImageError(reason)
    info, mode = heif.info, ("L", "LA", "RGB", "RGBA")[_channels(heif) - 1]
    if (bits := info["bit_depth"]) > 8:  # the encoder takes the top bits of 16
        pixels, mode = np.minimum(pixels, 2**bits - 1) << 16 - bits, mode + ";16"
    # The public `encode` would turn the picture as EXIF says, which need not be as the file does.
    encoder = CtxEncode(
        HeifCompressionFormat.HEVC,
        quality=QUALITY,
        chroma=info.get("chroma"),
        enc_params=dict(_ENCODER),
    )
    encoder.add_image(
        (pixels.shape[1], pixels.shape[0]),
        mode,
        pixels.tobytes(),
        **info | {"xmp": writing.packet(info.get("xmp") or b"")},
        image_orientation=_orientation(heif),
    )
    encoder.save(target)
    target.write(trailer(stream, target.tell()))
    return True


def _open(stream: BinaryIO) -> HeifFile:
    last = boxes(stream)[-1]
    stream.seek(0)
    picture = stream if last.kind else stream.read(last.start)  # a bare video would confuse it
    return pillow_heif.open_heif(picture, convert_hdr_to_8bit=False, hdr_to_16bit=False)


def _metadata(heif: HeifFile) -> Metadata:
    return Metadata.of_blocks(
        *(heif.info.get(key) or b"" for key in ("exif", "xmp", "icc_profile"))
    )


def _channels(heif: HeifFile) -> int:
    return len(heif.mode.partition(";")[0])


def _curve(heif: HeifFile) -> int:
    return heif.info.get("nclx_profile", {}).get("transfer_characteristics", 0)


def _keep_because(heif: HeifFile, found: list[Box]) -> str:
    if len(heif) > 1 or any(box.kind == b"moov" for box in found):
        return "a HEIC file of several images cannot be written back whole"
    return "its HDR tone curve (PQ or HLG) is not supported" if _curve(heif) in _HDR_CURVES else ""


def _orientation(heif: HeifFile) -> int:
    """The EXIF number for the turns and mirrorings that libheif applies while decoding."""
    shown = stored = np.arange(6).reshape(2, 3)
    for kind, amount, *_ in heif[heif.primary_index]._c_image.transformations:
        if kind == "irot":
            shown = np.rot90(shown, amount // 90)
        elif kind == "imir":
            shown = np.flip(shown, amount)
    return next(n for n in range(1, 9) if np.array_equal(_as_stored(shown, n), stored))


def _as_stored(shown: Pixels, orientation: int) -> Pixels:
    turned = shown.swapaxes(0, 1) if orientation > 4 else shown
    return np.flip(turned, ((), (1,), (0, 1), (0,), (), (0,), (0, 1), (1,))[orientation - 1])


def _decode(heif: HeifFile) -> Pixels:
    pixels = _as_stored(np.asarray(heif[heif.primary_index]), _orientation(heif))
    pixels = np.require(pixels, pixels.dtype.name, ["C", "W"])
    if heif.premultiplied_alpha:
        scale_by_alpha(pixels, -1, opaque=2 ** heif.info["bit_depth"] - 1)
    return pixels
