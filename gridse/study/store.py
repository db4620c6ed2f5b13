"""The result folder: Parquet tables, written and read piece by piece.

    study.toml, inputs/                       what reruns it
    elements.parquet, meters.parquet          the grid and the plan
    estimators.parquet                        each estimator's label, and its folder
    truth/quantities.parquet                  what the lists in the parts hold
    truth/part-FIRST.parquet                  a row per step
    estimates/FOLDER/quantities.parquet
    estimates/FOLDER/run-RUN/part-FIRST.parquet

In a part, a quantity's values are one column of lists, in the order of quantities.parquet.
"""

import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gridse.errors import InputError
from gridse.linalg.arrays import Array

_OWN = ("study.toml", "inputs", "truth", "estimates", "summary.csv", "report.html")
_TABLES = ("elements", "meters", "estimators")


class Store:
    """The files of one result."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def claim(self, overwrite: bool) -> None:
        """Make the folder ready for a new result. Only gridse's own files are ever removed."""
        own = [self.folder / name for name in (*_OWN, *(f"{t}.parquet" for t in _TABLES))]
        if (taken := [path for path in own if path.exists()]) and not overwrite:
            raise InputError(
                f"{self.folder} already holds a result ({taken[0].name}). "
                "Choose another folder, or replace it with overwrite=True (--overwrite)."
            )
        try:
            for path in taken:
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.folder}: {error.strerror}. Choose another folder."
            ) from None

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        """Keep a small table."""
        self._write(f"{name}.parquet", pa.Table.from_pandas(table, preserve_index=False))

    def read_table(self, name: str) -> pd.DataFrame:
        """A small table."""
        return self._read(self.folder / f"{name}.parquet").to_pandas()

    def write_part(self, place: str, first: int, columns: Mapping[str, Any]) -> None:
        """Keep the steps from `first` on; each column is an array (T,) or (T, q)."""
        arrays = {name: _to_arrow(c) for name, c in columns.items() if c is not None}
        self._write(f"{place}/part-{first:09d}.parquet", pa.table(arrays))

    def parts(self, place: str) -> list[int]:
        """The first step of each part that is there."""
        return sorted(int(path.stem[5:]) for path in (self.folder / place).glob("part-*.parquet"))

    def read_part(self, place: str, first: int, lists: bool = True) -> dict[str, Any]:
        """A part's columns, with or without those that hold a list for each step."""
        path = self.folder / place / f"part-{first:09d}.parquet"
        table = self._read(path, lists)
        return {name: _from_arrow(table[name]) for name in table.column_names}

    def _write(self, name: str, table: pa.Table) -> None:
        """A file appears whole or not at all."""
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".draft")
        plain = [f.name for f in table.schema if not pa.types.is_fixed_size_list(f.type)]
        pq.write_table(
            table, draft, compression="none", use_dictionary=plain, write_statistics=False
        )
        draft.replace(path)

    def _read(self, path: Path, lists: bool = True) -> pa.Table:
        try:
            with pq.ParquetFile(path) as file:
                fields = file.schema_arrow
                names = [f.name for f in fields if lists or not pa.types.is_fixed_size_list(f.type)]
                return file.read(names, use_threads=False)
        except (OSError, pa.ArrowException) as error:
            raise InputError(
                f"{path} is missing or damaged ({error}). Run the study again."
            ) from None


def estimator_folder(position: int, label: str) -> str:
    """Where an estimator's files go, whatever characters its label has."""
    return f"estimates/{position}-{re.sub(r'[^A-Za-z0-9_-]+', '_', label)[:40]}"


def run_folder(estimator: str, run: int) -> str:
    """Where one run's parts go, within an estimator's folder."""
    return f"{estimator}/run-{run:04d}"


def _to_arrow(column: Any) -> pa.Array:
    if np.ndim(column) == 2:
        return pa.FixedSizeListArray.from_arrays(pa.array(column.ravel()), column.shape[1])
    return pa.array(column)


def _from_arrow(column: pa.ChunkedArray) -> Array | pd.Index:
    if pa.types.is_fixed_size_list(column.type):
        values = column.combine_chunks().flatten().to_numpy(zero_copy_only=False)
        return values.reshape(len(column), -1)
    return pd.Index(column.to_pandas()) if pa.types.is_timestamp(column.type) else column.to_numpy()
