"""Constraints and whole numbers, against answers that are known exactly."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse import csr_array

import jaxsa
from benchmarks.minimize.constrained_problems import PROBLEMS
from jaxsa import numpy_energy
from tests.minimize.test_calls import Counted, bumps

slow = pytest.mark.slow
BOX = [(-3, 3)] * 3


def bowl(x):
    return ((x - 2) ** 2).sum()


def run(constraints=(), function=bowl, x0=None, bounds=BOX, **options):
    options = {"patience": 0.05, "constraints": constraints} | options
    return jaxsa.minimize(numpy_energy(function), x0, bounds, **options)


@pytest.mark.parametrize(
    "constraints",
    [
        LinearConstraint([1, 1, 1], ub=3),
        LinearConstraint(csr_array([[1, 1, 1], [2, 2, 2]]), [3, 6], [3, 6]),
        NonlinearConstraint(lambda x: x @ x, 0, 3),
        [NonlinearConstraint(lambda x: 1e-20 * (x @ x), 3e-20, 3e-20)],
        NonlinearConstraint(lambda x: 1e20 * (x @ x - 3), 0, 0),
        {"type": "ineq", "fun": lambda x, a: a - x.sum(), "args": (3,)},
        (
            {"type": "eq", "fun": lambda x: x[0] - x[1:]},
            {"type": "eq", "fun": lambda x: x[0] ** 3 - 1},
        ),
        [
            {"type": "ineq", "fun": lambda x: 3 - x.sum()},
            {"type": "ineq", "fun": lambda x: x.sum() - 3},
        ],
        Bounds(-np.inf, 1),
    ],
)
def test_each_form_gives_the_exact_minimum(constraints):
    result = run(constraints, energy := Counted(bowl))
    assert result.success and result.x == pytest.approx(1, abs=1e-6)
    assert result.fun == bowl(result.x) == pytest.approx(3, abs=1e-10)
    assert result.nfev == len(energy.points) and abs(np.array(energy.points)).max() <= 3


def test_an_inequality_holds_exactly_and_an_equality_to_rounding():
    ball, plane = (
        NonlinearConstraint(lambda x: x @ x, -np.inf, 2),
        LinearConstraint([1, -2, 0], 0.1, 0.1),
    )
    result = run([ball, plane], x0=[5, 5, 5], bounds=None)
    miss = abs(plane.A @ result.x - 0.1)[0]
    assert 2 - 1e-10 < result.x @ result.x <= 2 and result.constr_violation == miss < 1e-14
    assert all(one.x @ one.x <= 2 for one in result.minima) and "constr_violation" in repr(result)


@pytest.mark.parametrize("kind", ["eq", "ineq"])
@pytest.mark.parametrize("radius", [1e-6, 1, 1e6])
def test_only_the_constraint_holds_a_linear_function(kind, radius):
    circle = {"type": kind, "fun": lambda x: radius**2 - x @ x}
    result = run(circle, np.sum, [0, 0], None, patience=0.3)
    assert result.success and result.fun / radius == pytest.approx(-(2**0.5), abs=1e-9)


@pytest.mark.parametrize("options", [{}, {"target": 1e9}, {"maxfun": 5, "patience": math.inf}])
def test_an_infeasible_point_is_never_a_success(options):
    result = run(LinearConstraint([1, 1, 1], lb=10), **options)
    assert (result.success, result.reason, result.minima) == (False, "infeasible", [])
    assert result.constr_violation == 10 - result.x.sum() < 1.5 and result.fun == math.inf


def test_the_function_may_fail_outside_the_constraints_but_not_inside():
    def dome(x):
        return x.sum() - math.sqrt(1 - x @ x)

    ball = NonlinearConstraint(lambda x: x @ x, 0, 1)
    assert run(ball, dome).fun == pytest.approx(-2, abs=1e-9)
    with pytest.raises(ValueError, match=r"math domain|nonnegative"):
        run(NonlinearConstraint(ball.fun, 0, 2), dome, patience=1)


def test_keep_feasible_spares_the_function_every_point_outside():
    result = run(
        NonlinearConstraint(np.sum, -np.inf, 3, keep_feasible=True), energy := Counted(bowl)
    )
    assert max(map(np.sum, energy.points)) <= 3 and result.fun == pytest.approx(3, abs=1e-6)


@pytest.mark.parametrize("where", ["function", "constraint"])
def test_an_error_late_in_the_search_arrives_unchanged(where):
    error, calls = ValueError("mine"), itertools.count()

    def failing(x):
        if next(calls) > 3000:
            raise error
        return bumps(x)

    function, rule = (failing, np.sum) if where == "function" else (bumps, failing)
    with pytest.raises(ValueError, match="mine") as caught:
        run(NonlinearConstraint(rule, -9, 50), function, integrality=[1, 0, 0], patience=9)
    assert caught.value is error


@slow
def test_whole_numbers_agree_with_trying_them_all():
    matrix = np.random.default_rng(0).normal(size=(4, 4))

    def energy(x):
        return np.sum((matrix @ (x - 0.4)) ** 2) + np.sin(5 * x).sum()

    allowed = (x for x in itertools.product(range(-3, 5), repeat=4) if x[0] + 2 * x[1] - x[3] == 4)
    best, rule = min(map(np.array, allowed), key=energy), LinearConstraint([1, 2, 0, -1], 4, 4)
    result = run(
        rule, counted := Counted(energy), bounds=[(-3.7, 4.5)] * 4, integrality=True, patience=1
    )
    assert result.success and result.x.tolist() == best.tolist()
    points = np.array(counted.points)
    assert (points == points.round()).all() and points.min() >= -3 and points.max() <= 4


@pytest.mark.parametrize("bounds", [None, (-50, 50)])
def test_whole_numbers_beside_continuous_ones(bounds):
    energy = Counted(lambda x: (x[0] - 7.3) ** 2 + 9 * (x[1] - x[0] / 3) ** 2 + abs(x[2] + 11.8))
    result = run((), energy, [0.2, 0, 0], bounds, integrality=[True, False, True], patience=0.3)
    assert result.x[[0, 2]].tolist() == [7, -12] and result.x[1] == pytest.approx(7 / 3)
    for x in *energy.points, *(one.x for one in result.minima):
        assert (x[[0, 2]] % 1 == 0).all()


@slow
@pytest.mark.unoptimized
def test_jax_functions_run_in_float64_and_work_afterwards():
    weights = np.array([1.0, 1, 1]) / 3
    rule = jax.jit(lambda x: jnp.sum(weights * x**2))
    assert rule(jnp.ones(3)) == pytest.approx(1)
    result = jaxsa.minimize(
        bowl, bounds=BOX, constraints=NonlinearConstraint(rule, 1, 1), patience=0.1
    )
    assert result.njev > 0 and result.fun == pytest.approx(3, abs=1e-11)
    assert rule(jnp.ones(3)) == pytest.approx(1)


@slow
def test_a_dict_state_takes_constraints_and_integrality_by_name():
    result = run(
        {"type": "ineq", "fun": lambda x: 1 - x["size"].sum()},
        lambda x: (x["count"] - 2.6) ** 2 + bowl(x["size"]),
        {"size": np.zeros(2), "count": 0.0},
        None,
        integrality={"size": False, "count": True},
    )
    assert result.x["count"] == 3 and result.x["size"] == pytest.approx(0.5)
    assert "count: [3]" in repr(result)


@slow
@pytest.mark.parametrize("name", ["g05", "g06", "g08", "pressure vessel", "spring"])
def test_published_problems(name):
    one = PROBLEMS[name]
    rules = [
        NonlinearConstraint(f, low, 0) for f, low in ((one.below, -np.inf), (one.zero, 0)) if f
    ]
    result = run(rules, one.energy, bounds=one.bounds, integrality=one.integrality, patience=1)
    assert result.success and result.fun == pytest.approx(one.minimum, rel=1e-7)


def test_a_checkpoint_goes_on_only_under_constraints_that_it_meets(tmp_path):
    sphere, path = NonlinearConstraint(lambda x: x @ x, 3, 3), tmp_path / "search.nc"
    first = run(sphere, checkpoint=path)
    assert run(sphere, checkpoint=path).fun == pytest.approx(first.fun, abs=1e-12)
    with pytest.raises(ValueError, match="do not meet the constraints"):
        run(LinearConstraint([1, 1, 1], ub=2), checkpoint=path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": np.sum}, "constraint 0 must be a LinearConstraint"),
        ({"constraints": {"type": "le", "fun": np.sum}}, "type of constraint 0"),
        ({"constraints": {"type": "eq", "func": np.sum}}, "did you mean 'fun'"),
        ({"constraints": {"type": "eq"}}, "must be a function"),
        ({"constraints": {"type": "ineq", "fun": lambda x: x[0] > 1}}, "must return real numbers"),
        ({"constraints": LinearConstraint([1, 1], 0, 1)}, "2 columns, for 3"),
        ({"constraints": NonlinearConstraint(np.sin, [0, 0], 1)}, "gives 3 values"),
        ({"constraints": NonlinearConstraint(np.sum, 2, 1)}, "nothing can meet"),
        ({"integrality": [0, 2, 1]}, "True or False for each of the 3"),
        ({"integrality": [True, False]}, "True or False for each of the 3"),
        ({"integrality": True, "bounds": [(0, 1), (0.2, 0.8)]}, r"coordinate 1 .* no whole number"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**options)


def test_a_plain_jax_constraint_is_exact_and_leaves_jaxs_caches_alone(monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: pytest.fail("the caches were cleared"))
    edge = np.array([1000000.1])
    rule = {"type": "eq", "fun": lambda x: jnp.sum(x - jnp.asarray(edge))}
    bounds = [(999_990, 1_000_010)]
    found = jaxsa.minimize(jaxsa.numpy_energy(np.sum), bounds=bounds, constraints=rule, maxfun=200)
    assert found.x[0] == pytest.approx(1000000.1, abs=1e-6)
    assert rule["fun"](jnp.zeros(1)).dtype == np.float32
