"""A result's summary in the terminal."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from gridse.study.result import Result

_SHOWN = ("delta_degree", "speed_pu", "vm_pu", "va_degree", "p_mw", "q_mvar", "loading_percent")


def print_summary(result: Result) -> None:
    """The main quantities of summary.csv, and a word on any step that did not go well."""
    summary, console = result.summary(), Console(markup=False, highlight=False)
    table = Table("quantity", "estimator", box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in ("rmse", "max", "coverage", "failed", "ms/step"):
        table.add_column(heading, justify="right")
    for quantity in _SHOWN:
        rows = summary[summary.quantity == quantity]
        for position, row in enumerate(rows.itertuples()):
            table.add_row(
                "" if position else quantity,
                Text(row.estimator),
                f"{row.rmse:.3g}",
                f"{row.max:.3g}",
                f"{row.coverage:.1%}".replace("nan%", "-"),
                str(row.failed_steps),
                f"{row.ms_per_step:.3g}",
                style="bold" if row.rmse == rows.rmse.min() else None,
            )
    console.print(table)
    odd = result.steps[result.steps.status != "ok"]
    for (estimator, status), rows in odd.groupby(["estimator", "status"], sort=False):
        console.print(f"{estimator}: {len(rows)} steps marked {status!r}. {rows.reason.iloc[0]}")
