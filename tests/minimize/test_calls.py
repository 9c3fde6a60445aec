"""How `minimize` calls a function, and when it stops."""

import itertools
import math
import pickle
import re
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import OptimizeResult

import jaxsa
from jaxsa import numpy_energy
from tests.support import lennard_jones_energy

BOX = [(-5, 5), (0, 6), (-1, 4)]


def bumps(x):
    return float(np.sum((x - 1) ** 2 + 4 * np.sin(np.pi * (x - 1)) ** 2))


class Counted:
    """Remembers every point that it is asked about."""

    def __init__(self, function=bumps):
        self.function, self.points = function, []

    def __call__(self, x):
        x = np.asarray(x)
        self.points.append(x.copy())
        return self.function(x)


def run(function=bumps, x0=None, bounds=BOX, **options):
    return jaxsa.minimize(numpy_energy(function), x0, bounds, **options)


def test_a_numpy_function_works_with_a_notice(capsys):
    energy = Counted()
    result = jaxsa.minimize(energy, bounds=BOX, progress=False)
    assert result.success and result.njev == 0 and result.nfev == len(energy.points)
    np.testing.assert_allclose(result.x, 1, atol=1e-9)
    points, (low, high) = np.array(energy.points), np.transpose(BOX)
    assert points.dtype == np.float64 and (points >= low).all() and (points <= high).all()
    assert result.fun == min(map(bumps, points)) == bumps(result.x)
    (notice,) = capsys.readouterr().err.splitlines()
    assert "slower" in notice


@pytest.mark.parametrize("method", ["auto", "population", "exchange", "hopping"])
def test_a_numpy_function_compiles_nothing(compilations, method):
    result = jaxsa.minimize(bumps, bounds=BOX, maxfun=6000, patience=math.inf, method=method)
    assert result.x == pytest.approx(1) and not compilations


def test_particles_in_numpy_compile_nothing(compilations):
    x0 = np.random.default_rng(0).uniform(-1, 1, (6, 3))
    result = run(lambda x: lennard_jones_energy(x), x0, None, target=-12.712062, maxfun=10**6)
    assert result.reason == "target" and not compilations


@pytest.mark.unoptimized
def test_an_easy_jax_function_compiles_no_method(compilations):
    result = jaxsa.minimize(lambda x: jnp.sum(jnp.cosh(x - 1.25)), bounds=BOX)
    assert result.x == pytest.approx(1.25) and any("_energies" in name for name in compilations)
    assert not [name for name in compilations if re.search("advance|iterate|descend", name)]


def test_a_single_minimum_ends_the_search_sooner():
    bowl, rugged = run(lambda x: np.sum((x - 1) ** 2)), run()
    assert bowl.success and len(bowl.minima) == 1 and 2 * bowl.nfev < rugged.nfev
    assert run(keep=1).nfev > 2 * bowl.nfev


def test_a_result_prints_briefly_and_is_still_scipys():
    result = run(x0=np.full(40, 3.0), bounds=(-5, 5), maxfun=20_000, keep=30)
    lines = repr(result).splitlines()
    assert len(lines) <= 18 and max(map(len, lines)) <= 100 and str(result) == repr(result)
    assert f"{result.fun:.12g}" in lines[2] and "(40,)" in lines[3]
    assert f"{result.minima[1].fun:.12g}" in lines[8]
    again = pickle.loads(pickle.dumps(result))
    assert isinstance(again, OptimizeResult) and again["fun"] == result.fun
    assert (result.constr_violation, result.standard_error) == (0, 0)
    del result["minima"]
    assert "nfev" in repr(result)


@pytest.mark.parametrize(
    ("maxfun", "options"),
    [
        *((maxfun, {}) for maxfun in (1, 2, 7, 1000)),
        pytest.param(60, {}, marks=pytest.mark.slow),
        pytest.param(1000, {"chains": 4096}, marks=pytest.mark.slow),
        pytest.param(1000, {"method": "hopping"}, marks=pytest.mark.slow),
    ],
)
def test_the_budget_is_kept_and_counted_exactly(maxfun, options):
    energy = Counted()
    result = run(energy, maxfun=maxfun, **options)
    assert 0.99 * maxfun <= result.nfev == len(energy.points) <= maxfun
    assert (result.reason, result.success) == ("maxfun", False)
    assert result.fun == bumps(result.x)


EVALUATED = []


def tally(x):
    EVALUATED.append(math.prod(x.shape[:-1]))
    return np.zeros(x.shape[:-1], np.float32)


def counts_itself(x):
    """Compiled, with a gradient, and yet it reports every point."""
    shape, x32 = jax.ShapeDtypeStruct((), np.float32), jax.lax.stop_gradient(x).astype(np.float32)
    zero = jax.pure_callback(tally, shape, x32, vmap_method="expand_dims")
    return zero + (x**2 + 4 * jnp.sin(np.pi * x) ** 2).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"maxfun": 1000, "chains": 512, "method": "population"},
        {"maxfun": 9001},
        {"maxfun": 9001, "method": "exchange"},
        {"maxfun": 4001, "method": "hopping"},
    ],
)
@pytest.mark.unoptimized
def test_compiled_evaluations_are_counted_exactly_too(options):
    EVALUATED.clear()
    result = jaxsa.minimize(counts_itself, [1, 2, 3], BOX, patience=math.inf, **options)
    assert 0.99 * options["maxfun"] <= result.nfev == sum(EVALUATED) <= options["maxfun"]
    assert result.njev > 0


