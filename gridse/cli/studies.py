"""`gridse run`, `simulate` and `report`."""

import itertools
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from gridse.study.settings import Study

Source = Annotated[
    str, typer.Argument(metavar="GRID_OR_STUDY", help="A grid's name or file, or a study's .toml.")
]
Estimators = Annotated[str | None, typer.Option(help="Names, with commas. [default: wls,iekf,ukf]")]
Meters = Annotated[str | None, typer.Option(help="A plan's name or file. [default: scada]")]
Noise = Annotated[str | None, typer.Option(help="gaussian, uniform, heavy-tailed or none.")]
Profile = Annotated[str | None, typer.Option(help="A file of load profiles.")]
Start = Annotated[str | None, typer.Option(help="The first step: its number, or a time.")]
Steps = Annotated[int | None, typer.Option(help="How many steps. [default: a week]")]
Runs = Annotated[int | None, typer.Option(help="Monte Carlo runs. [default: 1]")]
Seed = Annotated[int | None, typer.Option(help="The seed of all chance. [default: 0]")]
Out = Annotated[Path | None, typer.Option(help="The folder to write. [default: results/NAME]")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a result in that folder.")]
Others = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Any other setting, as noise.dropout=0.05."),
]


def run(
    source: Source,
    estimators: Estimators = None,
    meters: Meters = None,
    noise: Noise = None,
    profile: Profile = None,
    start: Start = None,
    steps: Steps = None,
    runs: Runs = None,
    seed: Seed = None,
    others: Others = None,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a grid, run estimators on its readings, and write a report."""
    from gridse.cli.summary import print_summary

    flags = {"meters": meters, "noise": noise, "profile": profile, "start": start, "steps": steps}
    study = _study(source, others, estimators=estimators, runs=runs, seed=seed, **flags)
    result = study.run(out or fresh_folder(source), overwrite=overwrite, progress=True)
    print_summary(result)
    print(f"Report: {result.report()}")


def simulate(
    source: Source,
    meters: Meters = None,
    noise: Noise = None,
    profile: Profile = None,
    start: Start = None,
    steps: Steps = None,
    runs: Runs = None,
    seed: Seed = None,
    others: Others = None,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a study's measurements and truth, without estimating."""
    from gridse.study.simulation import write_simulation

    flags = {"meters": meters, "noise": noise, "profile": profile, "start": start, "steps": steps}
    study = _study(source, others, runs=runs, seed=seed, **flags)
    for path in write_simulation(study, out or fresh_folder(source), overwrite):
        print(f"Wrote {path}")


def report(folder: Annotated[Path, typer.Argument(help="A result folder.")]) -> None:
    """Draw a stored result's report again."""
    from gridse.study.result import load_result

    print(f"Report: {load_result(folder).report()}")


def fresh_folder(source: str) -> Path:
    """results/NAME, with a number if that is taken."""
    name = re.sub(r"\.[A-Za-z]+$", "", Path(source).name)
    suffixes = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    return next(path for s in suffixes if not (path := Path("results", name + s)).exists())


def _study(source: str, others: list[str] | None, **flags: Any) -> "Study":
    from gridse.study.settings import Study
    from gridse.study.study_file import parse_assignment

    study = Study.load(source) if source.lower().endswith(".toml") else Study(grid=source)
    flags["noise.kind"] = flags.pop("noise")
    changes = {name: value for name, value in flags.items() if value is not None}
    return study.but(**changes | dict(map(parse_assignment, others or ())))
