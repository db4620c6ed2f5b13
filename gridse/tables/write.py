"""Tables for spreadsheets, in which users' text stays text."""

import os
from typing import Any

import pandas as pd

from gridse.tables.words import guarded


def write_csv(
    frame: pd.DataFrame, path: str | os.PathLike[str], *, index: bool = False, append: bool = False
) -> None:
    """Write UTF-8 CSV. Text that would be a formula gets an apostrophe, which reading removes."""
    frame = frame.reset_index() if index else frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OSU":
            cells = frame.iloc[:, position].astype(object)
            if any(guarded(text) != text for text in {c for c in cells if isinstance(c, str)}):
                frame.isetitem(position, cells.map(_guarded_cell))
    frame = frame.rename(columns=_guarded_cell)
    frame.to_csv(
        path,
        mode="a" if append else "w",
        header=not append,
        index=False,
        encoding="utf-8",
        lineterminator="\r\n",
    )


def _guarded_cell(cell: Any) -> Any:
    return guarded(cell) if isinstance(cell, str) else cell
