"""The notebooks run, and are stored with their figures."""

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_they_are_stored_with_figures_and_without_warnings():
    assert len(NOTEBOOKS) >= 5
    for notebook in (nbformat.read(path, 4) for path in NOTEBOOKS):
        assert figures(notebook)
        assert not [output for output in outputs(notebook) if output.get("name") == "stderr"]


@pytest.mark.slow
@pytest.mark.sampled
@every_notebook
def test_it_runs_and_draws_as_many_figures(path, tmp_path):
    notebook = nbformat.read(path, 4)
    stored = figures(notebook)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert figures(notebook) == stored
    assert not [output for output in outputs(notebook) if "SweepWarning" in output.get("text", "")]