def test_each_way_of_ending_has_its_own_status():
    def impatient(x):
        if next(calls) == 300:
            raise KeyboardInterrupt
        return bumps(x)

    calls = itertools.count()
    with pytest.raises(jaxsa.Interrupted, match="301 evaluations") as caught:
        run(impatient)
    results = {
        "interrupted": caught.value.result,
        "converged": run(patience=0.1),
        "maxfun": run(maxfun=1000),
        "target": run(target=0.5),
        "callback": run(callback=lambda x, f, context: f < 3),
        "time_limit": run(time_limit=0),
    }
    assert len({one.status for one in results.values()}) == len(results)
    for reason, result in results.items():
        assert result.reason == reason and result.fun == bumps(result.x)
        assert all(one.fun >= result.fun for one in result.minima)
        assert not result.success or result.minima[0].fun == result.fun
        assert result.success == (reason in ("converged", "target"))
    assert results["target"].fun <= 0.5 and results["callback"].fun < 3


@pytest.mark.slow
@pytest.mark.parametrize("problem", [jaxsa.problems.lennard_jones(13), numpy_energy(bumps)])
def test_ctrl_c_keeps_the_best(problem, ctrl_c):
    def press_once(x):
        if next(calls) == 2:
            ctrl_c(0.5)

    calls, bounds = itertools.count(), None if isinstance(problem, jaxsa.Problem) else BOX
    with pytest.raises(jaxsa.Interrupted) as caught:
        jaxsa.minimize(
            problem, bounds=bounds, callback=press_once, maxfun=10**12, patience=math.inf
        )
    result = caught.value.result
    assert result.fun == pytest.approx(float(problem(result.x)), rel=1e-5, abs=1e-6)


def test_a_slow_function_is_not_called_after_the_time_limit(monkeypatch):
    clock = [0.0]

    def slow(x):
        clock[0] += 10
        return bumps(x)

    monkeypatch.setattr(
        "jaxsa._minimize.state.time", type("Clock", (), {"monotonic": lambda: clock[0]})
    )
    clock[0] = time.monotonic()
    assert run(slow, time_limit=1995).nfev == 200


def test_a_target_that_is_missed_is_no_success():
    result = run(target=-1.0, patience=0.5)
    assert (result.reason, result.success) == ("converged", False)
    assert "1 above the target" in result.message


def test_scipys_kinds_of_callback():
    seen = []

    def modern(intermediate_result):
        seen.append(intermediate_result.fun)
        if intermediate_result.fun < 1e-3:
            raise StopIteration

    assert run(callback=modern).reason == "callback"
    assert len(seen) > 2 and (np.diff(seen) < 0).all()
    assert run(callback=lambda x: bumps(x) < 1).fun < 1
    assert run(callback=lambda x, f: f == bumps(x)).reason == "callback"
    assert run(callback=lambda *given: given[2] == 1).reason == "callback"


def test_args_arrive_untouched_and_x_may_be_changed():
    marker = {"centre": 2.0, "file": object()}

    def energy(x, given):
        assert given is marker and jnp.result_type(float) == np.float32
        x -= given["centre"]
        return x @ x

    assert run(energy, args=(marker,), maxfun=1000).x == pytest.approx(2)


def test_x0_is_tried_first_and_whole_numbers_do():
    needle = Counted(lambda x: -1.0 if x.tolist() == [3, 3, 3] else bumps(x))
    assert run(needle, [3, 3, 3], maxfun=1000).fun == -1 and needle.points[0].tolist() == [3, 3, 3]
    assert run(x0=[3, 3, 3], maxfun=1000).x.tolist() == run(x0=[3.0] * 3, maxfun=1000).x.tolist()


@pytest.mark.slow
def test_open_sides_and_pins():
    result = run(x0=[5, 2, 5], bounds=[(2, None), (2, 2), (0, np.inf)], maxfun=3000)
    assert result.x[:2].tolist() == [2, 2] and result.x[2] == pytest.approx(1)
    result = run(bounds=[(2, 2)] * 3)
    assert (result.x.tolist(), result.nfev, result.success) == ([2, 2, 2], 1, True)


@pytest.mark.slow
def test_no_minimum_is_no_success():
    nowhere = run(lambda x: math.nan, patience=0.1)
    assert (nowhere.reason, nowhere.success, nowhere.minima) == ("undefined", False, [])
    assert math.isnan(nowhere.fun)
    slope = run(lambda x: float(x[0]), [0, 0, 0], None, maxfun=5000)
    assert (slope.reason, slope.success) == ("diverged", False)


def test_a_start_where_the_energy_is_undefined_never_wins():
    result = run(lambda x: bumps(x) if x[0] < 2 else -math.inf, [4, 4, 4], maxfun=3000)
    assert result.x == pytest.approx(1)


@pytest.mark.parametrize("after", [0, 40, 900])
def test_the_functions_own_error_arrives_unchanged(after):
    error, calls = KeyError("mine"), itertools.count()

    def failing(x):
        if next(calls) >= after:
            raise error
        return bumps(x)

    with pytest.raises(KeyError) as caught:
        run(failing)
    assert caught.value is error and next(calls) == after + 1


def test_progress_is_a_readable_log_and_changes_nothing(capsys):
    quiet = run(maxfun=1000, progress=False)
    assert not capsys.readouterr().err
    loud, log = run(maxfun=1000, progress=True), capsys.readouterr().err
    assert loud.x.tolist() == quiet.x.tolist()
    assert "\r" not in log and log.splitlines()[-1].startswith("bumps: 1,000 evaluations")
