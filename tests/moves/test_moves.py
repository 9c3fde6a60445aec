import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsa
from jaxsa import moves
from tests.support import assert_agrees, assert_disagrees, normal_starts, springs

CHAINS = 4096


def _drifting(key, value, variance):
    """A walk with a drift of 0.3 standard deviations."""
    step = jnp.sqrt(variance) * (0.3 + jax.random.normal(key, value.shape))
    return value + step, -0.6 * jnp.sum(step) / jnp.sqrt(variance)


def _drifting_without_hastings(key, value, variance):
    return _drifting(key, value, variance)[0], 0.0


def _drifting_together(key, rows, mask, variance):
    new, _ = _drifting(key, rows, variance)
    return new, -0.6 * jnp.sum(jnp.where(mask[:, None], new - rows, 0)) / jnp.sqrt(variance)


MOVES = {
    "scaled": moves.gaussian([0.5, 1, 2, 1]),
    "uniform": moves.uniform(),
    "laplace": moves.laplace(),
    "cauchy": moves.cauchy(),
    "weighted": moves.weighted([1, 2, 3, 4]),
    "custom": moves.custom(_drifting),
    "joint": moves.joint(_drifting_together),
    "all": moves.weighted(
        [1, 2, 3, 4],
        moves.mixture([moves.laplace([0.5, 1, 2, 1]), moves.cauchy(), moves.custom(_drifting)]),
    ),
}


def _sample(move, kernel):
    problem = springs(4, x0=np.full(4, 2.0))
    grid = jaxsa.Grid(problem, d=2, sigma2=1, chains=CHAINS, steps=500, move=move, kernel=kernel)
    return jaxsa.sweep(grid).x[0, 0].T


def _cases():
    for name in MOVES:
        for kernel in ("wide", "reference") if name == "joint" else ("local", "wide", "reference"):
            quick = (name, kernel) == ("all", "local")
            yield pytest.param(name, kernel, marks=[] if quick else [pytest.mark.slow])


@pytest.mark.parametrize(("name", "kernel"), list(_cases()))
def test_every_move_samples_the_boltzmann_law(name, kernel):
    x = _sample(MOVES[name], kernel)
    assert_agrees(x, 0)
    assert_agrees(x**2, 1)


@pytest.mark.slow
def test_a_move_without_its_hastings_term_does_not():
    assert_disagrees(_sample(moves.custom(_drifting_without_hastings), "local"), 0)


@pytest.mark.parametrize(
    ("move", "law"),
    [
        (moves.gaussian(), stats.norm()),
        (moves.uniform(), stats.uniform(-(3**0.5), 2 * 3**0.5)),
        (moves.laplace(), stats.laplace(scale=0.5**0.5)),
        (moves.cauchy(), stats.cauchy()),
    ],
)
def test_increments_have_their_law(move, law):
    noise = np.ravel(
        jax.jit(lambda: move.draw_noise(jax.random.key(0), (5000, 2, 3), jnp.float32))()
    )
    assert stats.kstest(noise, law.cdf).pvalue > 1e-6
    assert stats.kstest(1.15 * noise, law.cdf).pvalue < 1e-6


@pytest.mark.slow
def test_budget_scales_mixtures_and_weights_set_the_size_of_a_step():
    """On a flat energy every move is accepted, so each coordinate's variance is the proposal's."""
    scale = np.array([[1.0, 2], [3, 4], [5, 6]])
    sizes = moves.mixture([moves.gaussian(scale), moves.uniform(2 * scale)], [3, 1])
    problem = jaxsa.problems.separable(lambda x: 0.0, 3, site_size=2, x0=np.zeros((3, 2)))
    grid = jaxsa.Grid(
        problem, d=2, sigma2=0.5, chains=CHAINS, steps=10, move=moves.weighted([1, 0, 1], sizes)
    )
    exact = (0.75 + 0.25 * 4) * scale[[0, 2]] ** 2 * 0.5 / 2
    for variance, factor in ("budget", 1), ("per_coordinate", 2):
        result = jaxsa.sweep(grid.replace(variance=variance))
        x = np.moveaxis(result.x[0, 0], 0, -1)
        assert not x[1].any()
        assert_agrees(x[[0, 2]] ** 2, 10 * factor * exact)
        assert_agrees(result.jump_distance, factor * exact.sum())
        assert (result.acceptance == 1).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: {"move": moves.gaussian(0)}, "scale must be finite and positive"),
        (lambda: {"move": moves.gaussian([1, 2])}, r"scale has shape \(2,\)"),
        (lambda: {"move": moves.weighted([1, 2])}, "each of the 4 sites"),
        (lambda: {"move": moves.weighted([0, 0, 0, 0])}, "not all zero"),
        (lambda: {"move": moves.weighted([1, 0, 0, 0]), "d": 2}, "only 1 sites"),
        (lambda: {"move": moves.mixture([MOVES["weighted"]])}, "on the outside"),
        (lambda: {"move": moves.mixture([moves.gaussian()], [1, 2])}, "1 moves got 2 weights"),
        (lambda: {"move": moves.mixture([])}, "empty"),
        (lambda: {"move": moves.gaussian}, "must be built with jaxsa.moves"),
        (lambda: {"move": MOVES["joint"], "kernel": "local"}, "joint move cannot"),
        (lambda: {"move": MOVES["all"], "problem": springs(4, boundary="wrap")}, "Hastings"),
    ],
)
def test_bad_moves_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxsa.Grid(**{"problem": springs(4), **build()})


def test_a_proposal_without_its_log_ratio_is_refused():
    move = moves.custom(lambda key, value, variance: value)
    with pytest.raises(TypeError, match=r"must return \(new, log_ratio\)"):
        jaxsa.sweep(jaxsa.Grid(springs(), move=move, starts=normal_starts(256)))


def _log_walk(key, value, variance):
    step = jnp.sqrt(variance) * jax.random.normal(key, value.shape)
    return value * jnp.exp(step), step.sum()


@pytest.mark.parametrize("kernel", ["indexed", "wide"])
@pytest.mark.slow
def test_a_pinned_site_adds_no_hastings_term(kernel):
    problem = jaxsa.Problem(lambda x: x[1], [1, 1], [(1, 1), (0, None)])
    options = {"d": 2, "sigma2": 2, "steps": 300, "chains": 4 * CHAINS, "kernel": kernel}
    result = jaxsa.sweep(jaxsa.Grid(problem, move=moves.custom(_log_walk), **options))
    assert_agrees(result.x[..., 1] < 0.1, 1 - np.exp(-0.1))
    with pytest.raises(ValueError, match="pin part of site 0"):
        jaxsa.Grid(problem.replace(site_size=2), move=moves.custom(_log_walk))
