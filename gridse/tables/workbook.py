"""The sheet of an Excel workbook that holds a table, as cells."""

import io
import warnings
from collections.abc import Iterator, Set
from itertools import islice, zip_longest
from typing import Any

import pandas as pd

from gridse.errors import InputError, listing, unknown_name
from gridse.tables.layout import HEAD, Header, find_header
from gridse.tables.limits import check_size, open_archive
from gridse.tables.options import option
from gridse.tables.table import cell_text


def split_workbook(
    name: str, data: bytes, sheet: str | int | None, known: Set[str]
) -> tuple[str, list[str], list[pd.Series], int]:
    """The sheet's title, its headings, the columns under them, and their first row's number."""
    import openpyxl

    if "xl/workbook.xml" not in open_archive(name, data).namelist():
        raise InputError(f"{name} is not an Excel workbook. Unpack it, or save it as .xlsx or CSV.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            headers = {title: _header(name, page, known) for title, page in pages.items()}
            title = _choose(name, headers, sheet)
            rows = list(islice(_rows(name, pages[title]), headers[title].row, None)) or [()]
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{name} is damaged ({error!r}). Save it again.") from error
    columns = list(zip_longest(*rows))
    cells = [pd.Series(column[1:], dtype=object) for column in columns]
    return title, [cell_text(column[0]) for column in columns], cells, headers[title].row + 2


def check_workbook(name: object, data: bytes) -> None:
    """Refuse a workbook that is beyond the limits, before another library reads all of it."""
    import openpyxl

    for page in openpyxl.load_workbook(io.BytesIO(data), read_only=True).worksheets:
        for _ in _rows(name, page):
            pass


def _rows(name: object, page: Any) -> Iterator[tuple[Any, ...]]:
    """The rows of a sheet that was opened read-only, whatever size it claims to have."""
    page.reset_dimensions()
    width = 0
    for count, row in enumerate(page.iter_rows(values_only=True), 1):
        width = max(width, len(row), 1)
        check_size(name, count * width, "workbook cells", "Save it as CSV or Parquet.")
        yield tuple(row)


def _header(name: str, page: Any, known: Set[str]) -> Header:
    rows = islice(_rows(name, page), HEAD)
    return find_header([[cell_text(cell) for cell in row] for row in rows], known)


def _choose(name: str, headers: dict[str, Header], sheet: str | int | None) -> str:
    titles = list(headers)
    if sheet is None:
        best = max((header.matches, header.width > 0) for header in headers.values())
        titles = [t for t, header in headers.items() if (header.matches, header.width > 0) == best]
        if len(titles) > 1 and best[1]:
            raise InputError(
                f"{name} has several sheets that may be meant: {listing(map(repr, titles))}. "
                f"Choose one, as in {option('sheet', titles[0])}."
            )
        return titles[0]
    spellings = {str(position): title for position, title in enumerate(titles)}
    spellings |= {title.strip().casefold(): title for title in titles}
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        return titles[sheet]
    if (wanted := str(sheet).strip().casefold()) not in spellings:
        raise unknown_name(f"sheet of {name}", sheet, titles)
    return spellings[wanted]
