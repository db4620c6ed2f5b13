"""CGMES 2.4.15 and 3.0 models, through pandapower's converter."""

import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from gridse.errors import InputError
from gridse.tables.limits import check_size, open_archive

_NEEDED = {"EQ": rb"Equipment(Core|-EU)?/", "SSH": rb"SteadyStateHypothesis"}
_DEEPEST = 3


def read_cgmes(path: Path, files: Iterable[tuple[str, bytes]]) -> Any:
    """The net in some XML files and archives of them, each given as name and content.

    Archives are unpacked here, under the limits and under names of our own.
    """
    from pandapower.converter.cim.cim2pp.from_cim import from_cim

    with tempfile.TemporaryDirectory() as folder:
        paths: list[Path] = []
        heads, size = b"", 0
        for name, data in _unpacked(path, files, 0):
            size += len(data)
            check_size(f"{path}, unpacked,", size, "bytes")
            check_size(path, len(paths), "packed files")
            if b"<!DOCTYPE" in (head := data[:100_000].replace(b"\0", b"")):
                raise InputError(f"{path}: {name!r} has a DOCTYPE, which CGMES has not. Remove it.")
            if b"rdf-syntax-ns" in head:
                heads += b" ".join(re.findall(rb"Model\.profile>[^<]*|/CIM100#", head))
                paths.append(Path(folder, f"{len(paths)}.xml"))
                paths[-1].write_bytes(data)
        if absent := [profile for profile, mark in _NEEDED.items() if not re.search(mark, heads)]:
            raise InputError(
                f"{path} has no CGMES profile {' or '.join(absent)}. Give the folder or zip "
                "archive that holds all the model's files: EQ, SSH, TP and any boundary set."
            )
        version = "3.0" if b"/CIM100#" in heads else "2.4.15"
        net = from_cim([str(p) for p in paths], cgmes_version=version, ignore_errors=False)
    for extra in ("CGMES", "report_container"):  # The converter's notes, which JSON cannot hold.
        net.pop(extra, None)
    return net


def _unpacked(
    path: Path, files: Iterable[tuple[str, bytes]], depth: int
) -> Iterator[tuple[str, bytes]]:
    for name, data in files:
        if not data.startswith(b"PK\x03\x04"):
            yield name, data
            continue
        if depth == _DEEPEST:
            raise InputError(f"{path} nests archives more than {_DEEPEST} deep. Unpack it.")
        archive = open_archive(path, data)
        yield from _unpacked(path, ((n, archive.read(n)) for n in archive.namelist()), depth + 1)
