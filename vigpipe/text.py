"""Text and numbers as people's editors and spreadsheets save them. Standard library only."""

import codecs
import re
import unicodedata
from math import isfinite

from vigpipe.errors import VigpipeError

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32-LE"),
    (codecs.BOM_UTF32_BE, "UTF-32-BE"),
    (codecs.BOM_UTF16_LE, "UTF-16-LE"),
    (codecs.BOM_UTF16_BE, "UTF-16-BE"),
    (codecs.BOM_UTF8, "UTF-8"),
)
_SPREADSHEET_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DOS_END_OF_FILE = "\x1a"

_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(
    r"(?P<whole>[+-]?[1-9]\d{0,2}(?P<gap>[.,'’ ])\d{3}((?P=gap)\d{3})*)"
    r"((?!(?P=gap))[.,](?P<fraction>\d+))?"
)
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}")


def decode(data: bytes, name: str) -> str:
    r"""The text of a UTF-8, UTF-16 or UTF-32 file, with no byte-order mark and `\n` line ends.

    A legacy code page is refused, since nothing in the file says which one it is.

    >>> decode("f/2.8\r\n".encode("utf-16"), "lenses.csv")
    'f/2.8\n'
    """
    if data.startswith(_SPREADSHEET_SIGNATURES):
        raise VigpipeError(f"{name} is a workbook or an archive, not text; save it as UTF-8 text")
    encoding = _encoding(data)
    try:
        text = _tidy(data.decode(encoding))
    except UnicodeDecodeError as error:
        line = _tidy(data[: error.start].decode(encoding)).count("\n") + 1
        cause = "a legacy code page" if encoding == "UTF-8" else "cut off or damaged"
        raise VigpipeError(
            f"{name}, line {line}: byte 0x{data[error.start]:02X} is not {encoding}, so the "
            f"encoding may be {cause}; save the file as UTF-8"
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise VigpipeError(f"{name}, line {line}: a zero byte is not text; save the file as UTF-8")
    return text


def number(text: str, *, decimal_mark: str = ".") -> float:
    """A finite number, with a decimal point or comma and perhaps grouped thousands.

    Only a form like `1,200` has two readings. It is a fraction if it uses the file's
    `decimal_mark`, and a ValueError otherwise.

    >>> number(" 2,8 "), number("1 200"), number("1.200,5")
    (2.8, 1200.0, 1200.5)
    """
    typed = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    if (twofold := _TWO_READINGS.fullmatch(typed)) and twofold["mark"] != decimal_mark:
        fraction, whole = (typed.replace(twofold["mark"], mark) for mark in (decimal_mark, ""))
        raise ValueError(
            f"{typed!r} is ambiguous, as its {twofold['mark']!r} may mark decimals or thousands; "
            f"write {fraction} or {whole}"
        )
    if _PLAIN.fullmatch(typed):
        value = float(typed.replace(",", "."))
    elif grouped := _GROUPED.fullmatch(typed):
        value = float(f"{grouped['whole'].replace(grouped['gap'], '')}.{grouped['fraction'] or 0}")
    else:
        raise ValueError(f"{typed!r} is not a number")
    if not isfinite(value):
        raise ValueError(f"{typed!r} is too large")
    return value


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, wide text shows itself by the zero bytes that pad its ASCII characters.
    if data.count(0) * 16 <= len(data):
        return "UTF-8"
    if not any(data[3::4]) and data[2::4].count(0) * 8 > len(data):
        return "UTF-32-LE"
    if not any(data[0::4]) and data[1::4].count(0) * 8 > len(data):
        return "UTF-32-BE"
    return "UTF-16-LE" if data[1::2].count(0) > data[0::2].count(0) else "UTF-16-BE"


def _tidy(text: str) -> str:
    # Files that were joined end to end have marks in the middle too.
    unmarked = text.replace("\ufeff", "").removesuffix(_DOS_END_OF_FILE)
    return re.sub(r"\r+\n|\r", "\n", unmarked)
