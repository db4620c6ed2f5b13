"""Progress bars."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn


@contextmanager
def progress_bars(totals: Mapping[str, int], shown: bool) -> Iterator[Callable[[str, int], None]]:
    """A bar for each name, on standard error, and a function that moves one on by some steps."""
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
    )
    bars = Progress(*columns, console=Console(stderr=True), disable=not shown, refresh_per_second=4)
    tasks = {name: bars.add_task(name, total=total) for name, total in totals.items()}
    if shown:
        bars.start()
    try:
        yield lambda name, steps: bars.advance(tasks[name], steps)
    finally:
        if shown:
            bars.stop()
