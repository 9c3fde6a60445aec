"""Derivatives against exact ones, with standard errors from independent seeds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate
from scipy.stats import norm

import jaxsa
from jaxsa import moves
from tests.support import (
    assert_agrees,
    assert_disagrees,
    box_acceptance,
    kernels,
    normal_starts,
    spring_acceptance,
    springs,
)

SEEDS = np.arange(48, dtype=np.uint32)
SIZE = {"chains": 32, "steps": 1500, "burn_in": 200}


def over_seeds(function, *arguments):
    """The value, then the derivative in each argument; each with the seeds along its last axis."""
    both = jax.value_and_grad(lambda arguments, seed: function(*arguments, seed=seed))
    outputs = jax.jit(lambda: jax.lax.map(lambda seed: both(arguments, seed), SEEDS))()
    return [np.moveaxis(np.asarray(leaf), 0, -1) for leaf in jax.tree.leaves(outputs)]


def slope(function, x):
    return (function(x * 1.001) - function(x * 0.999)) / (0.002 * x)


@kernels(quick=["local"])
def test_acceptance_of_a_spring(kernel):
    def measure(sigma2, temperature, seed):
        return jaxsa.acceptance(
            springs(x0=[3]), sigma2, 1, temperature, seed=seed, **SIZE, **kernel
        )

    value, in_sigma2, in_temperature = over_seeds(measure, 4.0, 1.0)
    assert_agrees(value, 0.5)
    assert_agrees(in_sigma2, -1 / (8 * np.pi))
    assert_disagrees(in_sigma2, -0.0342)  # What differentiating through the chain gives.
    assert_agrees(in_temperature, 1 / (2 * np.pi))
    assert_disagrees(in_temperature, 1.1 / (2 * np.pi))


@pytest.mark.slow
def test_acceptance_between_walls():
    def measure(sigma, seed):
        return jaxsa.acceptance(springs(stiffness=0.0, bounds=(0, 1)), sigma**2, seed=seed, **SIZE)

    value, in_sigma = over_seeds(measure, 0.5)
    assert_agrees(value, box_acceptance(0.25))
    assert_agrees(in_sigma, -2 * (norm.pdf(0) - norm.pdf(2)))


@pytest.mark.slow
def test_acceptance_on_a_step(float64):
    """f is 1e6 on [−1, 0) and 1e6 + 1 on [0, 1]."""

    def exact(sigma2, temperature):
        low = np.exp(-1 / temperature)
        within, across = box_acceptance(sigma2), box_acceptance(sigma2 / 4) - box_acceptance(sigma2)
        return within + 2 * across * low / (1 + low)

    problem = jaxsa.Problem(lambda x: 1e6 + (x >= 0), bounds=[(-1, 1)])
    value, in_sigma2, in_temperature = over_seeds(
        lambda s, t, seed: jaxsa.acceptance(problem, s, temperature=t, seed=seed, **SIZE), 0.5, 0.7
    )
    assert_agrees(value, exact(0.5, 0.7))
    assert_agrees(in_sigma2, slope(lambda s: exact(s, 0.7), 0.5))
    assert_agrees(in_temperature, slope(lambda t: exact(0.5, t), 0.7))


def spring_jump(sigma2, temperature=1.0, density=norm.pdf):
    """An increment ξ is accepted with mean probability 2Φ(−|ξ|/2√T)."""

    def integrand(z):
        return 4 * density(z) * sigma2 * z**2 * norm.cdf(-z * np.sqrt(sigma2 / temperature) / 2)

    return integrate.quad(integrand, 0, np.inf)[0]


@pytest.mark.slow
def test_jump_distance_in_per_coordinate_scales_and_temperature():
    scale = np.array([0.5, 3.0])

    def measure(scale, temperature, seed):
        problem = springs(2, x0=[0, 0])
        return jaxsa.jump_distance(problem, 2.0, 1, temperature, seed=seed, scale=scale, **SIZE)

    value, in_scale, in_temperature = over_seeds(measure, scale, 0.8)
    assert_agrees(value, np.mean([spring_jump(2 * s**2, 0.8) for s in scale]))
    assert_agrees(in_scale, [slope(lambda s: spring_jump(2 * s**2, 0.8), s) / 2 for s in scale])
    assert_agrees(
        in_temperature, slope(lambda t: np.mean([spring_jump(2 * s**2, t) for s in scale]), 0.8)
    )


@pytest.mark.slow
def test_a_mixture_of_heavy_tails():
    def density(z):
        return (np.exp(-(2**0.5) * z) / 2**0.5 + 1 / (np.pi * (1 + z**2))) / 2

    def measure(sigma2, seed):
        move = moves.mixture([moves.laplace(), moves.cauchy()])
        return jaxsa.jump_distance(springs(x0=[0]), sigma2, seed=seed, move=move, **SIZE)

    value, in_sigma2 = over_seeds(measure, 0.5)
    assert_agrees(value, spring_jump(0.5, density=density))
    assert_agrees(in_sigma2, slope(lambda s: spring_jump(s, density=density), 0.5))


@pytest.mark.slow
@pytest.mark.unoptimized
def test_vmap_of_grad_and_nan_energies_stay_finite():
    problem = jaxsa.Problem(lambda x: jnp.sum(jnp.sqrt(x)), [0.1, 0.1])
    both = jax.grad(lambda s, t: jaxsa.acceptance(problem, s, temperature=t, **SIZE), (0, 1))
    in_sigma2, in_temperature = jax.vmap(both, (0, None))(jnp.array([0.5, 5.0]), 0.5)
    assert (in_sigma2 < 0).all()
    assert (in_temperature > 0).all()


@pytest.mark.slow
@pytest.mark.unoptimized
def test_too_short_a_burn_in_is_warned_about():
    with pytest.warns(jaxsa.SweepWarning, match="still changing after burn_in=10"):
        jaxsa.acceptance(springs(x0=[900]), 0.1, chains=12, steps=100, burn_in=10)


def _half_defined(x, offset):
    return offset + jnp.where(x > -10, x**2 / 2, jnp.nan)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_bad_starts_and_rounding_are_warned_about_here_too():
    problem = jaxsa.Problem(_half_defined, bounds=[(-100, 10)], args=(0.0,))
    both = jax.value_and_grad(lambda sigma2: jaxsa.acceptance(problem, sigma2))
    with pytest.warns(jaxsa.SweepWarning, match="started where the energy is NaN"):
        assert both(4.0) == pytest.approx((0.5, -1 / (8 * np.pi)), abs=0.01)
    with pytest.warns(jaxsa.SweepWarning, match="float64"):
        jaxsa.acceptance(problem.replace(x0=[0], args=(1e8,)), 4.0)
    with pytest.warns(jaxsa.SweepWarning) as caught:
        jaxsa.tune(problem, target=0.1)
    assert "started where the energy is NaN" in str(caught[0].message)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_traced_variance_or_temperature_below_zero_gives_nan():
    def measure(sigma2, temperature):
        return jaxsa.acceptance(springs(x0=[0]), sigma2, temperature=temperature, **SIZE)

    both = jax.jit(jax.value_and_grad(measure, (0, 1)))
    for point in (-1.0, 1.0), (4.0, -0.5):
        assert np.isnan(jax.tree.leaves(both(*point))).all()
    assert np.isnan(jax.jit(jax.value_and_grad(lambda s: _swept(sigma2=s)))(-1.0)).all()


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda s: jaxsa.acceptance(springs(), s), "sigma2"),
        (lambda t: jaxsa.jump_distance(springs(), 1.0, temperature=t), "temperature"),
        (lambda s: _swept(sigma2=s), "sigma2"),
    ],
)
def test_under_grad_alone_a_bad_number_is_refused_by_name(function, name):
    with pytest.raises(ValueError, match=f"{name} must be finite and .*positive, got -1"):
        jax.grad(function)(-1.0)


@pytest.mark.slow
def test_gradient_memory_does_not_grow_with_steps():
    def text(steps):
        gradient = jax.grad(lambda s: jaxsa.acceptance(springs(), s, steps=steps))
        return str(jax.make_jaxpr(gradient)(1.0))

    short = text(7777)
    assert abs(len(text(10**8)) - len(short)) < 100
    assert "[7777" not in short


GRID = jaxsa.Grid(springs(), sigma2=[1.0, 4.0], chains=512, steps=1000, starts=normal_starts(512))


@pytest.mark.slow
def test_the_gradient_of_a_sweep():
    def per_chain(sigma2):
        result = jaxsa.sweep(GRID.replace(sigma2=sigma2))
        return result.acceptance[0], result.jump_distance[0]

    sigma2 = jnp.array([1.0, 4.0])
    acceptance, jump = jax.jit(lambda s: jax.jvp(per_chain, (s,), (jnp.ones(2),))[1])(sigma2)
    assert_agrees(acceptance, slope(spring_acceptance, np.array([1.0, 4.0])))
    assert_agrees(jump, [slope(spring_jump, s) for s in (1.0, 4.0)])

    def mean(sigma2):
        result = jaxsa.sweep(GRID.replace(sigma2=sigma2))
        return result.acceptance[0, 1].mean(), result.best_energy

    gradient, best = jax.grad(mean, has_aux=True)(sigma2)
    np.testing.assert_allclose(gradient, [0, acceptance[1].mean()], rtol=1e-3)
    assert best.shape == (1, 2, 512)


def _swept(name="acceptance", run=jaxsa.sweep, **changes):
    return getattr(run(GRID.replace(**changes)), name).mean()


def _custom(key, value, variance):
    return value + jax.random.normal(key) * jnp.sqrt(variance), 0.0


REFUSED = {
    "energy": (lambda s: _swept("energy", sigma2=s), r"result\.energy.*\.acceptance"),
    "jitted": (lambda s: _swept("best_x", jax.jit(jaxsa.sweep), sigma2=s), r"result\.best_x"),
    "temperature": (lambda t: _swept(schedule=t), "temperature.*jaxsa.acceptance"),
    "args": (lambda k: _swept(problem=springs(stiffness=k)), "args"),
    "closure": (lambda k: _swept(problem=jaxsa.Problem(lambda x: k * x**2, [0])), "closes over"),
    "schedule": (lambda t: _swept(schedule=lambda step: t), "closes over"),
    "curve": (lambda s: _swept(sigma2=jaxsa.Curve([1.0], s[None])), "curve"),
    "uniform": (lambda s: _swept(sigma2=s, move=moves.uniform()), "uniform.*Gaussian"),
    "custom": (lambda s: _swept(sigma2=s, move=moves.custom(_custom)), "your own move"),
    "adaptive": (lambda s: _swept(sigma2=s, move=moves.adaptive()), "jaxsa.tune"),
    "second": (jax.grad(lambda s: _swept(sigma2=s)), "first derivatives only"),
    "equilibrium": (lambda k: jaxsa.acceptance(springs(stiffness=k), 1.0), "args.*theory.predict"),
    "start": (lambda x: jaxsa.acceptance(springs(x0=x[None]), 1.0), "start"),
}


@pytest.mark.parametrize("name", REFUSED)
@pytest.mark.unoptimized
def test_a_derivative_that_would_be_wrong_is_an_error(name):
    function, message = REFUSED[name]
    with pytest.raises(NotImplementedError, match=message):
        jax.eval_shape(jax.grad(function), 1.0)


def test_forward_mode_is_refused_too():
    with pytest.raises(NotImplementedError, match=r"result\.energy"):
        jax.jit(jax.jacfwd(lambda s: _swept("energy", sigma2=s))).lower(1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma2": [1, 2]}, "one d and one sigma2"),
        ({"burnin": 5}, "did you mean 'burn_in'"),
        ({"burn_in": -1}, "burn_in must be"),
        ({"temperature": -1}, "temperature must be"),
        ({"scale": 2, "move": moves.cauchy()}, "only one"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxsa.acceptance(springs(), **{"sigma2": 1, **options})
