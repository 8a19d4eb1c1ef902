"""Simple XMP properties, found and edited in the packet's own text.

An XML parser would refuse the many packets that are slightly malformed, and would respell the
rest for photogrammetry tools that match their text.
"""

import re
from collections.abc import Iterator
from html import unescape
from math import isfinite

NAMESPACE = b"urn:vigpipe:xmp:1.0/"
_EMPTY = (
    b'<?xpacket begin="\xef\xbb\xbf" id="W5M0MpCehiHzreSzNTczkc9d"?>'
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/">'
    b'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    b'<rdf:Description rdf:about=""/></rdf:RDF></x:xmpmeta><?xpacket end="w"?>'
)
_ATTRIBUTE = re.compile(rb"""\s*=\s*(?:"([^"]*)"|'([^']*)')""")
_OPENING = re.compile(rb"(?:\s[^<>]*)?(?<!/)>")
_DESCRIPTION = re.compile(rb"<[\w.-]+:Description(?=[\s/>])")
_MARKUP = re.compile(rb"<[^<>]*>")
_MARKUP_OR_ITEM = re.compile(rb"<[^<>]*>|([^\s,;<>]+)")


def as_utf8(packet: bytes) -> bytes:
    if packet.startswith((b"\xff\xfe", b"<\0")):
        return packet.decode("utf-16-le", "replace").lstrip("\ufeff").encode()
    if packet.startswith((b"\xfe\xff", b"\0<")):
        return packet.decode("utf-16-be", "replace").lstrip("\ufeff").encode()
    return packet


def text(packet: bytes, name: str) -> str:
    """The first property of this name in any namespace. The items of a list are joined by spaces.

    >>> text(b'<rdf:Description aux:Lens="50mm &amp; hood"/>', "Lens")
    '50mm & hood'
    """
    for start, end in _spans(packet, name):
        value = _MARKUP.sub(b" ", packet[start:end]).decode(errors="replace")
        return " ".join(unescape(value).split())
    return ""


def flag(packet: bytes, name: str) -> bool:
    return text(packet, name).lower() in ("true", "1")


def numbers(packet: bytes, name: str) -> list[float]:
    """A list, a fraction or numbers between commas. Empty unless all of them can be read."""
    parts = [item.partition("/") for item in re.findall(r"[^\s,;]+", text(packet, name))]
    try:
        values = [float(above) / float(below or 1) for above, _, below in parts]
    except (ValueError, ZeroDivisionError):
        return []
    return values if all(map(isfinite, values)) else []


def number(packet: bytes, name: str) -> float:
    return next(iter(numbers(packet, name)), 0.0)


def with_items(packet: bytes, name: str, items: list[bytes], rest: bytes | None = None) -> bytes:
    """Wherever `name` occurs, its first items become `items`, and any others `rest` if given."""

    def replaced(value: bytes) -> bytes:
        supply = iter(items)
        return _MARKUP_OR_ITEM.sub(
            lambda old: next(supply, rest or old[0]) if old[1] else old[0], value
        )

    for start, end in reversed(list(_spans(packet, name))):
        packet = packet[:start] + replaced(packet[start:end]) + packet[end:]
    return packet


def has_mark(packet: bytes, name: str) -> bool:
    return NAMESPACE in packet and flag(packet, name)


def with_mark(packet: bytes, name: str, value: bytes = b"True") -> bytes:
    """Sets vigpipe's property `name`, and any other of that name, which would be read instead."""
    if has_mark(packet, name):
        return packet
    if found := _DESCRIPTION.search(packet):
        packet = with_items(packet[: found.end()], name, [], value) + packet[found.end() :]
    return with_own_property(packet, name, value)


def with_own_property(packet: bytes, name: str, value: bytes) -> bytes:
    """Sets a property in vigpipe's namespace. A packet that describes nothing is replaced."""
    packet = re.sub(rb'\svigpipe:%b="[^"]*"' % name.encode(), b"", packet)
    if not (found := _DESCRIPTION.search(packet)):
        return with_own_property(_EMPTY, name, value)
    end = packet.find(b">", found.end())
    declared = b"xmlns:vigpipe" in packet[found.end() : end]
    declaration = b"" if declared else b' xmlns:vigpipe="%b"' % NAMESPACE
    mark = b'%b vigpipe:%b="%b"' % (declaration, name.encode(), value)
    return packet[: found.end()] + mark + packet[found.end() :]


def compact(packet: bytes) -> bytes:
    """Without indentation and padding."""
    return re.sub(rb">\s+<", b"><", packet)


def _spans(packet: bytes, name: str) -> Iterator[tuple[int, int]]:
    """Where the values are, whether written as attributes or as elements."""
    key, at = b":" + name.encode(), 0
    while (at := packet.find(key, at)) >= 0:
        at += len(key)
        if found := _ATTRIBUTE.match(packet, at):
            yield found.span(found.lastindex or 0)
            at = found.end()
        elif found := _OPENING.match(packet, at):
            element = packet[packet.rfind(b"<", 0, at) + 1 : at]
            end = packet.find(b"</" + element + b">", found.end())
            if end >= 0:
                yield found.end(), end
                at = end
