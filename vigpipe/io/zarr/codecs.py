"""The codecs of plain chunks: just their values in C order, through at most one compressor."""

import gzip
import struct
from typing import Any

import numcodecs
import numpy as np
from numcodecs import blosc
from zarr.codecs import BloscCodec, GzipCodec, ZstdCodec

from vigpipe.io.zarr.documents import Json, Node
from vigpipe.optics.arrays import Pixels

# Dask supplies the threads, and with its own Blosc would order blocks differently each time.
blosc.use_threads = False

COMPRESSORS: dict[str, dict[int, Any]] = {
    "lz4": {
        2: numcodecs.Blosc("lz4", 5, blosc.SHUFFLE),
        3: BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"),
    },
    "zstd": {2: numcodecs.Zstd(1), 3: ZstdCodec(level=1)},
    "gzip": {2: numcodecs.GZip(1), 3: GzipCodec(level=1)},
    "none": {2: None, 3: None},
}
"""What `output.codec` can name, in each Zarr format."""

_BLOSC_SIZES = struct.Struct("<4xI4xI")
_SHARD_INDEX = ["bytes", "crc32c"]


def plain_codec(node: Node) -> str | None:
    """The compressor's id in numcodecs, or `none`. None if the chunks are not plain."""
    document = node.document
    if node.zarr_format == 2:
        name = (document.get("compressor") or {"id": "none"})["id"]
        is_plain = document["order"] == "C" and not document.get("filters")
        return name if is_plain and name in ("none", "blosc", "zstd", "gzip", "zlib") else None
    codecs = document["codecs"]
    if _names(codecs) == ["sharding_indexed"]:
        sharding = codecs[0]["configuration"]
        is_usual = _names(sharding["index_codecs"]) == _SHARD_INDEX
        if not is_usual or sharding.get("index_location", "end") != "end":
            return None
        codecs = sharding["codecs"]
    first, *rest = _names(codecs)
    if first != "bytes" or rest not in ([], ["blosc"], ["zstd"], ["gzip"]):
        return None
    return rest[0] if rest else "none"


def compress(codec: str, values: Pixels) -> bytes:
    """With the settings in `COMPRESSORS`. The same values always give the same bytes."""
    if codec == "none":
        return values.tobytes()
    if codec == "gzip":
        return gzip.compress(values.tobytes(), 1, mtime=0)
    return COMPRESSORS["lz4" if codec == "blosc" else codec][2].encode(values)


def decompress(codec: str, data: bytes) -> Any:
    if codec == "blosc":
        # Blosc trusts its header, and would read past the end of a cut-off chunk.
        if len(data) < _BLOSC_SIZES.size or _BLOSC_SIZES.unpack_from(data)[1] != len(data):
            raise ValueError("it is cut off, or is not Blosc data")
        return blosc.decompress(data, np.empty(_BLOSC_SIZES.unpack_from(data)[0], np.uint8))
    return data if codec == "none" else numcodecs.get_codec({"id": codec}).decode(data)


def _names(codecs: list[Json]) -> list[str]:
    return [
        "swapped" if codec.get("configuration", {}).get("endian") == "big" else codec["name"]
        for codec in codecs
    ]
