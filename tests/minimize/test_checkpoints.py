"""A search that is saved, killed and continued, from Python and from the command line."""

import csv
import shutil
import signal
import time

import ase.io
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
