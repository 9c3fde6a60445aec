"""A study gives what its grids give alone, and loses nothing."""

import csv
import shutil
import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaxsa
from jaxsa import diagnostics, plots, schedules
from jaxsa._cli.main import main
from jaxsa._runner import devices
from jaxsa._runner.run import Run
from tests.support import ROOT, arrays, assert_identical, python, springs

COOLINGS = {"007": schedules.geometric(2, 0.1), "=1+$x$": schedules.linear(2, 0), "<b>": 0.5}


def make_grid(stiffness=1.0, cooling=0.5, steps=400, n=2, chains=8):
    problem = springs(n, stiffness, bounds=(-3, 3), minimum=0)
    return jaxsa.Grid(problem, sigma2=[0.1, 1], schedule=cooling, chains=chains, steps=steps)


STUDY = jaxsa.Study(make_grid, stiffness=[1.0, 0.1 + 0.2], cooling=COOLINGS)


@pytest.fixture(scope="module")
def results():
    return jaxsa.sweep(STUDY)


@pytest.fixture
def advanced(monkeypatch):
    """The grids that take steps."""
    grids, advance = [], Run.advance

    def watched(run, *given):
        grids.append(run.grid)
        advance(run, *given)

    monkeypatch.setattr(Run, "advance", watched)
    return lambda: len(set(map(id, grids)))


def assert_same_study(a, b):
    assert [labels for labels, _ in a.items()] == [labels for labels, _ in b.items()]
    for labels, result in a.items():
        assert_identical(result, b.sel(**labels))


def test_each_grid_gives_what_it_gives_alone(results):
    assert results.status == "finished" and results.shape == (2, 3) and results.seconds > 0
    for labels, result in results.items():
        assert_identical(result, jaxsa.sweep(STUDY.grid(**labels)))
    one = results.sel(stiffness=0.3).sel(cooling="007")
    assert_identical(one, jaxsa.sweep(make_grid(0.1 + 0.2, COOLINGS["007"])))
    assert not np.array_equal(one.x, results.sel(stiffness=1, cooling="007").x)


@pytest.mark.slow
def test_grids_that_differ_in_numbers_or_schedules_share_their_programs():
    before = devices._programs.cache_info().misses
    study = jaxsa.Study(lambda **own: make_grid(chains=5, **own), cooling=COOLINGS, steps=[10, 20])
    jaxsa.sweep(study)
    assert devices._programs.cache_info().misses - before == 2  # One draws the starts.


@pytest.mark.slow
def test_labels_stay_text_in_every_export(results, tmp_path):
    results.save(file := tmp_path / "study.nc")
    loaded = jaxsa.load(file)
    assert_same_study(loaded, results)
    assert loaded.axes == results.axes and loaded.seconds == results.seconds
    frame, data = loaded.to_dataframe(), loaded.to_xarray()
    assert list(frame)[:5] == ["stiffness", "cooling", "d", "sigma2", "chain"] and len(frame) == 96
    own = results.sel(stiffness=1, cooling="007")
    np.testing.assert_array_equal(frame.query("cooling == '007'").energy[:16], own.energy.ravel())
    np.testing.assert_array_equal(data.best_x.sel(stiffness=1, cooling="007"), own.best_x)
    with xarray.open_dataset(file, engine="h5netcdf") as stored:
        assert stored.cooling.values.tolist() == list(COOLINGS)
        np.testing.assert_array_equal(stored.energy, data.energy)
    results.to_csv(table := tmp_path / "study.csv")
    rows = list(csv.reader(table.read_text().splitlines(), quoting=csv.QUOTE_NONNUMERIC))
    assert [row[1] for row in rows[1:7:2]] == ["007", "'=1+$x$", "<b>"]
    assert "&lt;b&gt;" in results._repr_html_() and " 007 " in str(results)
    axes = results.plot("cooling", "acceptance", sigma2=1)
    assert [one.get_text() for one in axes.get_xticklabels()] == ["007", r"=1+\$x\$", "<b>"]
    assert axes.lines[0].get_ydata()[0] == pytest.approx(own.acceptance[0, 1].mean())


@pytest.mark.slow
def test_estimates_and_figures_lead_with_the_axes_of_the_study(results):
    quenched = jaxsa.quench(results)
    assert (diagnostics.success(quenched, 1e-9).value == np.ones((2, 3, 1, 2))).all()
    found, own = (
        diagnostics.time_to_solution(results, 1e-3),
        results.sel(stiffness=1, cooling="<b>"),
    )
    np.testing.assert_array_equal(found.low[0, 2], diagnostics.time_to_solution(own, 1e-3).low)
    axes = plots.time_to_solution(results, 1e-3, "stiffness", cooling="007")
    assert [one.get_text() for one in axes.get_legend().get_texts()] == ["σ² = 0.1", "σ² = 1"]


