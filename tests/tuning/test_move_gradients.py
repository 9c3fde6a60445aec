"""Derivatives of equilibrium statistics in the numbers of a move, and moves that are trained."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm

import jaxsa
from jaxsa import domains, moves, problems
from tests.support import assert_agrees, assert_disagrees, spring_acceptance, springs
from tests.tuning.exact import assert_matches, gradient, transitions
from tests.tuning.test_gradients import SIZE, over_seeds, spring_jump

slow = pytest.mark.slow


def estimate(measure, point):
    _, slopes = over_seeds(measure, np.asarray(point))
    return slopes.mean(axis=-1), slopes.std(axis=-1, ddof=1) / np.sqrt(slopes.shape[-1])


@slow
@pytest.mark.parametrize(
    ("function", "of_spring"),
    [(jaxsa.acceptance, spring_acceptance), (jaxsa.jump_distance, spring_jump)],
)
def test_weights_and_scales_at_any_depth(function, of_spring):
    def measure(p, seed):
        inner = moves.mixture([moves.gaussian(p[0:2]), moves.gaussian(p[2])], [p[3], 1.0])
        move = moves.weighted(p[5:], moves.mixture([inner, moves.gaussian(12.0)], [1.0, p[4]]))
        return function(springs(2, x0=[0, 0]), 1.0, seed=seed, move=move, **SIZE | {"chains": 128})

    def exact(p):
        inner = [(p[3] * of_spring(s**2) + of_spring(p[2] ** 2)) / (1 + p[3]) for s in p[:2]]
        return np.average((np.array(inner) + p[4] * of_spring(144.0)) / (1 + p[4]), weights=p[5:])

    point = [0.3, 1.5, 5.0, 2.0, 0.5, 1.0, 2.0]
    assert_matches(estimate(measure, point), gradient(exact, point))


ENERGIES = np.array([0.0, 1.0, 0.3, 2.0])


def _choose(logits, key, x):
    return jax.random.categorical(key, logits)


def _of_choice(logits, new, x):
    return jax.nn.log_softmax(logits)[new]


@slow
def test_a_users_proposal_of_a_choice():
    problem = jaxsa.Problem(lambda x: jnp.asarray(ENERGIES)[x].sum(), domain=domains.choices(3, 4))

    def measure(p, seed):
        move = moves.parametric(_choose, _of_choice, p[1:], per_site=True)
        return jaxsa.acceptance(problem, 1.0, 1, p[0], seed=seed, move=move, **SIZE)

    def exact(p):
        proposal, law = (
            np.tile(np.exp(p[1:]) / np.exp(p[1:]).sum(), (4, 1)),
            np.exp(-ENERGIES / p[0]),
        )
        return law @ transitions(proposal, ENERGIES, p[0])[1].sum(axis=1) / law.sum()

    point = [0.9, 0.0, 0.5, -1.0, 1.0]
    assert_matches(estimate(measure, point), gradient(exact, point))


def _network(weights, x):
    """The mean and the width of a step, from one hidden layer."""
    hidden = jnp.tanh(weights["in"] @ x + weights["bias"])
    shift, log_width = jnp.split(weights["out"] @ hidden + weights["offset"], 2)
    return x + shift, jnp.exp(log_width)


def _sample(weights, key, x):
    mean, width = _network(weights, x)
    return mean + width * jax.random.normal(key, x.shape)


def _log_density(weights, new, x):
    return norm.logpdf(new, *_network(weights, x)).sum()


@slow
def test_a_network_is_trained_with_optax_and_stays_exact():
    widths, rng = np.array([0.3, 1.5]), np.random.default_rng(0)
    problem = jaxsa.Problem(lambda x: jnp.sum((x / widths) ** 2) / 2, x0=[0.0, 0.0])
    weights = {"in": rng.normal(size=(8, 2)) / 3, "bias": np.zeros(8)}
    weights |= {"out": np.zeros((4, 8)), "offset": np.array([0, 0, -1.0, -1])}
    size = {"chains": 64, "steps": 100, "burn_in": 100}

    def loss(weights, seed):
        move = moves.parametric(_sample, _log_density, weights)
        return -jnp.log(jaxsa.jump_distance(problem, 1.0, move=move, seed=seed, **size))

    optimiser, both = optax.adam(0.03), jax.jit(jax.value_and_grad(loss))
    state = optimiser.init(weights)
    for seed in range(100):
        value, slope = both(weights, seed)
        step, state = optimiser.update(slope, state)
        weights = optax.apply_updates(weights, step)
    best_isotropic = max(
        jax.vmap(lambda s: jaxsa.jump_distance(problem, s, d=2))(jnp.geomspace(0.5, 50, 7))
    )
    assert np.exp(-value) > 3 * best_isotropic

    def squares(log_density):
        move = moves.parametric(_sample, log_density, weights)
        result = jaxsa.sweep(jaxsa.Grid(problem, move=move, chains=20_000, steps=300))
        return result.x[0, 0].T ** 2

    assert_agrees(squares(_log_density), widths**2)
    assert_disagrees(squares(lambda weights, new, x: 0.0), widths**2)


def _walk(width, key, x):
    return x + width * jax.random.normal(key, x.shape)


@slow
@pytest.mark.unoptimized
@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
def test_a_density_that_is_not_normalised_is_warned_about(wrap):
    def measure(width):
        move = moves.parametric(_walk, lambda s, new, x: -jnp.sum((new - x) ** 2) / s**2 / 2, width)
        return jaxsa.acceptance(springs(x0=[0]), 1.0, move=move, steps=100, burn_in=100)

    with pytest.warns(jaxsa.SweepWarning, match="does not average to zero"):
        wrap(jax.grad(measure))(1.0).block_until_ready()


def _density(width, new, x):
    return norm.logpdf(new, x, width).sum()


@slow
@pytest.mark.unoptimized
def test_a_checkpoint_knows_the_parameters_of_its_move(tmp_path):
    def grid(width, steps):
        move = moves.parametric(_walk, _density, width)
        return jaxsa.Grid(springs(2, bounds=(-1, 1)), move=move, chains=4, steps=steps)

    jaxsa.sweep(grid(0.5, 50), checkpoint=tmp_path / "run.nc")
    with pytest.raises(ValueError, match="move"):
        jaxsa.sweep(grid(0.6, 100), checkpoint=tmp_path / "run.nc")
    resumed = jaxsa.sweep(grid(0.5, 100), checkpoint=tmp_path / "run.nc")
    np.testing.assert_array_equal(resumed.x, jaxsa.sweep(grid(0.5, 100)).x)
    assert (abs(resumed.x) <= 1).all()


@pytest.mark.parametrize(
    ("sample", "log_density", "message"),
    [
        (_walk, lambda s, new, x: norm.logpdf(new, x, s), "one number"),
        (lambda s, key, x: x[:1], _density, "sampled state"),
        (lambda s, key, x: x + float(s), _density, "JAX functions of their parameters"),
        (_walk, 0.5, "log_density must be a function"),
    ],
)
def test_bad_proposals(sample, log_density, message):
    with pytest.raises((ValueError, TypeError), match=message):
        move = moves.parametric(sample, log_density, 0.5)
        jaxsa.sweep(jaxsa.Grid(springs(3), move=move, chains=2, steps=2))


@slow
@pytest.mark.unoptimized
def test_a_weight_of_zero_holds_against_swaps_under_jit_too():
    problem = problems.quadratic_assignment(np.eye(5), np.eye(5), x0=np.arange(5))
    move = moves.weighted([1, 1, 0, 1, 1], moves.swap())
    result = jax.jit(jaxsa.sweep)(jaxsa.Grid(problem, move=move, chains=16, steps=50))
    assert (result.x[..., 2] == 2).all()
    assert (result.x[..., 1] != 1).any()
