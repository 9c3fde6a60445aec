"""blackjax and evosax, each as one compiled `vmap` of `lax.scan`.

Both move every coordinate and evaluate the full energy. They get jaxsa's compiler option.
"""

import blackjax
import jax
import optax
from evosax.algorithms import SimulatedAnnealing
from jax import lax, random


def _batched(chain):
    options = {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else None
    return jax.jit(jax.vmap(chain), compiler_options=options)


def with_blackjax(energy, sigma, temperature, steps):
    walk = blackjax.additive_step_random_walk.normal_random_walk(
        lambda x: -energy(x) / temperature, sigma
    )

    def chain(key, x):
        def step(state, key):
            return walk.step(key, state)[0], None

        return lax.scan(step, walk.init(x), random.split(key, steps))[0]

    return _batched(chain)


def with_evosax(energy, sigma, temperature, steps):
    def chain(key, x):
        annealer = SimulatedAnnealing(1, x, std_schedule=optax.constant_schedule(sigma))
        params = annealer.default_params.replace(
            temperature_init=temperature, temperature_limit=temperature, boltzmann_constant=1.0
        )

        def step(state, key):
            ask_key, tell_key = random.split(key)
            points, state = annealer.ask(ask_key, state, params)
            return annealer.tell(tell_key, points, jax.vmap(energy)(points), state, params)[0], None

        return lax.scan(step, annealer.init(key, x, params), random.split(key, steps))[0]

    return _batched(chain)


PEERS = {"blackjax": with_blackjax, "evosax": with_evosax}
