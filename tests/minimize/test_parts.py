"""Each method alone, so that none can hide behind the others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxsa._minimize.methods.anneal.compiled import CompiledAnnealing
from jaxsa._minimize.methods.anneal.host import HostAnnealing
from jaxsa._minimize.methods.coordinate_scan import scan
from jaxsa._minimize.methods.lbfgs import LBFGS, iteration
from scipy.optimize import lsq_linear

import jaxsa
from jaxsa import problems
from jaxsa._engine.admission import traced
from jaxsa._minimize.context import Point
from jaxsa._minimize.methods.cma_es import CMAES
from tests.support import assert_agrees, assert_disagrees, springs


def residual(x, matrix, data):
    return ((matrix @ x - data) ** 2).sum()


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.slow
@pytest.mark.unoptimized
def test_lbfgs_solves_bounded_least_squares(context_for, exact):
    random = np.random.default_rng(1)
    matrix, data = random.normal(size=(30, 20)) * np.logspace(0, 2, 20), 50 * random.normal(size=30)
    context = context_for(jaxsa.Problem(residual, bounds=[(-1, 1)] * 20, args=(matrix, data)))
    reached = LBFGS(context, exact, 4, memory=10).polish(context.region.starts(4), 10**7)
    solution = lsq_linear(matrix, data, (-1, 1), method="bvls", tol=1e-14)
    assert reached.done.all() and np.count_nonzero(solution.active_mask) >= 3
    np.testing.assert_allclose(reached.x, np.tile(solution.x, (4, 1)), atol=1e-6 if exact else 1e-4)
    np.testing.assert_allclose(reached.energy, 2 * solution.cost, rtol=1e-13 if exact else 1e-10)


def ready(kind, context):
    method = kind(context, local=None)
    assert method.is_ready(None)
    return method


def mixture(squared, i, j, charge):
    return jnp.asarray(charge)[i] * (1 + j) / jnp.sqrt(squared) + squared**-6


@pytest.mark.parametrize(
    ("n", "size"), [(2, 3), (9, 2), pytest.param(43, 3, marks=pytest.mark.slow)]
)
@pytest.mark.unoptimized
def test_the_fast_pair_gradient_is_jax_grad(n, size, float64):
    charge, x = np.linspace(-1, 2, n), 1e4 + 3 * np.random.default_rng(n).normal(size=(n, size))
    problem = problems.pairwise(mixture, n, site_size=size, indexed=True, args=(charge,))
    structure = traced(jaxsa.Grid(problem)).grid.problem.energy
    found, gradient = jax.jit(structure.energy_and_gradient)(x)
    energy, expected = jax.jit(jax.value_and_grad(problem))(x)
    np.testing.assert_allclose(gradient, expected, rtol=1e-9)
    assert float(found) == pytest.approx(float(energy), rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [problems.lennard_jones(5), problems.rosenbrock(5)])
def test_lbfgs_lowers_for_accelerators(problem, float64):
    ones = np.ones(problem.space.size)
    shared = iteration.BoundedProblem(problem, -ones, ones, ones, np.float64(1)), np.int32(9)
    lanes = iteration.blank(problem, 4, 6)
    energies = jax.jit(lambda: iteration.iterate_all(True, shared, lanes)[0].energy)
    assert jax.export.export(energies, platforms=["cuda"])().out_avals[0].shape == (4,)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "sites"), [(CompiledAnnealing, 4), (CompiledAnnealing, 64), (HostAnnealing, 4)]
)
def test_the_anneal_move_samples_the_boltzmann_law(context_for, kind, sites, monkeypatch):
    """On the wide kernel, the local one and NumPy. At one temperature, resampling does nothing."""
    context = context_for(springs(sites, bounds=(-8, 8)), chains=512, method="population")
    walk, last = kind.walk, []
    monkeypatch.setattr(kind, "walk", lambda *given: last.append(walk(*given)) or last[-1])
    ready(kind, context).cool(0.5, 0.5, 100, 1)
    assert_agrees(last[-1].energy, sites * 0.5 / 2)
    assert_disagrees(last[-1].energy, sites * 0.7 / 2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["population", "exchange"])
@pytest.mark.parametrize("kind", [CompiledAnnealing, HostAnnealing])
def test_annealing_alone_finds_the_lowest_well(context_for, method, kind):
    context = context_for(problems.rastrigin(6), method=method)
    points, energies = ready(kind, context).cool(20, 0.01, 2000, 1)
    assert abs(points[0]).max() < 0.1 and energies[0] == context.budget.energy


@pytest.mark.unoptimized
def test_a_scan_puts_every_coordinate_in_its_best_well(context_for):
    context, x = context_for(problems.rastrigin(20)), np.full(20, 3.0)
    assert abs(scan(context, Point(x, 180.0), 128, 1).x).max() < 0.05
    assert context.budget.nfev <= 20 * 140


@pytest.mark.parametrize(
    ("n", "evaluations"), [(10, 7000), pytest.param(300, 100_000, marks=pytest.mark.slow)]
)
def test_cma_es_learns_an_ellipsoid_at_the_usual_rate(n, evaluations):
    """A Gaussian that did not adapt its shape would need thousands of times as many."""
    cma, weights = CMAES(n, 1.0, 10 + n // 30, np.random.default_rng(0)), np.logspace(0, 6, n)
    weights = weights if n == 10 else weights ** (1 / 2)
    for _ in range(evaluations // cma.samples):
        cma.tell(np.argsort((cma.ask() - 1) ** 2 @ weights))
    assert (cma.mean - 1) ** 2 @ weights < 1e-8
