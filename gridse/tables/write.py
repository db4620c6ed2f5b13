"""Tables for spreadsheets, in which users' text stays text."""

import os
import re
from typing import Any

import pandas as pd

from gridse.tables.words import FORMULA_START

_FORMULA = re.compile(FORMULA_START)
_AFTER_SEPARATOR = re.compile(r"(?<=[;\t\r\n])(?=[ \"]*[=+@]|[ \"]*-.*[(|!])")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str], *, index: bool = False) -> None:
    """Write UTF-8 CSV. Text that would be a formula gets an apostrophe, which reading removes."""
    frame = frame.reset_index() if index else frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OSU":
            cells = frame.iloc[:, position].astype(object)
            changes = {c: as_text(c) for c in set(filter(_is_text, cells))}
            if any(old != new for old, new in changes.items()):
                frame.isetitem(position, cells.map(as_text))
    frame.rename(columns=as_text).to_csv(path, index=False, encoding="utf-8", lineterminator="\r\n")


def as_text(cell: Any) -> Any:
    """A cell that no spreadsheet runs, even one that splits the line at semicolons or tabs."""
    if not _is_text(cell):
        return cell
    cell = _AFTER_SEPARATOR.sub("'", cell)
    return "'" + cell if _FORMULA.match(cell) else cell


def _is_text(cell: Any) -> bool:
    return isinstance(cell, str)
