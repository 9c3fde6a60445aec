"""A search that is saved, killed and continued, from Python and from the command line."""

import csv
import errno
import shutil
import signal
import time

import ase.io
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa import numpy_energy
from jaxsa._cli.main import main
from jaxsa._files import atomic, search
from tests.minimize.test_calls import BOX, Counted, bumps
from tests.support import ROOT, lennard_jones_energy, python

slow = pytest.mark.slow


def run(path, function=bumps, bounds=BOX, **options):
    return jaxsa.minimize(numpy_energy(function), bounds=bounds, checkpoint=path, **options)


def test_a_search_goes_on_with_its_counts_and_its_minima(tmp_path):
    before, after = Counted(), Counted()
    first = run(path := tmp_path / "search.nc", before, maxfun=1000)
    again = run(path, maxfun=1000)
    assert (again.reason, again.nfev, again.fun) == ("maxfun", first.nfev, first.fun)
    assert [one.fun for one in again.minima] == [one.fun for one in first.minima]
    second = run(path, after, maxfun=2000)
    assert second.nfev == 2000 and 1000 <= len(after.points) <= 1011
    assert second.fun <= first.fun and len(second.minima) >= len(first.minima)
    assert len({*map(bytes, before.points)} & {*map(bytes, after.points)}) < 200


@slow
def test_a_file_of_another_problem_is_refused_and_untouched(tmp_path):
    run(path := tmp_path / "search.nc", maxfun=1000)
    saved = path.read_bytes()
    with pytest.raises(ValueError, match="a point had the energy"):
        run(path, lambda x: bumps(x) + 1e-3)
    with pytest.raises(ValueError, match="its bounds differ"):
        run(path, bounds=[(-5, 5)] * 3)
    with atomic.sole_writer(path), pytest.raises(BlockingIOError, match="another run"):
        run(path)
    assert path.read_bytes() == saved
    path.write_bytes(saved[: len(saved) // 2])
    with pytest.raises(ValueError, match="cut short, damaged"):
        run(path)


def test_a_checkpoint_of_format_1_continues(tmp_path):
    path = shutil.copy(ROOT / "tests" / "fixtures" / "search-format-1.nc", tmp_path)
    result = run(path, maxfun=1500)
    assert result.nfev == 1500 and result.x == pytest.approx(1)


@slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_search_loses_no_minimum(tmp_path, number):
    problem = '[problem]\nname = "lennard_jones"\nn = 17\nspecies = "Kr17"\n[minimize]\nkeep = 40\n'
    (file := tmp_path / "run.toml").write_text(problem + "patience = 1e6")
    process = python("from jaxsa._cli.main import program; program()", "minimize", file)
    path, deadline = tmp_path / "run.minima.nc", time.monotonic() + 200
    while not (path.exists() and len(search.load(path).x) > 5) and time.monotonic() < deadline:
        time.sleep(0.2)
    process.send_signal(number)
    process.communicate(timeout=60)
    assert process.returncode == (128 + number if number == signal.SIGTERM else -number)
    saved = search.load(path).energy[1:]
    file.write_text(problem + "patience = 0.1")
    assert main(["minimize", str(file), "--quiet"]) == 0
    frames = ase.io.read(tmp_path / "run.minima.xyz", ":")
    energies = np.array([one.get_potential_energy() for one in frames])
    np.testing.assert_allclose(lennard_jones_energy([one.positions for one in frames]), energies)
    assert (energies[: len(saved)] <= saved + 1e-9).all() and (np.diff(energies) > 0).all()
    assert frames[0].get_chemical_formula() == "Kr17"


@slow
def test_the_command_takes_workers_and_whole_numbers_and_spares_a_sweep(tmp_path, capsys):
    (tmp_path / "own.py").write_text("def energy(x):\n    return float(((x - 1.3) ** 2).sum())")
    problem = '[problem]\nname = "own.py:energy"\nnumpy = true\nbounds = [[0, 4], [0, 4]]\n'
    options = "[minimize]\nmaxfun = 300\nworkers = 2\nintegrality = [true, false]"
    (file := tmp_path / "run.toml").write_text(problem + options)
    assert main(["minimize", str(file), "--quiet"]) == 0
    best = np.loadtxt(tmp_path / "run.minima.csv", delimiter=",", skiprows=1, ndmin=2)[0]
    assert best == pytest.approx([0.09, 1, 1.3])
    grid = jaxsa.Grid(jaxsa.problems.rastrigin(2), chains=2, steps=8)
    jaxsa.sweep(grid, progress=False).save(tmp_path / "run.nc")
    assert main(["minimize", str(file), "--force", "--output", str(tmp_path / "run.csv")]) == 1
    assert "untouched" in capsys.readouterr().err and jaxsa.load(tmp_path / "run.nc")


@slow
def test_the_command_writes_other_minima_as_csv(tmp_path, capsys):
    (tmp_path / "bumpy.py").write_text("from tests.minimize.test_calls import bumps")
    problem = f'[problem]\nname = "bumpy.py:bumps"\nnumpy = true\nbounds = {list(map(list, BOX))}\n'
    (file := tmp_path / "run.toml").write_text(problem + "[minimize]\nmaxfun = 1000")
    (output := tmp_path / "run.minima.csv").write_text("mine")
    assert main(["minimize", str(file)]) == 1 and output.read_text() == "mine"
    assert main(["minimize", str(file), "--output", str(tmp_path / "a.xyz")]) == 1
    assert "three dimensions" in capsys.readouterr().err
    assert main(["minimize", str(file), "--force"]) == 0
    header, *rows = csv.reader(output.read_text().splitlines())
    assert header == ["energy", "x[0]", "x[1]", "x[2]"]
    assert (
        [bumps(np.array(row[1:], float)) for row in rows] == [float(row[0]) for row in rows] != []
    )


def noisy_bowl(seed, level=5.0):
    random = np.random.default_rng(seed)
    return lambda x: level + np.sum((x - 1) ** 2) + 0.5 * random.standard_normal()


def test_a_noisy_checkpoint_is_refused_for_another_function(tmp_path):
    run(path := tmp_path / "search.nc", noisy_bowl(0), maxfun=500)
    for other in noisy_bowl(1, level=20), lambda x: np.sum((x + 1) ** 2) - 30:
        with pytest.raises(ValueError, match="comes from another problem"):
            run(path, other)


def test_a_noisy_checkpoint_that_a_noiseless_function_agrees_with_is_searched_afresh(tmp_path):
    first = run(path := tmp_path / "search.nc", noisy_bowl(0), maxfun=500)
    level = first.fun - np.sum((first.x - 2) ** 2)
    result = run(path, lambda x: level + np.sum((x - 2) ** 2))
    assert result.x == pytest.approx(2) and result.standard_error == 0


def test_a_spent_noisy_search_returns_its_stored_mean(tmp_path):
    first = run(path := tmp_path / "search.nc", noisy_bowl(0), maxfun=500)
    again = run(path, noisy_bowl(1), maxfun=500, target=4.9)
    assert (again.fun, again.standard_error) == (first.fun, first.standard_error)
    assert (again.reason, again.nfev) == ("maxfun", 500) and again.standard_error > 0


@pytest.mark.parametrize("maxfun", [1, 5, 30])
def test_a_noisy_search_of_a_few_evaluations_continues(tmp_path, maxfun):
    run(path := tmp_path / "search.nc", noisy_bowl(0), maxfun=maxfun)
    result = run(path, noisy_bowl(1), maxfun=1500)
    assert result.standard_error > 0 and result.x == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=slow)])
