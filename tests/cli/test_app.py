import subprocess
import sys
from importlib.metadata import EntryPoint, EntryPoints, version

from typer.testing import CliRunner

import gridse
from gridse.cli.app import app
from gridse.estimators import registry

HELP = """
import sys
from gridse.cli.app import app
app(["--help"], standalone_mode=False)
print("loaded:", *sorted({"numpy", "pandas", "numba", "pydantic"} & set(sys.modules)))
"""


def test_help_loads_nothing_heavy():
    output = subprocess.check_output([sys.executable, "-c", HELP], text=True)
    assert "estimate" in output and output.splitlines()[-1] == "loaded:"


def test_list_names_grids_plans_and_estimators():
    output = CliRunner().invoke(app, ["list"]).output
    assert {*registry.names(), "hybrid", "case118", "1-MV-comm--0-sw"} <= set(output.split())


def test_a_mistyped_name_gets_a_suggestion():
    result = CliRunner().invoke(app, ["list", "plns"])
    assert result.exit_code == 1 and "Did you mean 'plans'" in result.output


def test_other_packages_add_estimators_by_entry_point(monkeypatch):
    theirs = EntryPoints([EntryPoint("theirs", "gridse:UKF", "gridse.estimators")])
    monkeypatch.setattr(registry, "entry_points", theirs.select)
    assert registry.names()[-1] == "theirs"
    assert registry.resolve({"name": "theirs", "beta": 3.0}) == gridse.UKF(beta=3.0)


def test_the_version_is_shown():
    result = CliRunner().invoke(app, ["--version"])
    assert (result.exit_code, result.output) == (0, f"gridse {version('gridse')}\n")
