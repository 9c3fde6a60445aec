"""Integers under constraints, where a search can easily be stuck and take that for success."""

import itertools

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, milp

import jaxsa
from jaxsa import numpy_energy

slow = pytest.mark.slow
COSTS = np.array([[4, 6, 9, 5], [5, 3, 8, 2], [7, 2, 4, 6]]).ravel()
TOTALS = np.array([20, 30, 25, 10, 25, 15, 25])  # Three supplies, and then four demands.
SUMS = np.vstack([np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))])
POOR_PLAN = np.array([0, 5, 15, 0, 0, 20, 0, 10, 10, 0, 0, 15])
FORMS = {
    "linear": LinearConstraint(SUMS, TOTALS, TOTALS),
    "function": NonlinearConstraint(lambda x: SUMS @ x, TOTALS, TOTALS),
    "dict": {"type": "eq", "fun": lambda x: SUMS @ x - TOTALS},
}


@slow
@pytest.mark.parametrize(
    ("form", "x0"),
    [("linear", None), ("linear", POOR_PLAN), ("function", None), ("dict", POOR_PLAN)],
)
def test_a_transport_problem_gets_its_cheapest_plan(form, x0):
    result = jaxsa.minimize(
        numpy_energy(lambda x: COSTS @ x),
        x0,
        [(0, 30)] * 12,
        constraints=FORMS[form],
        integrality=True,
        patience=0.1,
    )
    assert (result.success, result.fun) == (True, 245) and (SUMS @ result.x == TOTALS).all()


@slow
def test_the_transport_problem_is_solved_when_compiled():
    given = {"constraints": FORMS["linear"], "integrality": True, "patience": 0.1}
    assert jaxsa.minimize(lambda x: COSTS @ x, bounds=[(0, 30)] * 12, **given).fun == 245


def least_variance(covariance, count):
    """By enumeration. The best weights that are all positive are in proportion to C⁻¹ 1."""
    assets = range(len(covariance))
    subsets = (one for k in range(count) for one in itertools.combinations(assets, k + 1))
    weights = (np.linalg.solve(covariance[np.ix_(one, one)], np.ones(len(one))) for one in subsets)
    return min(1 / one.sum() for one in weights if (one > 0).all())


@slow
@pytest.mark.sampled
@pytest.mark.parametrize("seed", [0, 5, 6])
def test_three_of_ten_assets_have_the_least_variance(seed):
    returns, ones, zeros = np.random.default_rng(seed).normal(size=(14, 10)), [1] * 10, [0] * 10
    covariance = returns.T @ returns / 14
    result = jaxsa.minimize(
        numpy_energy(lambda x: x[:10] @ covariance @ x[:10]),
        bounds=[(0, 1)] * 20,
        constraints=[
            LinearConstraint(np.hstack([np.eye(10), -np.eye(10)]), ub=0),
            LinearConstraint([ones + zeros, zeros + ones], [1, 3], [1, 3]),
        ],
        integrality=zeros + ones,
        seed=seed,
    )
    assert result.success and result.fun == pytest.approx(least_variance(covariance, 3), rel=1e-7)


@slow
@pytest.mark.parametrize("seed", range(3))
def test_a_knapsack_agrees_with_branch_and_bound(seed):
    values, *weights = np.random.default_rng(seed).integers(1, 50, (3, 20))
    fits = LinearConstraint(weights, ub=np.sum(weights, axis=1) // 2)
    exact = milp(-values, constraints=fits, integrality=np.ones(20), bounds=Bounds(0, 1)).fun
    given = {"constraints": fits, "integrality": True, "patience": 0.2, "seed": seed}
    result = jaxsa.minimize(numpy_energy(lambda x: -values @ x), bounds=[(0, 1)] * 20, **given)
    assert result.fun == round(exact)


def test_a_search_that_cannot_move_says_so():
    """Nothing leads from one feasible point to another, since the constraint is like a hash."""
    scrambled = {"type": "eq", "fun": lambda x: (x @ [7919, 104_729, 611_953]) ** 2 % 1_000_003}
    result = jaxsa.minimize(
        numpy_energy(lambda x: -x.sum()),
        [0, 0, 0],
        [(0, 1000)] * 3,
        constraints=scrambled,
        integrality=True,
        patience=0.05,
    )
    assert (result.reason, result.status, result.success) == ("stuck", 10, False)
    assert result.x.tolist() == [0, 0, 0]


def test_the_only_feasible_point_is_a_success():
    one_point = LinearConstraint([[1, 1], [1, -1]], [5, 1], [5, 1])
    given = {"constraints": one_point, "integrality": True, "patience": 0.1}
    result = jaxsa.minimize(numpy_energy(lambda x: x @ x), bounds=[(0, 9)] * 2, **given)
    assert result.success and result.x.tolist() == [3, 2]


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": LinearConstraint([[1, 0]], ub=1)},
        {"constraints": Bounds([-9, -9], [1, 9])},
        {"integrality": [True, False]},
    ],
)
def test_a_list_for_a_dict_state_warns_of_the_order_of_keys(options):
    energy = numpy_energy(lambda x: (x["width"] - 2.5) ** 2 + (x["height"] - 2.5) ** 2)
    with pytest.warns(UserWarning, match="height.*width"):
        jaxsa.minimize(energy, {"width": 0.0, "height": 0.0}, maxfun=50, **options)
    assert jaxsa.minimize(energy, {"height": 0.0, "width": 0.0}, maxfun=50, **options).nfev == 50
