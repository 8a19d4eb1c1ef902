"""TIFF directories, which also hold EXIF and most maker notes.

Values are fetched on demand and their places are known, so that a file can be edited around them.
"""

import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import isfinite
from typing import BinaryIO, NamedTuple, Self

BYTE, ASCII, SHORT, LONG, UNDEFINED, LONG8 = 1, 2, 3, 4, 7, 16
SUB_DIRECTORIES, XMP, EXIF, ICC, GPS = 330, 700, 34665, 34675, 34853
MAKER_NOTE, INTEROPERABILITY = 37500, 40965

_LETTERS = dict(zip((*range(1, 14), 16, 17, 18, 129), "BBHIIbBhiifdIQqQB", strict=True))
_FRACTIONS = (5, 10)
_SIZES = {
    kind: struct.calcsize("<" + letter) * (2 if kind in _FRACTIONS else 1)
    for kind, letter in _LETTERS.items()
}
_MOST_ENTRIES = 4096


class TiffField(NamedTuple):
    kind: int
    length: int
    """The number of values."""
    field: bytes
    """The values if they fit, else their offset."""


@dataclass(frozen=True, slots=True)
class TiffBlock:
    """Bytes whose offsets count from one origin: a TIFF file, an EXIF segment or a maker note."""

    fetch: Callable[[int, int], bytes]
    """From an offset and a size to those bytes, or to none if any lie outside."""
    order: str = "<"
    big: bool = False

    @classmethod
    def of_bytes(cls, data: bytes) -> Self:
        def fetch(offset: int, size: int) -> bytes:
            return data[offset : offset + size] if 0 <= offset <= len(data) - size else b""

        return cls._with_header(fetch)

    @classmethod
    def of_stream(cls, stream: BinaryIO) -> Self:
        end = stream.seek(0, 2)

        def fetch(offset: int, size: int) -> bytes:
            if not 0 <= offset <= end - size:
                return b""
            stream.seek(offset)
            return stream.read(size)

        return cls._with_header(fetch)

    @classmethod
    def _with_header(cls, fetch: Callable[[int, int], bytes]) -> Self:
        magic = fetch(0, 4)
        return cls(fetch, ">" if magic[:2] == b"MM" else "<", magic in (b"II+\0", b"MM\0+"))

    @property
    def word(self) -> int:
        """The size of an offset, and also where the header keeps the first."""
        return 8 if self.big else 4

    def integer(self, data: bytes) -> int:
        return int.from_bytes(data, "big" if self.order == ">" else "little")

    def pack_offset(self, offset: int) -> bytes:
        return struct.pack(self.order + ("Q" if self.big else "I"), offset)

    def first(self) -> "Directory":
        offset = self.integer(self.fetch(self.word, self.word))
        return Directory(self, offset or -1)

    def entry(self, kind: int, data: bytes, store: Callable[[bytes], int]) -> TiffField:
        """An entry for packed values. `store` keeps those that do not fit and says where."""
        fits = len(data) <= self.word
        field = data.ljust(self.word, b"\0") if fits else self.pack_offset(store(data))
        return TiffField(kind, len(data) // _SIZES[kind], field)

    def pack_numbers(self, kind: int, *numbers: int) -> bytes:
        return struct.pack(f"{self.order}{len(numbers)}{_LETTERS[kind]}", *numbers)

    def pack_directory(self, entries: Mapping[int, TiffField], following: int = 0) -> bytes:
        count, row = self.layout
        rows = (struct.pack(row, code, *entries[code]) for code in sorted(entries))
        return struct.pack(count, len(entries)) + b"".join(rows) + self.pack_offset(following)

    @property
    def layout(self) -> tuple[str, str]:
        """The `struct` formats of a directory's count and of one of its rows."""
        count, row = ("Q", "HHQ8s") if self.big else ("H", "HHI4s")
        return self.order + count, self.order + row


class Directory:
    """One table of tags. A damaged table is empty, and a damaged value is absent."""

    def __init__(self, block: TiffBlock, offset: int) -> None:
        self.block, self.offset = block, offset
        count_format, row_format = block.layout
        head = struct.calcsize(count_format)
        count = block.integer(block.fetch(offset, head))
        size = count * struct.calcsize(row_format) if count <= _MOST_ENTRIES else 0
        rows = struct.iter_unpack(row_format, block.fetch(offset + head, size))
        # Of two entries with one code, readers take the first.
        self.entries = {row[0]: TiffField(*row[1:]) for row in reversed(list(rows))}
        self._end = offset + head + size

    def __contains__(self, code: int) -> bool:
        return code in self.entries

    @property
    def following(self) -> int:
        """The offset of the next directory, or 0."""
        return self.block.integer(self.block.fetch(self._end, self.block.word))

    def place(self, code: int) -> int:
        """The offset of a value too long for its entry."""
        return self.block.integer(self.entries[code].field)

    def data(self, code: int, most: int | None = None) -> bytes:
        """The packed values, or the first `most` of them."""
        if code not in self.entries:
            return b""
        kind, length, field = self.entries[code]
        unit = _SIZES.get(kind, 0)
        size = unit * (length if most is None else min(length, most))
        return (
            field[:size]
            if unit * length <= len(field)
            else self.block.fetch(self.place(code), size)
        )

    def text(self, code: int) -> str:
        data = self.data(code, 256).partition(b"\0")[0]
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = data.decode("latin-1")
        return " ".join(text.split()) if text.strip().isprintable() else ""

    def numbers(self, code: int, most: int = 64) -> list[float]:
        """Values that are not finite, such as 0/0, are 0."""
        data = self.data(code, most)
        if not data or (kind := self.entries[code].kind) == ASCII:
            return []
        values = [value for (value,) in struct.iter_unpack(self.block.order + _LETTERS[kind], data)]
        if kind in _FRACTIONS:
            return [a / b if b else 0 for a, b in zip(values[::2], values[1::2], strict=True)]
        return [value if isfinite(value) else 0 for value in values]

    def number(self, code: int, default: float = 0) -> float:
        return next(iter(self.numbers(code, 1)), default)

    def child(self, code: int) -> "Directory":
        return Directory(self.block, int(self.number(code)) or -1)

    def children(self) -> list["Directory"]:
        return [Directory(self.block, int(at)) for at in self.numbers(SUB_DIRECTORIES) if at]


def exif_directory(data: bytes) -> Directory:
    """The first directory of an EXIF block, with or without the prefix that JPEG gives it."""
    return TiffBlock.of_bytes(data.removeprefix(b"Exif\0\0")).first()
