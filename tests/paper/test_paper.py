"""`jaxsa paper`: its protocols, its arithmetic, and a small run from end to end."""

import csv
import threading

import numpy as np
import pytest

import jaxsa
from jaxsa._cli.main import main
from jaxsa._paper import comparison, published
from jaxsa._paper.protocols import settings_for


def test_there_are_129_cells_and_half_are_held_out():
    cells = [
        cell
        for table in published.TABLES
        for n in published.sizes(table)
        for cell in published.cells(table, n)
    ]
    assert (len(cells), sum(cell.held_out for cell in cells)) == (129, 64)


def test_the_stated_protocol_is_the_papers_words():
    grid = settings_for("stated", "lennard-jones", 6).grid("lennard-jones", 6, [1], [200, 10], 2, 0)
    assert grid.steps == 20_000 and grid.sigma2.tolist() == [1 / 200, 1 / 10]
    assert grid.problem.bounds is None
    temperatures = grid.schedule(np.array([0, 99, 100, 19_999]))
    np.testing.assert_allclose(temperatures, 2 * 0.9999 ** np.array([0, 0, 1, 199]), rtol=1e-6)


def row(label, d, mean, theirs, held_out):
    return comparison.Row("p", 6, d, label, 1, 1, 2, mean, 0, 0, theirs, 0, mean / theirs, held_out)


def test_agreement_counts_cells_rows_and_pairs():
    rows = [
        *(row(10, d, mean, d, False) for d, mean in [(1, 1.4), (2, 1.5), (4, 9.0)]),
        *(row(20, d, mean, d, True) for d, mean in [(1, 0.6), (2, 4.0), (4, 3.0)]),
    ]
    assert list(comparison.agreement(rows, 1.5).values()) == [
        "3 of 6 (50%)",
        "2 of 3 (67%)",
        "1 of 3 (33%)",
        "1.07",
        "1 of 2 (50%)",
        "5 of 6 (83%)",
        "2 of 2 (100%)",
    ]


@pytest.mark.slow
@pytest.mark.sampled
def test_a_quick_run_stops_continues_and_reports_its_own_results(tmp_path, monkeypatch, capsys):
    command = ["paper", "rosenbrock", "--quick", "--quiet", "--output", str(tmp_path)]
    sweep = jaxsa.sweep

    def stopped_half_way(grid, stop: threading.Event, **options):
        return sweep(grid, stop=stop, chunk=5000, callback=lambda _: stop.set(), **options)

    with monkeypatch.context() as patch:
        patch.setattr(jaxsa, "sweep", stopped_half_way)
        assert main(command) == 130 and not list(tmp_path.glob("*.csv"))
    assert jaxsa.load(tmp_path / "runs" / "rosenbrock-30-stated.nc").steps == 5000
    assert main(command) == 0 and "held out" in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "rosenbrock.csv").read_text().splitlines()))
    assert len(rows) == 24 and len(list(tmp_path.glob("*.png"))) == 8
    for one in rows:
        result = jaxsa.load(tmp_path / "runs" / f"rosenbrock-30-{one['protocol']}.nc").to_xarray()
        errors = result.error.sel(d=int(one["d"]), sigma2=float(one["sigma2"])).values
        assert float(one["mean"]) == pytest.approx(errors.mean(), rel=1e-5)
        assert float(one["standard_error"]) == pytest.approx(errors.std(ddof=1) / 8**0.5, rel=1e-4)
    ratios = np.array([float(one["ratio"]) for one in rows]).reshape(2, 12)
    assert (ratios[0] > 30).all() and 0.5 < np.median(ratios[1]) < 2
    assert "quick run" in (tmp_path / "rosenbrock.md").read_text()
    assert main([*command, "--chains", "4"]) == 1 and "chains was 8" in capsys.readouterr().err


def test_one_chain_is_refused(tmp_path, capsys):
    assert main(["paper", "--chains", "1", "--output", str(tmp_path)]) == 1
    assert "standard error" in capsys.readouterr().err
