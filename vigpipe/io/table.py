"""The `--metadata` table: what users know of their images, a row for each.

It is a CSV or TSV file with a path column and at least one of the others:

| Column | Also called | Holds |
|---|---|---|
| `path` | `SourceFile`, `file`, `filename`, `image` | A path in SOURCE, or a Zarr frame's index |
| `make` | `maker`, `manufacturer`, `brand` | Text |
| `camera` | `model`, `body` | Text |
| `serial` | `SerialNumber` | Text |
| `lens` | `LensModel`, `LensID`, `objective` | Text |
| `focal_length` | `focal` | Millimetres: `24`, `24 mm` |
| `aperture` | `FNumber`, `f-stop` | The f-number: `2.8`, `f/2.8`, `1:2.8` |
| `band` | `BandName`, `channel`, `filter` | Text |
| `group` | `GroupName` | Text |

Where a table has a column under several names, as `exiftool -csv` writes it, the first name in
this list that has a value is used. Other columns are ignored. An empty cell, `-`, `n/a` and a
number of zero mean unknown.

These make no difference: commas, semicolons, tabs or bars, a `sep=` line, UTF-8, UTF-16 or UTF-32,
decimal commas, blank rows, titles above the header, a row of totals, terminal colour codes, case
and punctuation in the header, and in paths backslashes, `./` and Unicode normalisation. Case
matters in a path only between rows that differ in nothing else, and in other text only if it has
one or two characters. A legacy code page, a number like `1,200` with nothing to show its decimal
mark, and rows that disagree about one image are refused, with the line.
"""

import csv
import hashlib
import io
import json
import posixpath
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

from vigpipe.errors import VigpipeError
from vigpipe.text import decode, number

Values: TypeAlias = dict[str, str | float]
_Cells: TypeAlias = dict[str, str]

_HEADINGS = {
    "path": "path sourcefile filepath relativepath imagepath file filename image imagename photo "
    "frame index",
    "make": "make maker manufacturer brand cameramake",
    "camera": "camera model cameramodel cameramodelname body camerabody",
    "serial": "serial serialnumber serialno cameraserial cameraserialnumber bodyserialnumber",
    "lens": "lensmodel lensid lens lensname objective",
    "focal_length": "focallength focallengthmm focallengthinmm focal focalmm",
    "aperture": "aperture aperturef fnumber fstop aperturefnumber aperturefstop",
    "band": "band bandname channel filter",
    "group": "group groupname groupid",
}
"""Each column's headings, as `_heading` spells them, the most trusted first."""
_UNITS = {
    "focal_length": re.compile(r"\s*mm( \(35 mm equivalent.*\))?$", re.IGNORECASE),
    "aperture": re.compile(r"^([fƒ]\s*[/:]?|1\s*:)\s*", re.IGNORECASE),
}
"""The columns of numbers, and what may be written around them."""
_UNKNOWN = {"", "-", "–", "—", "n/a", "#n/a", "nan", "null", "undef", "unknown"}
_UNKNOWN_NUMBERS = _UNKNOWN | {"na", "none", "inf", "?"}
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?|sum:?", re.IGNORECASE)
"""The path cell of a spreadsheet's summary row. An image's has an ending, or is an index."""
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")
_DELIMITERS = ",;\t|"


@dataclass(frozen=True)
class Table:
    rows: dict[str, Values]
    """The known values for each path."""
    ignored_columns: tuple[str, ...] = ()

    def lookup(self, path: str) -> Values:
        """What the table knows of one image. Empty if it has no row."""
        row = self._row_for(path)
        return {} if row is None else dict(self.rows[row])

    def unmatched(self, paths: Iterable[str]) -> list[str]:
        """The paths of the rows that name none of these images."""
        matched = {self._row_for(path) for path in paths}
        return [row for row in self.rows if row not in matched]

    def rebased(self, paths: Iterable[str]) -> "Table":
        """The table without the leading folders that keep its rows from naming these images.

        `exiftool -csv -r photos` starts every path with `photos/`, and other tools write absolute
        paths. Only folders that all rows share are dropped, and as few as will do.
        """
        images = {_loose(_path(path)) for path in paths}
        shared = posixpath.commonprefix(list(self.rows))
        starts = [0, *(slash.end() for slash in re.finditer("/", shared))]
        start = max(starts, key=lambda at: sum(_loose(row[at:]) in images for row in self.rows))
        return replace(self, rows={row[start:]: values for row, values in self.rows.items()})

    @cached_property
    def digest(self) -> str:
        """Changes with what the table says, and not with how it was saved."""
        return hashlib.sha256(json.dumps(self.rows, sort_keys=True).encode()).hexdigest()

    def _row_for(self, path: str) -> str | None:
        exact = _path(path)
        return exact if exact in self.rows else self._loose_rows.get(_loose(exact))

    @cached_property
    def _loose_rows(self) -> dict[str, str]:
        counts = Counter(map(_loose, self.rows))
        return {_loose(row): row for row in self.rows if counts[_loose(row)] == 1}


class _LineError(Exception):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


def read_table(data: bytes, name: str) -> Table:
    r"""Read the bytes of a table. `name` is for messages.

    >>> read_table(b"File;F-Number\n.\\day 1\\a.jpg;f/2,8\n", "shots.csv").lookup("day 1/a.jpg")
    {'aperture': 2.8}
    """
    lines = io.StringIO(_COLOUR_CODE.sub("", decode(data, name))).readlines()
    try:
        start, delimiter = _find_header(lines)
        (_, header), *records = _records(lines, start, delimiter)
        columns = _columns(header)
        rows = _merge({line: _cells(line, record, header, columns) for line, record in records})
        if not records:
            raise _LineError(start + 1, "the header has no rows below it")
    except _LineError as error:
        raise VigpipeError(f"{name}, {error}") from None
    used = {position for positions in columns.values() for position in positions}
    return Table(rows, tuple(title for at, title in enumerate(header) if title and at not in used))


