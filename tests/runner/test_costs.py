"""A sweep makes no more calls and compilations than it needs, and heeds its time limit."""

import time

import jax
import numpy as np
import pytest

import jaxsa
from jaxsa import cooperation, moves, problems
from jaxsa._runner import loop
from tests import stored_functions
from tests.stored import pause, stored_grid

slow, unoptimized = pytest.mark.slow, pytest.mark.unoptimized


@slow
@pytest.mark.sampled
@pytest.mark.parametrize(
    "options",
    [
        {"platform": "gpu"},
        {"platform": "tpu"},
        {"unroll": 4},
        {"chains": 17},
        {"chains": 18, "cooperation": cooperation.population(2)},
    ],
)
@unoptimized
def test_a_numpy_energy_is_called_once_for_each_start_and_proposal(options):
    calls = []
    energy = jaxsa.numpy_energy(lambda x: calls.append(x) or np.sum(x**2))
    grid = jaxsa.Grid(jaxsa.Problem(energy, np.ones(3)), **{"chains": 1, "steps": 40} | options)
    jaxsa.sweep(grid)
    assert len(calls) == 41 * grid.chains


@slow
@pytest.mark.sampled
@pytest.mark.parametrize(
    "grid",
    [
        stored_grid,
        pytest.param(stored_functions.GRIDS["parts"], marks=unoptimized),
        pytest.param(stored_functions.GRIDS["numpy"], marks=unoptimized),
        pytest.param(
            lambda: stored_grid(chains=4, cooperation=cooperation.population()),
            marks=unoptimized,
        ),
    ],
)
def test_a_checkpoint_of_a_compiled_grid_compiles_nothing(grid, compilations, tmp_path):
    jaxsa.sweep(grid())
    compilations.clear()
    pause(grid(), 100, checkpoint=tmp_path / "run.nc")
    assert jaxsa.sweep(grid(), checkpoint=tmp_path / "run.nc").status == "finished"
    assert not compilations


@slow
@unoptimized
def test_under_other_versions_a_users_move_is_known_by_its_proposals(tmp_path, monkeypatch):
    def grid(length):
        def propose(key, value, variance):
            return value + length * jax.random.normal(key), 0.0

        return stored_functions.GRIDS["parts"]().replace(move=moves.custom(propose))

    pause(grid(0.1), 100, checkpoint=tmp_path / "run.nc")
    monkeypatch.setattr("jaxsa._results.provenance._software_digest", lambda: "newer")
    with pytest.raises(ValueError, match="the move proposes other values"):
        jaxsa.sweep(grid(0.2), checkpoint=tmp_path / "run.nc")
    assert jaxsa.sweep(grid(0.1), checkpoint=tmp_path / "run.nc").status == "finished"


def test_a_sweep_that_cannot_take_a_step_in_time_is_refused_at_once(compilations):
    grid = jaxsa.Grid(problems.gupta("Cu200000"), chains=1)
    compilations.clear()
    with pytest.raises(ValueError, match=r"time_limit=10 is too short.*200,000 sites"):
        jaxsa.sweep(grid, time_limit=10)
    assert not compilations


@slow
@pytest.mark.parametrize("quick_calls", [0, 200])
@unoptimized
def test_a_call_that_outlasts_the_time_limit_is_left_behind(quick_calls, monkeypatch):
    calls = []

    def energy(x):
        calls.append(x)
        time.sleep(0.1 * (len(calls) > quick_calls))
        return np.sum(x**2)

    problem = jaxsa.Problem(jaxsa.numpy_energy(np.sum), np.ones(3))
    grid = jaxsa.Grid(problem, chains=200, steps=2)
    jaxsa.sweep(grid)  # So that no time goes into compiling.
    grid = grid.replace(problem=problem.replace(energy=jaxsa.numpy_energy(energy)))
    monkeypatch.setattr(loop, "GRACE_SECONDS", 0.5)
    if quick_calls:
        result = jaxsa.sweep(grid, time_limit=1.5)
        assert (result.status, result.steps, result.best[1]) == ("time_limit", 0, 3)
    else:
        with pytest.raises(ValueError, match=r"time_limit=1\.5 is too short"):
            jaxsa.sweep(grid, time_limit=1.5)
    made = len(calls)
    time.sleep(0.3)
    assert len(calls) == made < quick_calls + 200
