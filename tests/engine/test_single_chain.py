"""`jaxsa.kernel` under the user's own transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsa
from jaxsa import moves
from tests.support import (
    assert_agrees,
    assert_disagrees,
    box_acceptance,
    kernels,
    lennard_jones_energy,
    normal_starts,
    spring_acceptance,
    springs,
)


def sampler(pair, steps):
    """From starts, σ² and T to the last states and every step's info."""
    init, step = pair

    @jax.jit
    def run(starts, sigma2, temperature):
        def chain(key, x):
            keys = jax.random.split(key, steps)
            return lax.scan(lambda state, key: step(key, state, sigma2, temperature), init(x), keys)

        return jax.vmap(chain)(jax.random.split(jax.random.key(0), len(starts)), starts)

    return run


@pytest.mark.slow
@kernels()
def test_the_exact_answers(kernel):
    options = {name: value for name, value in kernel.items() if name != "unroll"}
    run = sampler(jaxsa.kernel(springs(3), **options), 300)
    state, info = run(normal_starts(512, 3, 0.5), 2.0, 0.5)
    assert_agrees(info.accepted.mean(1), spring_acceptance(2.0, 0.5))
    assert_agrees(state.energy, 3 * 0.5 / 2)
    assert_disagrees(
        run(normal_starts(512, 3, 0.5), 2.0, 0.6)[1].accepted.mean(1), spring_acceptance(2.0, 0.5)
    )


def _drift(key, value, variance):
    z = 0.3 + jax.random.normal(key)
    return value + jnp.sqrt(variance) * z, -0.6 * z


def _jointly(key, rows, mask, variance):
    return rows + jnp.sqrt(variance) * jax.random.normal(key, rows.shape), 0.0


MOVES = {
    "custom": moves.custom(_drift),
    "joint": moves.joint(_jointly),
    "mixture": moves.weighted(np.arange(1, 21), moves.mixture([moves.cauchy(), moves.uniform()])),
    "adaptive": moves.adaptive_weights(moves.adaptive(per_site=True, until=300), until=300),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MOVES)
def test_any_move_samples_the_boltzmann_law(name):
    run = sampler(jaxsa.kernel(springs(20), d=2, move=MOVES[name]), 2500)
    assert_agrees(run(np.zeros((256, 20)), 2.0, 0.7)[0].energy, 20 * 0.7 / 2)
    assert_disagrees(run(np.zeros((256, 20)), 2.0, 0.9)[0].energy, 20 * 0.7 / 2)


@pytest.mark.slow
def test_bounds_and_the_variance_budget():
    flat, starts = springs(2, 0.0, bounds=(0, 1)), np.random.default_rng(0).uniform(size=(256, 2))
    state, info = sampler(jaxsa.kernel(flat, d=2), 300)(starts, 0.5, 1.0)
    assert_agrees(info.accepted.mean(1), box_acceptance(0.25) ** 2)
    assert 0 <= state.x.min() <= state.x.max() <= 1


@pytest.mark.slow
def test_the_fast_path_takes_few_terms_and_its_energy_survives_an_overlap():
    init, step = jaxsa.kernel(jaxsa.problems.lennard_jones(40))
    starts = np.random.default_rng(0).uniform(-1.7, 1.7, (4, 40, 3))
    starts[:, 1] = starts[:, 0] + 0.01
    program = str(jax.make_jaxpr(step)(jax.random.key(0), init(starts[0]), 0.1, 1.0))
    assert "[1,40]" in program and "[20,40]" not in program
    state = sampler((init, step), 4000)(starts, 0.02, 0.1)[0]
    np.testing.assert_allclose(state.energy, lennard_jones_energy(state.x), rtol=1e-4)
    assert (state.energy < -50).all()


@pytest.mark.unoptimized
def test_plain_calls_with_a_dict_state_a_numpy_energy_and_an_old_key():
    energy = jaxsa.numpy_energy(lambda p: next(iter(p.values())) ** 2)
    init, step = jaxsa.kernel(jaxsa.Problem(energy, {"b": 3.0, "a": 0.0}), d=2)
    state = init({"a": 0.0, "b": 3.0})
    for key in jax.random.split(jax.random.PRNGKey(0), 100):
        state, _ = step(key, state, 1.0, 0)
    assert list(state.x) == ["b", "a"]
    assert state.energy == pytest.approx(state.x["b"] ** 2) and state.energy < 0.01


@pytest.mark.unoptimized
def test_bad_input():
    (init, step), key = jaxsa.kernel(springs(2, bounds=(0, 1))), jax.random.key(0)
    for call, message in (
        (lambda: jaxsa.kernel(springs(2), d=3), "has 2"),
        (lambda: jaxsa.kernel(springs(2), mvoe=None), "did you mean 'move'"),
        (lambda: init([0, 2]), "coordinate 1 .* outside"),
        (lambda: init(np.zeros((5, 2))), "jax.vmap"),
        (lambda: step(key, init([0, 0]), 0, 1), "sigma2 must be"),
        (lambda: step(key, init([0, 0]), 1, -1), "temperature must be"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    assert np.isnan(jax.jit(step)(key, init([0, 0]), 1.0, -1.0)[0].energy)
    with pytest.raises(NotImplementedError, match="biased"):
        jax.grad(lambda s: step(key, init([0, 0]), s, 1.0)[0].energy)(1.0)
