"""Input that would give a confident wrong answer gets the right one, or a warning."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa.problems import pairwise

pytestmark = pytest.mark.unoptimized
ICOSAHEDRON = -44.326801


@pytest.mark.parametrize(
    "penalised",
    [
        lambda x: 1e10 if x.sum() > 1 else ((x - 0.5) ** 2).sum(),
        pytest.param(lambda x: jnp.where(x.sum() > 0.01, 1e10, x @ x), marks=pytest.mark.slow),
    ],
)
def test_a_search_that_saw_only_the_penalty_is_no_success(penalised):
    result = jaxsa.minimize(penalised, bounds=[(0, 1)] * 10, patience=0.3)
    assert (result.success, result.reason, result.status, result.fun) == (False, "flat", 8, 1e10)
    assert "Every point tried gave one and the same value" in result.message


def lennard_jones(r2, sigma):
    inverse6 = (sigma**2 / r2) ** 3
    return 4 * inverse6 * (inverse6 - 1)


def half_side(problem):
    return problem.bounds[0, 1] / 0.75 / problem.sites ** (1 / 3)


@pytest.mark.parametrize("sigma", [3.4e-10, 0.34, 3.4, 340.0])
def test_the_container_follows_the_bond_length(sigma):
    problem = pairwise(lennard_jones, 13, args=(sigma,))
    assert half_side(problem) == pytest.approx(sigma, rel=0.02)
    assert half_side(problem.replace(args=(7 * sigma,))) == pytest.approx(7 * sigma, rel=0.02)
    assert half_side(pairwise(lennard_jones, 13, args=(sigma,), length=2)) == pytest.approx(2)
    own = pairwise(lennard_jones, 13, args=(sigma,), bounds=(-5, 5)).replace(args=(1.0,))
    assert own.bounds[0].tolist() == [-5, 5]


@pytest.mark.parametrize(
    ("pair_energy", "bond"),
    [
        (lambda r2: lennard_jones(r2, 1.1), None),
        (lambda r2: r2, None),
        (lambda r2: 1 / jnp.sqrt(r2), None),
        (lambda r2: (jnp.sqrt(r2) - 5) ** 2, 5),
        (lambda r2: (1 - jnp.exp(1.4 * (2.9 - jnp.sqrt(r2)))) ** 2, 2.9),
        (lambda r2: 1e5 * jnp.exp(-3.66 * jnp.sqrt(r2)) - 170 / r2**3, 4.47),  # It dives at r = 0.
        (lambda r2: jnp.where(r2 < 9, 1e6, jnp.where(r2 < 16, -1.0, 0.0)), 3),
    ],
)
def test_the_bond_length_of_other_shapes(pair_energy, bond):
    length = 1 if bond is None else pytest.approx(bond / 2 ** (1 / 6), rel=0.1)
    assert round(half_side(pairwise(pair_energy, 8)), 12) == length


def test_a_mixture_takes_its_longest_bond_and_an_own_start_stays_inside():
    sizes = jnp.array([2.0, 2.0, 5.0, 5.0])
    mixture = pairwise(
        lambda r2, i, j: lennard_jones(r2, (sizes[i] + sizes[j]) / 2), 4, indexed=True
    )
    assert half_side(mixture) == pytest.approx(5, rel=0.02)
    assert pairwise(lennard_jones, 3, args=(0.1,), x0=np.eye(3)).bounds[0, 1] > 1


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [3.4e-10, 3.4])
def test_thirteen_atoms_in_real_units(sigma):
    problem = pairwise(lennard_jones, 13, args=(sigma,))
    result = jaxsa.minimize(problem, patience=0.5)
    assert result.success and result.fun == pytest.approx(ICOSAHEDRON)
    cooling = jaxsa.schedules.geometric(0.5, 0.005)
    grid = jaxsa.Grid(problem, sigma2=0.003 * sigma**2, schedule=cooling, chains=32, steps=100_000)
    assert jaxsa.sweep(grid).best[1] == pytest.approx(ICOSAHEDRON, abs=0.2)


@pytest.mark.slow
def test_a_variance_in_the_wrong_units_is_named():
    with pytest.warns(jaxsa.SweepWarning, match="No proposal was accepted.*own units"):
        jaxsa.sweep(jaxsa.Grid(pairwise(lennard_jones, 4, args=(3.4e-10,)), chains=2, steps=50))


@pytest.mark.parametrize(
    "bounds",
    [(np.array([0, 1]), np.array([5, 6])), [np.array([0, 1]), jnp.array([5, 6])], ([0, 1], [5, 6])],
)
def test_bounds_with_two_readings_name_both(bounds):
    both = r"\[\(0.0, 1.0\), \(5.0, 6.0\)\].*\(lower, upper\).*\[\(0.0, 5.0\), \(1.0, 6.0\)\]"
    with pytest.warns(UserWarning, match=both):
        assert jaxsa.Problem(jnp.sum, bounds=bounds).bounds.tolist() == [[0, 1], [5, 6]]
    with pytest.warns(UserWarning, match=both):
        jaxsa.minimize(jnp.sum, bounds=bounds, maxfun=1)


def test_bounds_with_one_reading_pass_and_longer_arrays_get_the_remedy():
    for bounds in (
        [(0, 1), (5, 6)],
        [[0, 1], [5, 6]],
        (np.array([0, 1]),) * 2,
        np.array([[0, 1], [5, 6]]),
    ):
        assert jaxsa.Problem(jnp.sum, bounds=bounds).bounds[0].tolist() == list(bounds[0])
    with pytest.raises(ValueError, match=r"Bounds\(lower, upper\)"):
        jaxsa.Problem(jnp.sum, bounds=(np.zeros(3), np.ones(3)))
