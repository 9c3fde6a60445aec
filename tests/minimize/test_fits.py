"""Ill-conditioned fits from far starts, against `least_squares` begun at the truth."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares, minimize, rosen

import jaxsa
from jaxsa import numpy_energy

slow = pytest.mark.slow


def decays(b, t, xp):
    return b[0] * xp.exp(-b[1] * t) + b[2] * xp.exp(-b[3] * t) + b[4] * xp.exp(-b[5] * t)


def thermistor(b, t, xp):
    return b[0] * xp.exp(b[1] / (t + b[2]))


def power(b, t, xp):
    return b[0] * (b[1] + t) ** (-1 / b[2])


def pulse(b, t, xp):
    return b[0] * xp.exp(-(((t - b[1]) / b[2]) ** 2)) + b[3]


FITS = {  # The times, the truth, the noise and the start.
    decays: (np.linspace(0, 1.2, 24), [0.1, 1, 0.9, 3, 1.5, 5], 1e-5, [1, 0.3, 5, 5, 7, 8]),
    thermistor: (np.linspace(50, 125, 16), [0.005, 6200, 350], 2, [2, 300_000, 20_000]),
    power: (np.linspace(7, 12, 150), [-2500, 47, 0.93], 2e-3, [-1500, 45, 0.85]),
    pulse: (np.linspace(0, 1e-8, 60), [3e9, 4e-9, 1e-9, 2e8], 1e7, [1e9, 6e-9, 3e-9, 0]),
}


@slow
@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("model", FITS)
@pytest.mark.unoptimized
def test_a_fit_reaches_eight_digits_of_the_residual(model, xp):
    t, truth, noise, x0 = FITS[model]
    y = model(truth, t, np) + noise * np.random.default_rng(0).standard_normal(len(t))
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    exact = least_squares(
        lambda b: (model(b * truth, t, np) - y) / noise, np.ones(len(x0)), **tight
    )

    def squares(b):
        return ((model(b, t, xp) - y) ** 2).sum()

    with np.errstate(all="ignore"):
        result = jaxsa.minimize(squares if xp is jnp else numpy_energy(squares), x0, patience=0.1)
    assert result.success and (result.njev > 0) == (xp is jnp)
    assert result.fun == pytest.approx(2 * exact.cost * noise**2, rel=1e-8, abs=0)


@pytest.mark.parametrize("n", [10, pytest.param(70, marks=slow)])
def test_it_ends_no_higher_than_bfgs_from_the_same_start(n):
    x0 = np.full(n, 0.5)
    local = minimize(rosen, x0, method="BFGS")
    assert jaxsa.minimize(numpy_energy(rosen), x0, maxfun=6 * local.nfev).fun <= local.fun


def test_a_narrow_well_at_x0_is_followed_to_its_bottom():
    def energy(x):
        return 1e-4 * np.sum((x + 50) ** 2) - 5 * np.exp(-np.sum((x - 30) ** 2) / 0.02)

    result = jaxsa.minimize(numpy_energy(energy), [30.1] * 4, [(-100, 100)] * 4, maxfun=3000)
    assert result.x == pytest.approx(30, abs=1e-3)


def test_an_ill_conditioned_minimum_on_the_bounds_is_exact():
    from scipy.optimize import lsq_linear

    matrix = np.vander(np.linspace(0, 1, 30), 6)
    y, bounds = np.sin(7 * matrix[:, -2]), (-40, 40)
    exact = lsq_linear(matrix, y, bounds, method="bvls", tol=1e-15)
    energy = numpy_energy(lambda b: np.sum((matrix @ b - y) ** 2))
    result = jaxsa.minimize(energy, np.zeros(6), bounds, maxfun=1500)
    assert exact.active_mask.any() and result.fun == pytest.approx(2 * exact.cost, rel=1e-11)
    assert (abs(result.x) == 40).tolist() == (exact.active_mask != 0).tolist()


def test_a_function_with_the_digits_of_float32_is_followed_to_them():
    energy = numpy_energy(lambda x: 1 + rosen(x.astype(np.float32)))
    assert jaxsa.minimize(energy, [-1.2, 1, 0.5], maxfun=3000).fun < 1 + 1e-5


@slow
@pytest.mark.parametrize("seed", range(4))
def test_rings_of_ripples_in_two_dimensions_do_not_pass_for_the_minimum(seed):
    def salomon(x):
        radius = np.hypot(*(x - 13))
        return 1 - np.cos(2 * np.pi * radius) + radius / 10

    assert jaxsa.minimize(numpy_energy(salomon), bounds=[(-100, 100)] * 2, seed=seed).fun < 1e-6
