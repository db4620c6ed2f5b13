"""A result stored in format 1. Every release must open it, so never write it anew."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import gridse


@pytest.fixture
def stored(tmp_path):
    """A sweep of one case, which is a study's folder of its own."""
    return shutil.copytree(Path(__file__).with_name("format-1"), tmp_path / "stored")


def test_format_1_opens_and_is_scored_and_drawn(stored):
    sweep = gridse.load_result(stored)
    assert sweep.cases.seed.tolist() == ["1"] and len(sweep.summary()) == 14
    assert "iekf" in sweep._repr_html_()

    written = pd.read_csv(stored / "cases/001/summary.csv")
    pd.testing.assert_frame_equal(sweep[0].summary(), written)
    (stored / "cases/001/summary.csv").unlink()  # So that it is worked out from the parts.
    result = gridse.load_result(stored / "cases/001")
    pd.testing.assert_frame_equal(result.summary(), written)
    last = result.table("vm_pu", "iekf", element=2).iloc[-1]
    expected = [0.9801336470947098, 0.9786237739035007, 0.0030942313360441476]
    assert last[["truth", "value", "std"]].tolist() == expected
    assert result.steps.status.tolist() == ["ok"] * 6
    assert "State estimation on case4gs" in result.report().read_text(encoding="utf-8")


def test_the_study_of_format_1_runs_again(stored):
    assert gridse.Study.load(stored / "study.toml").sweep == {"seed": (1,)}
    again = gridse.Study.load(stored / "cases/001/study.toml").run()
    assert again.estimators == ["wls", "iekf"] and again.steps.status.tolist() == ["ok"] * 6
