"""Every kernel against answers known in closed form, each with a wrong twin that must fail."""

import jax
import numpy as np
import pytest
from scipy.stats import ks_2samp

import jaxsa
from tests.support import (
    KERNELS,
    assert_agrees,
    assert_disagrees,
    box_acceptance,
    kernels,
    normal_starts,
    spring_acceptance,
    springs,
)

CHAINS = 256
SIGMA2 = np.array([0.25, 1.0, 4.0, 5.9, 12.0, 50.0])


def check_one_coordinate(**options):
    grid = jaxsa.Grid(
        springs(), sigma2=SIGMA2, chains=CHAINS, steps=600, starts=normal_starts(CHAINS), **options
    )
    result = jaxsa.sweep(grid)
    assert result.x.dtype == result.acceptance.dtype == grid.dtype
    assert_agrees(result.acceptance[0], spring_acceptance(SIGMA2))
    best = result.jump_distance[0].mean(-1).argmax()
    assert SIGMA2[best] == 5.9
    assert result.acceptance[0, best].mean() == pytest.approx(0.44, abs=0.01)

    cold = grid.replace(schedule=0.3, starts=normal_starts(CHAINS, temperature=0.3))
    assert_agrees(jaxsa.sweep(cold).acceptance[0], spring_acceptance(SIGMA2, 0.3))
    too_warm = jaxsa.sweep(cold.replace(schedule=0.33))
    assert_disagrees(too_warm.acceptance[0], spring_acceptance(SIGMA2, 0.3))

    uniform = np.random.default_rng(0).uniform(size=(CHAINS, 1))
    box = grid.replace(problem=springs(stiffness=0.0, bounds=(0, 1)), starts=uniform)
    assert_agrees(jaxsa.sweep(box).acceptance[0], box_acceptance(SIGMA2))
    too_wide = box.replace(problem=springs(stiffness=0.0, bounds=(0, 1.05)))
    assert_disagrees(jaxsa.sweep(too_wide).acceptance[0], box_acceptance(SIGMA2))


@kernels()
def test_one_coordinate(kernel):
    check_one_coordinate(**kernel)


@pytest.mark.slow
@kernels()
def test_one_coordinate_in_float64(kernel, float64):
    check_one_coordinate(**kernel)


def _coupled(a, b):
    return (a**2 + b**2 + a * b) / 2


@kernels(quick=[])
def test_mean_energy_of_a_quadratic_is_half_k_t(kernel):
    problem = jaxsa.problems.chained(_coupled, 6, x0=np.zeros(6))
    grid = jaxsa.Grid(problem, d=[1, 4], sigma2=1, schedule=0.7, chains=2048, steps=300, **kernel)
    assert_agrees(jaxsa.sweep(grid).energy, 6 * 0.7 / 2)
    assert_disagrees(jaxsa.sweep(grid.replace(schedule=0.8)).energy, 6 * 0.7 / 2)


@kernels(quick=[])
def test_full_moves_jump_furthest_at_0234(kernel):
    k, lengths = 100, np.array([1.7, 2.38, 3.2])
    grid = jaxsa.Grid(
        springs(k),
        d=k,
        sigma2=lengths**2,
        chains=64,
        steps=1500,
        starts=normal_starts(64, k),
        **kernel,
    )
    result = jaxsa.sweep(grid)
    assert result.jump_distance[0].mean(-1).argmax() == 1
    assert result.acceptance[0, 1].mean() == pytest.approx(0.234, abs=0.01)
    # Given the length r of an increment, the acceptance is exactly 2Φ(−r/2).
    radius = 2.38 * np.sqrt(np.random.default_rng(0).chisquare(k, 10**6) / k)
    exact = np.mean(jax.scipy.special.erfc(radius / 8**0.5))
    assert_agrees(result.acceptance[0, 1], exact)
    assert_disagrees(result.acceptance[0, 0], exact)


@pytest.mark.slow
def test_fast_kernels_anneal_a_cluster_as_the_reference_does():
    grid = jaxsa.Grid(
        jaxsa.problems.lennard_jones(9),
        d=[1, 3],
        sigma2=0.03,
        schedule=jaxsa.schedules.geometric(1.0, 0.1),
        chains=2000,
        steps=700,
    )
    reference = jaxsa.sweep(grid.replace(kernel="reference", seed=1))

    def least_p(result):
        names = "energy", "best_energy", "acceptance", "jump_distance"
        pairs = ((getattr(result, name), getattr(reference, name)) for name in names)
        return min(ks_2samp(a, b, axis=-1, method="asymp").pvalue.min() for a, b in pairs)

    for name in ("local", "indexed", "wide", "accelerator"):
        assert least_p(jaxsa.sweep(grid.replace(**KERNELS[name]))) > 1e-6, name
    assert least_p(jaxsa.sweep(grid.replace(kernel="local", sigma2=0.04))) < 1e-6