def _find_header(lines: list[str]) -> tuple[int, str]:
    """The index of the first line that names a path and another column, and its delimiter."""
    declared = re.match(r'"?sep=(.)', lines[0], re.IGNORECASE) if lines else None
    delimiters = (declared[1] if declared else "") + _DELIMITERS
    nearest = 0
    found: list[str] = []
    for index, line in enumerate(lines):
        for delimiter in delimiters:
            columns = list(_columns(line.split(delimiter)))
            if "path" in columns and len(columns) > 1:
                return index, delimiter
            if len(columns) > len(found):
                nearest, found = index, columns
    raise _LineError(
        nearest + 1,
        f"the header has {'only ' + ', '.join(found) if found else 'no known column'}; "
        f"it needs path and one of {', '.join(list(_HEADINGS)[1:])}, "
        "separated by commas, semicolons or tabs",
    )


def _records(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The header and each row below it that is not blank, with the line on which it starts."""
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True, strict=True)
    line, header = start + 1, None
    try:
        for record in reader:
            cells = [unicodedata.normalize("NFC", cell).strip() for cell in record]
            if any(cells) and cells != header:  # joined files repeat their header
                header = header or cells
                yield line, cells
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise _LineError(line, f"a quoted cell does not end as it should ({error})") from None


def _heading(title: str) -> str:
    """`EXIF:FocalLength` and `Focal length` are both `focallength`."""
    return re.sub(r"^\W*\w+:(?=\w)|[\W_]", "", unicodedata.normalize("NFKC", title).casefold())


def _columns(header: list[str]) -> dict[str, list[int]]:
    """Where each known column stands, the most trusted position first."""
    headings = [_heading(title) for title in header]
    columns = {
        column: [at for name in names.split() for at, seen in enumerate(headings) if seen == name]
        for column, names in _HEADINGS.items()
    }
    return {column: positions for column, positions in columns.items() if positions}


def _cells(
    line: int, record: list[str], header: list[str], columns: dict[str, list[int]]
) -> _Cells:
    """The known text of one row, by column."""
    if any(record[max(at for at, title in enumerate(header) if title) + 1 :]):
        raise _LineError(
            line,
            "the row has more cells than the header; put quotes around any value that holds "
            "the delimiter, such as a decimal comma",
        )
    cells = {}
    for column, positions in columns.items():
        unknown = _UNKNOWN_NUMBERS if column in _UNITS else _UNKNOWN
        known = [at for at in positions if at < len(record) and record[at].lower() not in unknown]
        if not known:
            continue
        first, *others = known
        cells[column] = record[first]
        for other in others:
            if (
                _heading(header[other]) == _heading(header[first])
                and record[other] != cells[column]
            ):
                raise _LineError(line, f"the two columns named {header[first]!r} disagree")
    return cells


def _merge(cells_by_line: dict[int, _Cells]) -> dict[str, Values]:
    """The values for each path. Rows for one image may add to each other, but not disagree."""
    decimal_mark = _decimal_mark(cells_by_line.values())
    rows: dict[str, Values] = {}
    first_lines: dict[tuple[str, str], int] = {}
    spellings: dict[tuple[str, str], str] = {}
    for line, cells in cells_by_line.items():
        if _TOTAL.fullmatch(cells.get("path", "")):
            continue
        values = _values(line, cells, decimal_mark)
        if values and "path" not in cells:
            raise _LineError(line, "the row has values but no path")
        for column, value in values.items():
            if isinstance(value, str):
                value = spellings.setdefault((column, _word(value)), value)
            path = _path(cells["path"])
            earlier = rows.setdefault(path, {}).setdefault(column, value)
            first_line = first_lines.setdefault((path, column), line)
            if earlier != value:
                raise _LineError(
                    line, f"{path!r} has {column} {value!r}, but {earlier!r} on line {first_line}"
                )
    return rows


def _decimal_mark(rows: Iterable[_Cells]) -> str:
    """A comma if some number, like `2,8`, can only be read so and none needs a point."""
    numbers = " ".join(cells.get(column, "") for cells in rows for column in _UNITS)
    return "," if set(re.findall(r"\d([.,])(?!\d{3}(?!\d))\d", numbers)) == {","} else "."


def _values(line: int, cells: _Cells, decimal_mark: str) -> Values:
    values: Values = {}
    for column, text in cells.items():
        if column in _UNITS:
            try:
                amount = number(_UNITS[column].sub("", text), decimal_mark=decimal_mark)
            except ValueError as error:
                raise _LineError(line, f"{column} {error}") from None
            if amount < 0:
                raise _LineError(line, f"{column} {text!r} is negative")
            if amount:
                values[column] = amount
        elif column == "serial" and re.fullmatch(r"\d[.,]\d+E\+\d+", text):
            raise _LineError(
                line, f"a spreadsheet rounded serial {text}; format the column as text"
            )
        elif column != "path":
            values[column] = " ".join(text.split())
    return values


def _word(text: str) -> str:
    """`NIR`, `nir` and `Nir.` are one band, but `r` and `R` are two filters."""
    plain = unicodedata.normalize("NFKC", text).rstrip(".")
    return plain.casefold() if len(plain) > 2 else plain


def _path(text: str) -> str:
    return posixpath.normpath(unicodedata.normalize("NFC", text).replace("\\", "/"))


def _loose(path: str) -> str:
    """A path without case or no-break spaces; an index without the padding of `007` or `7.0`."""
    index = re.fullmatch(r"0*(\d+)([.,]0+)?", path)
    return index[1] if index else unicodedata.normalize("NFKC", path).casefold()
