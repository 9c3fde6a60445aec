"""Each option of `minimize` does what it says, and changes nothing else."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import jaxsa
from jaxsa import problems
from jaxsa._minimize.evaluate import compiled, processes
from jaxsa._minimize.methods.anneal import Annealing
from tests.minimize.test_calls import BOX, Counted, bumps, run
from tests.support import finish, python

slow = pytest.mark.slow


def slope(x):
    return 2 * (x - 1) + 4 * np.pi * np.sin(2 * np.pi * (x - 1))


@pytest.mark.parametrize("size", [3, 80])
@pytest.mark.parametrize("together", [False, True])
def test_jac_has_scipys_meanings(together, size):
    energy, gradient = Counted(), Counted(slope)
    function, jac = (lambda x: (energy(x), gradient(x)), True) if together else (energy, gradient)
    result = jaxsa.minimize(function, np.full(size, 1.2), jac=jac, target=1e-18)
    assert result.success and result.nfev == len(energy.points) and result.njev > 0
    assert together or result.njev == len(gradient.points)


def test_jac_gets_args_and_the_form_of_x():
    def energy(x, centre):
        return (x["a"] - centre) ** 2 + ((x["b"] + centre) ** 2).sum()

    def gradient(x, centre):
        return {"a": 2 * (x["a"] - centre), "b": 2 * (x["b"] + centre)}

    x0 = {"b": np.zeros(2), "a": 0.0}
    result = jaxsa.minimize(energy, x0, args=(3,), jac=gradient, patience=0.2)
    assert result.x["a"] == pytest.approx(3) and result.x["b"] == pytest.approx(-3) and result.njev


@pytest.mark.parametrize(
    ("function", "jac", "text"),
    [
        (lambda x: (bumps(x), slope(x)), None, "give jac=True"),
        (bumps, True, "must return its value and its gradient"),
        (bumps, lambda x: slope(x)[:2], "with 3 numbers"),
        (bumps, "exact", "2-point"),
    ],
)
def test_a_gradient_of_the_wrong_form_is_named(function, jac, text):
    with pytest.raises(ValueError, match=text):
        run(function, jac=jac)


@slow
@pytest.mark.parametrize("jac", [False, "2-point", "3-point"])
def test_differences_can_be_asked_for(jac):
    result = jaxsa.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), bounds=BOX, jac=jac, patience=0.2)
    assert result.x == pytest.approx(1, abs=1e-6) and result.njev == 0


@slow
@pytest.mark.sampled
def test_value_and_grad_of_jax_runs_in_float64():
    both = jax.value_and_grad(lambda x: jnp.sum((x - 0.1) ** 2))
    assert jaxsa.minimize(both, np.ones(3), jac=True, patience=0.2).x == pytest.approx(
        0.1, rel=1e-12
    )


@pytest.mark.parametrize("method", ["population", "exchange"])
def test_a_method_that_is_named_runs_even_on_a_sphere(method, monkeypatch):
    teams, cool = [], Annealing.cool
    monkeypatch.setattr(Annealing, "cool", lambda *given: teams.append(given[-1]) or cool(*given))
    assert run(lambda x: x @ x, method=method, patience=0.1).success
    assert method in type(teams[0]).__name__.lower()


@slow
@pytest.mark.parametrize(
    "problem",
    [
        jaxsa.Problem(jaxsa.numpy_energy(bumps), bounds=BOX),
        problems.rastrigin(8),
        problems.lennard_jones(11),
    ],
)
def test_keep_and_limits_that_are_not_reached_change_nothing(problem):
    plain = jaxsa.minimize(problem, patience=0.5)
    for options in {"maxfun": 10**9}, {"time_limit": 1e6}, {"keep": 100}, {"keep": 1}:
        other = jaxsa.minimize(problem, patience=0.5, **options)
        assert (other.nfev, other.fun) == (plain.nfev, plain.fun)


@pytest.mark.parametrize("bounds", [(1, 2), pytest.param((1, 5.12), marks=slow)])
@pytest.mark.unoptimized
def test_new_bounds_replace_a_default_start_that_they_shut_out(bounds):
    result = jaxsa.minimize(problems.rastrigin(5), bounds=bounds, patience=0.1)
    assert result.x == pytest.approx(1) and result.fun == pytest.approx(5)


@slow
@pytest.mark.parametrize("wrap", [jaxsa.numpy_energy, lambda function: function])
def test_an_unbounded_fall_from_random_starts_has_diverged(wrap):
    def energy(x):
        return -(x**2).sum()

    result = jaxsa.minimize(wrap(energy), lambda key: jax.random.normal(key, (3,)))
    assert (result.reason, result.success, result.minima) == ("diverged", False, [])
    assert result.fun == pytest.approx(energy(result.x))


def test_an_exception_carries_the_best_point_so_far():
    def failing(x):
        if len(energy.points) > 300:
            raise KeyError("mine")
        return bumps(x)

    with pytest.raises(KeyError) as caught:
        run(energy := Counted(failing))
    result = caught.value.result
    assert result.fun == bumps(result.x) == min(map(bumps, energy.points[:300]))


def test_an_event_stops_a_search_in_another_thread():
    stop = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(run, stop=stop, maxfun=10**9, patience=math.inf)
        stop.set()
    assert future.exception().result.reason == "interrupted"


def test_searches_in_threads_leave_blas_as_it_was():
    """The first to begin is the first to end, so the second must not restore what it found."""
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))

    def first():
        run(maxfun=50, callback=lambda x: first_began.set() or not second_began.wait(60))
        first_ended.set()

    with threadpoolctl.threadpool_limits(3, "blas"), ThreadPoolExecutor(1) as pool:
        future = pool.submit(first)
        first_began.wait(60)
        run(maxfun=50, callback=lambda x: second_began.set() or not first_ended.wait(60))
        future.result()
        libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
        assert {one["num_threads"] for one in libraries} == {3}


@slow
def test_it_runs_on_the_first_cpu_unless_told_otherwise():
    code = """
        import jax, jaxsa
        from jaxsa._minimize.evaluate.compiled import CompiledFunction

        def spy(self, *given, usual=CompiledFunction.close):
            print(*{one.id for leaf in jax.tree.leaves(self.shared) for one in leaf.devices()})
            usual(self)

        CompiledFunction.close = spy
        for devices in None, jax.devices()[1:]:
            result = jaxsa.minimize(jaxsa.problems.rastrigin(2), devices=devices, patience=0.1)
            assert result.fun < 1e-9
    """
    assert finish(python(code, env={"JAX_NUM_CPU_DEVICES": "3"})).split() == ["0", "1"]


@slow
def test_padding_for_an_accelerator_is_not_charged_to_the_budget(monkeypatch):
    """An accelerator evaluates a whole buffer at once, whatever the number of points in it."""
    problem, usual = problems.rastrigin(4), compiled._energies
    alone = jaxsa.minimize(problem, maxfun=1000, target=1e-9)
    monkeypatch.setattr(compiled, "_energies", lambda together, *given: usual(True, *given))
    padded = jaxsa.minimize(problem, maxfun=1000, target=1e-9)
    assert padded.success and padded.nfev == pytest.approx(alone.nfev, rel=0.1)


def test_workers_leave_the_memory_of_a_gpu_alone():
    settings = processes._environment()
    assert (settings["JAX_PLATFORMS"], settings["XLA_PYTHON_CLIENT_PREALLOCATE"]) == (
        "cpu",
        "false",
    )
