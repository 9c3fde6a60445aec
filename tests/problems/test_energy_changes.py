"""The change computed from the terms that a move touches equals the difference of full energies."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsa
from jaxsa import problems
from jaxsa._engine.admission import traced

pytestmark = pytest.mark.unoptimized
TYPES = np.array([0, 1, 1, 0, 1, 0, 0])
DEPTH = np.array([[1.0, 1.5], [0.3, 0.5]])  # Not symmetric, so it shows the order of i and j.


def _mixture(r2, i, j, types, depth):
    return depth[types[i], types[j]] / (1 + r2)


PROBLEMS = {
    "lennard_jones": lambda: problems.lennard_jones(17),
    "morse": lambda: problems.morse(6, rho=3),
    "mixture": lambda: problems.pairwise(
        _mixture, 7, site_size=2, indexed=True, args=(TYPES, DEPTH)
    ),
    "rosenbrock": lambda: problems.rosenbrock(7),
    "hyperellipsoid": lambda: problems.hyperellipsoid(7),
    "rastrigin": lambda: problems.rastrigin(7),
    "polymer": lambda: problems.chained(
        lambda a, b, i: (i + 1) * jnp.sum((a - 2 * b) ** 2),
        6,
        site_size=2,
        indexed=True,
        bounds=(-3, 3),
    ),
    "dipoles": lambda: problems.separable(jnp.prod, 6, site_size=3, bounds=(-3, 3)),
}


@jax.jit
def priced(problem, x, sites, new):
    change = problem.structure.change(x, sites, x[sites], new)
    return change, problem.energy_of_rows(x), problem.energy_of_rows(x.at[sites].set(new))


@pytest.mark.parametrize("name", PROBLEMS)
def test_change_equals_full_difference(name, float64):
    problem = traced(jaxsa.Grid(PROBLEMS[name]())).grid.problem

    @given(st.permutations(range(problem.sites)), st.sampled_from([1, 5]), st.integers(0, 2**32))
    def check(order, d, seed):
        generator, sites = np.random.default_rng(seed), np.array(order[:d], np.int32)
        x, y = generator.uniform(-2, 2, (2, problem.sites, problem.site_size))
        change, before, after = map(np.asarray, priced(problem, x, sites, y[sites]))
        assert abs(change - (after - before)) <= 1e-12 * (1 + abs(before) + abs(after))

    check()


def test_indexed_pairs_come_in_order():
    x = np.random.default_rng(0).normal(size=(7, 2))
    pairs = zip(*np.triu_indices(7, 1), strict=True)
    exact = sum(_mixture(((x[i] - x[j]) ** 2).sum(), i, j, TYPES, DEPTH) for i, j in pairs)
    assert jax.jit(jaxsa.Problem.__call__)(PROBLEMS["mixture"](), x) == pytest.approx(
        exact, rel=1e-5
    )


def test_atoms_that_trade_places_never_overlap_on_the_way():
    x = np.array([[0, 0, 0], [1.1, 0, 0], [0, 1.2, 0]], np.float32)
    change, *_ = priced(problems.lennard_jones(3), x, np.array([0, 1]), x[[1, 0]])
    assert abs(change) < 1e-6


def _ring(x):
    return jnp.sum((x - jnp.roll(x, 1)) ** 2 + x**2) / 2


def _ring_change(x, sites, new, wraps=True):
    (i,), (value,) = sites, new
    neighbours = jnp.stack([x[i - 1], x[(i + 1) % len(x) if wraps else i + 1]])
    local = lambda v: (jnp.sum((v - neighbours) ** 2) + v**2) / 2  # noqa: E731
    return local(value) - local(x[i])


@pytest.mark.slow
def test_a_users_change_function_takes_the_steps_of_the_full_energy(float64):
    problem = jaxsa.Problem(_ring, bounds=[(-9, 9)] * 8, change=_ring_change)
    grid = jaxsa.Grid(problem, sigma2=1.0, chains=8, steps=600)
    local, full = jaxsa.sweep(grid), jaxsa.sweep(grid.replace(kernel="indexed"))
    assert local.chain_states.gap.any()  # Only the local kernel keeps one.
    np.testing.assert_allclose(local.best_x, full.best_x, atol=1e-12)
    np.testing.assert_allclose(local.energy, full.energy, atol=1e-12)


@pytest.mark.slow
def test_a_change_function_that_is_wrong_at_one_end_is_refused():
    wrong = functools.partial(_ring_change, wraps=False)
    with pytest.raises(ValueError, match=r"change disagrees with the energy: moving sites \[99\]"):
        jaxsa.Grid(jaxsa.Problem(_ring, bounds=[(-9, 9)] * 100, change=wrong))