@pytest.mark.slow
def test_grids_of_unlike_shapes_fill_one_dataset():
    def unlike(n):
        return make_grid(n=n, chains=n).replace(sigma2=[1, 1, n], trace_every=100 * n)

    results = jaxsa.sweep(jaxsa.Study(unlike, n=[2, 3]))
    data = results.to_xarray()
    assert data.sigma2.values.tolist() == [1, 1, 2, 3] and "x" not in data
    np.testing.assert_array_equal(data.energy[0, 0, :3, :2], results.sel(n=2).energy[0])
    assert data.energy.count() == 15 == len(results.to_dataframe())
    assert data.trace_energy.sel(n=3, step=300).count() == 9
    with pytest.raises(ValueError, match="differ in shape"):
        diagnostics.success(
            jaxsa.sweep(jaxsa.Study(lambda k: make_grid().replace(sigma2=[1] * k), k=[1, 2])), 1
        )


@pytest.mark.slow
def test_a_new_value_runs_only_what_is_new_and_an_old_one_is_kept(results, tmp_path, advanced):
    file = tmp_path / "study.nc"
    jaxsa.sweep(jaxsa.Study(make_grid, cooling=COOLINGS, stiffness=1.0), checkpoint=file)
    assert advanced() == 3
    assert_same_study(jaxsa.sweep(STUDY, checkpoint=file), results)
    assert advanced() == 6
    fewer = jaxsa.sweep(
        jaxsa.Study(make_grid, stiffness=[5.0], cooling={"<b>": 0.5}), checkpoint=file
    )
    assert fewer.shape == (1, 1) and len(list(jaxsa.load(file).items())) == 7 == advanced()
    before = file.read_bytes()
    for other, words in [
        (jaxsa.Study(make_grid, stiffness=[1.0], cooling={"<b>": 0.6}), "schedule"),
        (jaxsa.Study(make_grid, stiffness=[1.0]), "axes cannot"),
        (make_grid(), "holds a study"),
    ]:
        with pytest.raises(ValueError, match=words):
            jaxsa.sweep(other, checkpoint=file)
    assert file.read_bytes() == before


def test_a_study_that_was_stopped_goes_on_to_the_same_result(results, monkeypatch):
    calls = iter(range(100))
    part = jaxsa.sweep(STUDY, chunk=150, callback=lambda _: next(calls) == 4)
    assert part.status == "callback" and [one.steps for _, one in part.items()] == [400, 300]
    assert "4 of the grids have no result" in str(part) and part.to_xarray().energy.count() == 32
    assert_same_study(jaxsa.sweep(STUDY, resume=part), results)

    def interrupt(_):
        if next(calls) == 9:
            raise KeyboardInterrupt

    with pytest.raises(jaxsa.Interrupted) as caught:
        jaxsa.sweep(STUDY, chunk=150, callback=interrupt)
    assert_same_study(jaxsa.sweep(STUDY, resume=caught.value.result), results)
    (stop := threading.Event()).set()
    assert jaxsa.sweep(STUDY, stop=stop).status == "interrupted"
    assert "6 of the grids" in str(jaxsa.sweep(STUDY, time_limit=0))


@pytest.mark.slow
def test_a_grid_that_fails_loses_none_of_the_others(tmp_path):
    def failing(bad):
        return make_grid(cooling=lambda step: jnp.where(step == bad, -1.0, 1.0), steps=10_000)

    with pytest.raises(ValueError, match="negative or non-finite") as caught:
        jaxsa.sweep(jaxsa.Study(failing, bad=[-1, 3, -2]), checkpoint=tmp_path / "study.nc")
    assert "bad=3" in caught.value.__notes__[0]
    for kept in caught.value.result, jaxsa.load(tmp_path / "study.nc"):
        assert kept.status == "failed"
        assert [kept.sel(bad=one).status for one in (-1, -2)] == ["finished"] * 2


@pytest.mark.slow
def test_a_killed_study_resumes_bit_for_bit(tmp_path):
    code = """
        import sys, time
        import jaxsa
        from tests.studies.test_study import STUDY

        wait = lambda result: time.sleep(0.2)
        jaxsa.sweep(STUDY, checkpoint=sys.argv[1], checkpoint_seconds=0, chunk=150, callback=wait)
    """
    process = python(code, file := tmp_path / "study.nc")
    while process.poll() is None and not (
        file.exists() and len(list(jaxsa.load(file).items())) > 1
    ):
        time.sleep(0.05)
    process.kill()
    process.communicate()
    assert process.returncode == -signal.SIGKILL and jaxsa.load(file).status == "running"
    assert_same_study(jaxsa.sweep(STUDY, checkpoint=file), jaxsa.sweep(STUDY))


