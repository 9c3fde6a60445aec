"""Each method alone, so that none can hide behind the others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import jaxsa
from jaxsa import problems
from jaxsa._engine.admission import traced
from jaxsa._minimize.descent import relaxation
from jaxsa._minimize.descent.descent import Descent
from jaxsa._minimize.descent.relaxation import DescentGoal
from jaxsa._minimize.methods.anneal import Annealing
from jaxsa._minimize.methods.anneal_fast import FastAnnealing
from jaxsa._minimize.methods.evolution import DifferentialEvolution
from jaxsa._minimize.methods.gaussian import CMAES
from jaxsa._minimize.methods.scan import scan
from jaxsa._minimize.state import Point
from jaxsa._runner.run import Run
from jaxsa.cooperation import population
from tests.support import assert_agrees, assert_disagrees, springs


def residual(x, matrix, data):
    return ((matrix @ x - data) ** 2).sum()


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.slow
@pytest.mark.unoptimized
def test_lbfgs_solves_bounded_least_squares(context_for, exact):
    random = np.random.default_rng(1)
    matrix, data = random.normal(size=(30, 20)) * np.logspace(0, 2, 20), 50 * random.normal(size=30)
    problem = jaxsa.Problem(residual, bounds=[(-1, 1)] * 20, args=(matrix, data))
    descent = Descent(context := context_for(problem, differentiate=exact))
    goal, starts = DescentGoal(descent.limits, 10_000), context.starts(4)
    reached = descent.start(lambda relax: relax(starts, goal), 10**7)()
    assert descent.is_compiled == exact
    solution = lsq_linear(matrix, data, (-1, 1), method="bvls", tol=1e-14)
    assert reached.done.all() and np.count_nonzero(solution.active_mask) >= 3
    np.testing.assert_allclose(reached.x, np.tile(solution.x, (4, 1)), atol=1e-6 if exact else 1e-4)
    np.testing.assert_allclose(reached.energy, 2 * solution.cost, rtol=1e-13 if exact else 1e-10)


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
def test_lbfgs_lowers_for_accelerators(context_for, problem):
    descent = Descent(context := context_for(problem))
    shared = descent.relaxer._shared(DescentGoal(descent.limits, 9), 2, 9)
    batch = descent.relaxer._batch(context.starts(2))
    rows = jax.jit(lambda: relaxation._advance(shared, batch)[0].rows)
    assert jax.export.export(rows, platforms=["cuda"])().out_avals[0].shape == batch.rows.shape


def annealing(context, chains, *, ladder=False):
    if context.region.size < 64:
        return Annealing(Descent(context), chains, ladder=ladder)
    return FastAnnealing(Descent(context), chains, context.evaluator.function, ladder=ladder)


@pytest.mark.slow
@pytest.mark.parametrize("sites", [4, 64])
def test_the_anneal_move_samples_the_boltzmann_law(context_for, sites, monkeypatch):
    """In NumPy and on the fast path. At one temperature, resampling does nothing."""
    context, team, seen = context_for(springs(sites, bounds=(-8, 8))), population(), []
    if sites == 4:
        meet = type(team).meet
        monkeypatch.setattr(type(team), "meet", lambda *a: seen.append(a[1]) or meet(*a))
    else:
        result = Run.result
        monkeypatch.setattr(Run, "result", lambda *a: seen.append(result(*a)) or seen[-1])
    annealing(context, 512).cool(np.zeros((512, sites)), 0.5, 0.5, 200 * sites, team)
    assert_agrees(np.ravel(seen[-1].energy), sites * 0.5 / 2)
    assert_disagrees(np.ravel(seen[-1].energy), sites * 0.7 / 2)


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("ladder", [False, True])
@pytest.mark.parametrize("sites", [6, 64])
def test_annealing_alone_finds_the_lowest_well(context_for, sites, ladder):
    context = context_for(problems.rastrigin(sites))
    context.objective.evaluate(context.starts(1))
    (found,) = annealing(context, 16, ladder=ladder).run(5 if sites == 6 else 8)
    assert abs(found.x).max() < 1e-6 and found.energy == context.state.best.energy


@pytest.mark.unoptimized
def test_evolution_alone_follows_a_bent_valley(context_for):
    context = context_for(problems.rosenbrock(3))
    found = DifferentialEvolution(Descent(context))._evolve(context.starts(24))
    assert found.x == pytest.approx(1, abs=0.05)


@pytest.mark.unoptimized
def test_a_scan_puts_every_coordinate_in_its_best_well(context_for):
    context, x = context_for(problems.rastrigin(20)), np.full(20, 3.0)
    assert abs(scan(context, Point(x, 180.0), 128, 1).x).max() < 0.05
    assert context.state.nfev <= 20 * 140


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
