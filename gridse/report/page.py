"""The report of a study."""

from pathlib import Path

from gridse.report.document import Section, Table, write_page
from gridse.study.result import Result


def write_report(result: Result, path: Path) -> Path:
    """Write the page."""
    table = Table(result.summary(), "Errors against the truth.")
    return write_page(path, str(result.settings["grid"]), "", [Section("Ranking", [table])])
