"""Where each format keeps a C2PA manifest (Content Credentials).

A manifest signs the file's bytes, so in a corrected copy it would read as tampering.
"""

import re

CAVEAT = "its C2PA manifest (Content Credentials) was dropped, since it signs the old pixels"

JPEG_MARKER, TIFF_TAG, PNG_CHUNK, WEBP_CHUNK = 0xEB, 52545, b"caBX", b"C2PA"
BMFF_BOX = b"uuid" + bytes.fromhex("d8fec3d61b0e483c92975828877ec481")
_LINK = re.compile(
    rb"""\sdcterms:provenance\s*=\s*("[^"]*"|'[^']*')"""
    rb"|<dcterms:provenance>[^<]*</dcterms:provenance>"
)


def jpeg_prefixes(bodies: list[bytes]) -> tuple[bytes, ...]:
    """How the APP11 segments of a manifest begin: `JP` and a number that no other box has."""
    return tuple({body[:4] for body in bodies if body[:2] == b"JP" and b"c2pa" in body[8:64]})


def is_linked(packet: bytes) -> bool:
    """Whether XMP points to a manifest, which may also lie on a server."""
    return any(map(_names_manifest, _LINK.finditer(packet)))


def without_link(packet: bytes) -> bytes:
    return _LINK.sub(lambda link: b"" if _names_manifest(link) else link[0], packet)


def _names_manifest(link: re.Match[bytes]) -> bool:
    """The property is older than C2PA, and archives use it for a history of ownership."""
    return bool(re.search(rb"c2pa|jumbf|/manifests/", link[0]))
