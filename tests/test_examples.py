"""Every example of the README and the docs, every study file and every notebook runs."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient
from typer.testing import CliRunner

import gridse
from gridse.cli.app import app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
STEPS = 8


def named(paths):
    return pytest.mark.parametrize("path", sorted(paths), ids=lambda path: path.name)


@pytest.fixture(autouse=True)
def project_folder(tmp_path, monkeypatch):
    for folder in ("grids", "profiles", "studies"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def command(line):
    words = shlex.split(line, comments=True)[2:]
    if words[0] in ("run", "simulate") and "--help" not in words:
        words += ["--steps", str(STEPS), "--runs", "1"]
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert result.exit_code == 0, f"{line}\n{result.output}"


@named(PAGES)
def test_page(path):
    namespace, text = {"__name__": "__main__"}, path.read_text(encoding="utf-8")
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(compile(code, path.name, "exec"), namespace)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("$ gridse "):
                command(line)
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", text):
        assert (path.parent / target).exists(), f"{path.name} links to {target}"


@named(ROOT.glob("studies/*.toml"))
def test_study_file(path):
    result = gridse.Study.load(Path("studies", path.name)).but(steps=STEPS, runs=1).run()
    summary = result.summary()
    assert summary.rmse.notna().any() and not summary.failed_steps.any()


@named(ROOT.glob("notebooks/*.ipynb"))
def test_notebook(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert cells and not any(cell.outputs for cell in cells)
    Path("notebooks").mkdir()
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": "notebooks"}}).execute()
