"""Study files: TOML with a study's settings, and in a result folder what it takes to rerun it."""

import os
import shutil
import tomllib
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd
import tomli_w
from pydantic import BaseModel

from gridse.errors import InputError
from gridse.estimators.registry import describe, plain, resolve
from gridse.measurements.plans import PLANS
from gridse.network.grid import Grid
from gridse.tables.text import decode

FORMAT = 1
"""The version of study files and result folders. Every later release opens the earlier ones."""

_PACKAGES = ("gridse", "pandapower", "simbench", "numpy", "scipy", "pandas", "numba", "filterpy")
_FILES = ("grid", "meters", "profile", "machines")
"""The settings, at any depth, that may name a file."""


def read_toml(path: Path) -> dict[str, Any]:
    """A study file as it stands, if this release knows its format."""
    try:
        table = tomllib.loads(decode(path, path.read_bytes()))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Put text in quotes, and paths in single ones."
        ) from None
    about = table.get("gridse", {})
    if not isinstance(about, dict) or about.get("format", FORMAT) not in range(1, FORMAT + 1):
        raise InputError(f"{path} is in a newer format than this gridse reads. Upgrade gridse.")
    return table


def read_study_file(path: Path) -> dict[str, Any]:
    """A file's settings, with the files that it names found from its own folder."""
    table = read_toml(path)
    table.pop("gridse", None)
    return _located(table, path.parent)


def parse_assignment(text: str) -> tuple[str, Any]:
    """The name and value in NAME=VALUE; a value that is not TOML is text."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise InputError(f"{text!r} sets nothing: write NAME=VALUE, as in noise.dropout=0.05.")
    try:
        return name, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return name, value


def write_study_file(study: BaseModel, grid: Grid, folder: Path) -> None:
    """Write every setting to study.toml, and beside it a copy of the inputs that have no name."""
    settings = {**dict(study), "estimators": [_estimator(e) for e in dict(study)["estimators"]]}
    source = settings["grid"]
    if not isinstance(source, str) or source != grid.name or Path(source).exists():
        settings["grid"] = grid
    table = {**_stored(settings, folder), "gridse": about()}
    (folder / "study.toml").write_text(tomli_w.dumps(table), encoding="utf-8")


def about() -> dict[str, Any]:
    """The format and the packages that a result is made with."""
    return {"format": FORMAT, "versions": {name: version(name) for name in _PACKAGES}}


def _estimator(source: Any) -> Any:
    if isinstance(source, str):
        return source
    label = {"label": source["label"]} if isinstance(source, Mapping) and "label" in source else {}
    return {**describe(resolve(source)), **label}


def _located(value: Any, folder: Path, name: str = "") -> Any:
    if isinstance(value, dict):
        return {key: _located(item, folder, key) for key, item in value.items()}
    if isinstance(value, list):
        return [_located(item, folder, name) for item in value]
    if name in _FILES and isinstance(value, str) and value not in PLANS:
        is_path = Path(value).suffix or "/" in value
        return str(folder / value) if is_path and (folder / value).exists() else value
    return value


def _stored(value: Any, folder: Path, name: str = "") -> Any:
    """A value as TOML holds it; a table, net or file goes to the folder `inputs`."""
    if name in _FILES and (copy := _keep(value, folder / "inputs", name)):
        return copy.relative_to(folder).as_posix()
    if isinstance(value, BaseModel | Mapping):
        items = dict(value).items()
        return {str(key): _stored(item, folder, key) for key, item in items if item is not None}
    if isinstance(value, list | tuple):
        return [_stored(item, folder) for item in value]
    value = plain(value)
    return value if isinstance(value, bool | int | float | list | dict) else str(value)


def _keep(value: Any, inputs: Path, name: str) -> Path | None:
    is_file = isinstance(value, str | os.PathLike) and value not in PLANS and Path(value).is_file()
    if not is_file and not isinstance(value, Grid | pd.DataFrame):
        return None
    inputs.mkdir(exist_ok=True)
    if isinstance(value, Grid):
        pp.to_json(value.net, str(path := inputs / f"{name}.json"))
    elif isinstance(value, pd.DataFrame):
        value.to_csv(path := inputs / f"{name}.csv", index=value.index.dtype.kind in "Mf")
    else:
        shutil.copyfile(value, path := inputs / f"{name}{''.join(Path(value).suffixes[-1:])}")
    return path
