"""Each searcher alone, so that none can hide behind the others."""

import contextlib
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import jaxsa
from jaxsa import problems
from jaxsa._minimize import descent, hops
from jaxsa._minimize.anneal import Annealer
from jaxsa._minimize.cloud import Cloud
from jaxsa._minimize.kit import Found, Kit
from jaxsa._minimize.ledger import Ledger
from jaxsa._minimize.minima import Minima
from jaxsa._minimize.objective import Objective
from jaxsa._minimize.polish import Polisher
from jaxsa._minimize.region import Region
from jaxsa._minimize.scan import scan
from jaxsa._runner.devices import Devices
from jaxsa._runner.workers import Workers
from tests.support import assert_agrees, assert_disagrees, springs


@pytest.fixture
def kit_for(float64):
    def build(problem, chains=None):
        objective = Objective(problem, Ledger(2**62, -math.inf, math.inf), workers, None)
        random = np.random.default_rng(0)
        return Kit(objective, Region(objective, random), Minima(lambda x: x, 5), random, chains)

    with contextlib.closing(Workers(Devices(1))) as workers, np.errstate(all="ignore"):
        yield build


def residual(x, matrix, data):
    return ((matrix @ x - data) ** 2).sum()


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.slow
def test_descents_solve_bounded_least_squares(kit_for, exact):
    random = np.random.default_rng(1)
    matrix, data = random.normal(size=(30, 20)) * np.logspace(0, 2, 20), 50 * random.normal(size=30)
    kit = kit_for(jaxsa.Problem(residual, bounds=[(-1, 1)] * 20, args=(matrix, data)))
    reached = Polisher(kit, exact, (2, 2), memory=10).polish(kit.region.starts(4), 10**7)
    solution = lsq_linear(matrix, data, (-1, 1), method="bvls", tol=1e-14)
    assert reached.done.all() and np.count_nonzero(solution.active_mask) >= 3
    np.testing.assert_allclose(reached.x, np.tile(solution.x, (4, 1)), atol=1e-6 if exact else 1e-4)
    np.testing.assert_allclose(reached.energy, 2 * solution.cost, rtol=1e-13 if exact else 1e-10)


def mixture(squared, i, j, charge):
    return jnp.asarray(charge)[i] * (1 + j) / jnp.sqrt(squared) + squared**-6


@pytest.mark.parametrize(
    ("n", "size"), [(2, 3), (9, 2), pytest.param(16, 3, marks=pytest.mark.slow)]
)
def test_the_fast_pair_gradient_is_jax_grad(n, size, float64):
    charge, x = np.linspace(-1, 2, n), 1e4 + 3 * np.random.default_rng(n).normal(size=(n, size))
    problem = problems.pairwise(mixture, n, site_size=size, indexed=True, args=(charge,))
    shares, gradient = jax.jit(problem.energy.shares_and_gradient)(x, (charge,))
    energy, expected = jax.jit(jax.value_and_grad(problem))(x)
    np.testing.assert_allclose(gradient, expected, rtol=1e-9)
    assert float(shares.sum()) == pytest.approx(float(energy), rel=1e-10)
    pairs = [mixture(((x[0] - x[j]) ** 2).sum(), 0, j, charge) for j in range(1, n)]
    assert float(shares[0]) == pytest.approx(float(sum(pairs)) / 2, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [problems.lennard_jones(5), problems.rosenbrock(5)])
def test_descents_lower_for_accelerators(problem, float64):
    ones = np.ones(problem.space.size)
    shared = descent.Terrain(problem, -ones, ones, ones, np.float64(1)), np.int32(9)
    lanes = descent.blank(problem, 4, 6), descent.Orders.to_polish(np.tile(ones, (4, 1)))
    energies = jax.jit(lambda: descent.descend(0, True, shared, lanes)[0].energy)
    assert jax.export.export(energies, platforms=["cuda"])().out_avals[0].shape == (4,)


@pytest.mark.slow
@pytest.mark.parametrize("sites", [4, 64])
def test_the_mixed_move_samples_the_boltzmann_law(kit_for, sites, monkeypatch):
    """On the wide kernel and on the local one. At one temperature, resampling does nothing."""
    kit, walk, last = kit_for(springs(sites, bounds=(-8, 8)), chains=512), Annealer._walk, []
    monkeypatch.setattr(Annealer, "_walk", lambda *given: last.append(walk(*given)) or last[-1])
    Annealer(kit, ladder=False).run(0.5, 0.5, 100, 1)
    assert_agrees(last[-1].energy, sites * 0.5 / 2)
    assert_disagrees(last[-1].energy, sites * 0.7 / 2)


@pytest.mark.slow
@pytest.mark.parametrize("ladder", [False, True])
def test_annealing_alone_finds_the_lowest_well(kit_for, ladder):
    kit = kit_for(problems.rastrigin(6))
    points, energies = Annealer(kit, ladder=ladder).run(20, 0.01, 2000, 1)
    assert abs(points[0]).max() < 0.1 and energies[0] == kit.ledger.energy


def test_a_scan_puts_every_coordinate_in_its_best_well(kit_for):
    kit, x = kit_for(problems.rastrigin(20)), np.full(20, 3.0)
    assert abs(scan(kit, Found(x, 180.0), 128, 1).x).max() < 0.05
    assert kit.ledger.nfev <= 20 * 192 + 8


@pytest.mark.parametrize(
    ("n", "evaluations"), [(10, 7000), pytest.param(300, 100_000, marks=pytest.mark.slow)]
)
def test_a_cloud_learns_an_ellipsoid_at_the_usual_rate(n, evaluations):
    """A cloud that did not adapt its shape would need thousands of times as many."""
    cloud, weights = Cloud(n, 1.0, 10 + n // 30, np.random.default_rng(0)), np.logspace(0, 6, n)
    weights = weights if n == 10 else weights ** (1 / 2)
    for _ in range(evaluations // cloud.samples):
        cloud.tell(np.argsort((cloud.ask() - 1) ** 2 @ weights))
    assert (cloud.mean - 1) ** 2 @ weights < 1e-8


def test_relocation_brings_a_stray_particle_to_a_hollow(kit_for):
    kit = kit_for(problems.lennard_jones(7, bounds=(-9, 9)))
    cluster = np.vstack([np.eye(3), -np.eye(3), [[6, 0, 0]]]) / math.sqrt(2)
    mover, binding = hops.Mover(kit.region, kit.random, 3), np.array([-2.0] * 6 + [0])
    moved = [mover.relocate(cluster.ravel(), binding).reshape(7, 3) for _ in range(200)]
    apart = np.array([np.linalg.norm(x[:6] - x[6], axis=1) for x in moved])
    returned = apart.min(axis=1) < 1.1
    assert 0.4 < returned.mean() < 0.7
    assert (
        np.median((apart[returned] < 1.4).sum(axis=1)) >= 3
        and np.median(apart[returned].min(axis=1)) > 0.8
    )