def test_an_exact_fit_continues(tmp_path, compiled):
    t, xp = np.linspace(0, 3, 20), jnp if compiled else np
    data = 2.1 * np.exp(-1.3 * t)

    def squares(b):
        with np.errstate(all="ignore"):
            return ((b[0] * xp.exp(-b[1] * t) - data) ** 2).sum()

    energy = squares if compiled else numpy_energy(squares)
    for patience in 0.1, 0.2:
        result = jaxsa.minimize(energy, [1, 1], patience=patience, checkpoint=tmp_path / "fit.nc")
        assert result.success and result.fun < 1e-24


def test_the_points_where_a_search_was_cut_are_not_minima(tmp_path):
    for maxfun in 20, 45, 90, 200, 450, 2000:
        result = run(tmp_path / "search.nc", maxfun=maxfun, keep=2)
        assert len(result.minima) <= 2
        for one in result.minima:
            assert abs(2 * (one.x - 1) + 4 * np.pi * np.sin(2 * np.pi * one.x)).max() < 1e-3
    first, second = result.minima
    assert abs(first.x - second.x).max() > 0.5


def test_a_released_checkpoint_loses_the_point_where_it_was_cut(tmp_path):
    run(path := tmp_path / "search.nc", maxfun=5)
    cut = search.load(path)
    counts = {
        name: cut.counts[name] for name in ("nfev", "njev", "runs", "work", "gained", "noise")
    }
    twice = search.SavedSearch(cut.x[[0, 0]], cut.energy[[0, 0]], counts, cut.problem)
    path.write_bytes(search.encode(twice))
    result = run(path, keep=100, patience=0.1)
    assert result.success and cut.energy[0] not in [one.fun for one in result.minima]


def write_bowl(folder):
    (folder / "bowl.py").write_text("def energy(x):\n    return float(((x - 1) ** 2).sum())")
    problem = '[problem]\nname = "bowl.py:energy"\nnumpy = true\nbounds = [[0, 4], [0, 4]]\n'
    (file := folder / "run.toml").write_text(problem)
    return file


@pytest.mark.filterwarnings("ignore:The search goes on unsaved")
def test_the_command_fails_if_it_cannot_write_its_checkpoint(tmp_path, capsys, monkeypatch):
    def full(path, *given, usual=atomic.replace):
        if str(path).endswith(".nc"):
            raise OSError(errno.ENOSPC, "No space left on device")
        usual(path, *given)

    monkeypatch.setattr(atomic, "replace", full)
    assert main(["minimize", str(write_bowl(tmp_path)), "--quiet"]) == 1
    out, err = capsys.readouterr()
    assert "could not write the checkpoint" in err and "goes on from" not in out
    assert (tmp_path / "run.minima.csv").exists()


@slow
def test_a_signal_that_lands_in_a_callback_of_the_collector_still_ends_the_command(tmp_path):
    code = """
        import gc, os, signal
        from jaxsa._cli.main import program

        def once(phase, details):
            if "interrupt" in getattr(signal.getsignal(signal.SIGTERM), "__name__", ""):
                gc.callbacks.remove(once)
                os.kill(os.getpid(), signal.SIGTERM)

        gc.callbacks.append(once)
        program()
    """
    (file := tmp_path / "run.toml").write_text(
        '[problem]\nname = "lennard_jones"\nn = 17\n[minimize]\npatience = 1e6'
    )
    process = python(code, "minimize", file)
    try:
        assert "Exception ignored" in process.communicate(timeout=120)[1]
    finally:
        process.kill()
    assert process.returncode == 143
