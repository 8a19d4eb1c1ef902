"""A catalogue's images and groups as CSV files."""

import csv
import io
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from xarray import Dataset

_DOCUMENTS = "group_key", "group_evidence", "group_sample"
"""JSON for vigpipe's own use, which may be longer than a spreadsheet's cell."""
_FORMULA_STARTS = "=", "+", "-", "@", "\t", "\r", "\n", "'"


def tables(catalogue: "Dataset") -> dict[str, bytes]:
    """With a column for each variable that has one value for a row."""
    files = {}
    for dim in "image", "group":
        columns = {
            str(name): _cells(variable.values)
            for name, variable in catalogue.variables.items()
            if variable.dims == (dim,) and name not in _DOCUMENTS
        }
        names = sorted(columns, key=lambda name: name not in ("path", "group", "title"))
        text = io.StringIO()
        rows = csv.writer(text)
        rows.writerow(map(as_text, names))
        rows.writerows(zip(*map(columns.__getitem__, names), strict=True))
        # Without the byte order mark, Excel takes the file for the system's legacy encoding.
        files[f"{dim}s.csv"] = text.getvalue().encode("utf-8-sig", "replace")
    return files


def as_text(text: str) -> str:
    """With an apostrophe in front, if a spreadsheet would run it as a formula or drop its own.

    >>> as_text("=1+1.jpg"), as_text("a=1.jpg")
    ("'=1+1.jpg", 'a=1.jpg')
    """
    starts_formula = text.startswith(_FORMULA_STARTS) or text.lstrip().startswith(_FORMULA_STARTS)
    return f"'{text}" if starts_formula else text


def _cells(values: np.ndarray) -> list[str]:
    if values.dtype.kind in "OTU":
        return [as_text(str(value)) for value in values]
    return ["" if value != value else str(value) for value in values]  # NaN and NaT are blank