SWEEP_FILE = """
[problem]
name = "rastrigin"
n = 2

[grid]
chains = 8
steps = 200
observe = {spread = "own.py:spread"}

[study]
grid.seed = [1, 2]
schedule = [{name = "geometric", start = 2, end = 0.1}, {name = "constant", temperature = 0.5}]
"""


@pytest.mark.slow
def test_a_sweep_file_lists_the_values(tmp_path, capsys):
    (tmp_path / "own.py").write_text("def spread(x):\n    return x.std()\n")
    (file := tmp_path / "run.toml").write_text(SWEEP_FILE)
    output = str(tmp_path / "run.nc")
    assert main(["sweep", str(file), "--dry-run"]) == 0 == main(["sweep", str(file), "--quiet"])
    assert "4 of the grids still to run" in capsys.readouterr().out
    grid = jaxsa.Grid(
        jaxsa.problems.rastrigin(2),
        schedule=0.5,
        chains=8,
        steps=200,
        seed=2,
        observe={"spread": jnp.std},
    )
    assert_identical(jaxsa.load(output).sel(seed=2, schedule="constant"), jaxsa.sweep(grid))
    assert main(["show", output, "--select", "seed=2", "--csv", str(tmp_path / "a.csv")]) == 0
    assert "A study of 2 grids" in capsys.readouterr().out
    assert main(["plot", output, "--along", "schedule", "--quantity", "spread"]) == 0
    assert main(["show", output, "--settings"]) == 1
    assert "--select seed=1 schedule=geometric" in capsys.readouterr().err
    file.write_text(SWEEP_FILE.replace("grid.seed", "grid.sead"))
    assert main(["sweep", str(file)]) == 1
    assert "did you mean 'seed'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("axes", "error", "words"),
    [
        ({}, ValueError, "needs an axis"),
        ({"n": []}, ValueError, "n is empty"),
        ({"cooling": [schedules.constant(1)]}, TypeError, "give the values names"),
        ({"cooling": [float("nan")]}, TypeError, "cannot store"),
        ({"cooling": ["a\0"]}, TypeError, "cannot store"),
        ({"cooling": [1, "a"]}, ValueError, "all numbers or all text"),
        ({"cooling": [1, 1.0]}, ValueError, "must all differ"),
        ({"cooling": {1, 2}}, TypeError, "not a set"),
        ({"d": [1, 2]}, ValueError, "axis of every grid"),
        ({"energy": [1]}, ValueError, "cannot be named"),
        ({"size": [1]}, TypeError, "size"),
        ({"n": [2, 0]}, ValueError, "grid for n=0"),
        ({"chains": [2**30]}, ValueError, "this study of 1 grids"),
        (dict.fromkeys(("n", "steps", "chains"), range(1, 2000)), ValueError, "this study"),
    ],
)
def test_bad_input_is_refused_before_the_run(axes, error, words, advanced):
    with pytest.raises(error, match=words):
        jaxsa.sweep(jaxsa.Study(make_grid, **axes))
    assert not advanced()


def stored_study():
    """The study whose checkpoint is tests/fixtures/study-checkpoint-format-2.nc."""

    def make(cooling):
        problem = springs(2, jaxsa.each([1.0, 4.0]), x0=[1.0, 1.0], minimum=jaxsa.each([0, 0]))
        watched = {"observe": {"both": lambda x: x}, "observe_every": 10, "target": 0.01}
        traced = {"trace_every": 50, "trace": ["energy", "both"]}
        return jaxsa.Grid(problem, schedule=cooling, chains=2, steps=100, **watched, **traced)

    return jaxsa.Study(make, cooling={"warm": 0.5, "cold": 0.01})


@pytest.mark.slow
def test_a_stored_study_opens_and_continues(tmp_path):
    file = shutil.copy(ROOT / "tests" / "fixtures" / "study-checkpoint-format-2.nc", tmp_path)
    assert [one.steps for _, one in jaxsa.load(file).items()] == [100, 60]
    continued, fresh = jaxsa.sweep(stored_study(), checkpoint=file), jaxsa.sweep(stored_study())
    for labels, result in fresh.items():  # Other machines round otherwise.
        pair = arrays(result), arrays(continued.sel(**labels))
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), *pair)
