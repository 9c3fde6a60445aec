"""Grids of a user's own functions, with a checkpoint and a result of each in fixtures/.

Commit aceb3db wrote those files, on JAX 0.10.2. They, and these grids, must never change.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsa
from tests.stored import FIXTURES, pause

PAUSED, STEPS = 170, 400
TIMES = np.linspace(0, 3, 20)
SIGNAL = 2 * np.exp(-0.7 * TIMES)
ERRORS = np.linspace(0.1, 0.3, 20)
COOLING = {"start": 2.0, "time": 150.0}


def misfit(p, power):
    return jnp.sum(((p["height"] * jnp.exp(-p["decay"] * TIMES) - SIGNAL) / ERRORS) ** power)


def numpy_misfit(p, weights):
    return np.sum(weights * (p[0] * np.exp(-p[1] * TIMES) - SIGNAL) ** 2)


def mie(r2, depth):
    return depth * (r2**-4 - 2 * r2**-2)


def long_bond(r2):
    return (jnp.sqrt(r2) - 1.6) ** 2


def wells(x, centres):
    return jnp.sum((x - centres) ** 2)


def wells_change(x, sites, new, centres):
    return jnp.sum((new - centres[sites]) ** 2 - (x[sites] - centres[sites]) ** 2)


def scattered(key):
    return jax.random.normal(key, (8,))


def drift(key, value, variance):
    z = 0.3 + jax.random.normal(key)
    return value + jnp.sqrt(variance) * z, -0.6 * z


def cooling(step):
    return COOLING["start"] * jnp.exp(-step / COOLING["time"])


def _grid(problem, **options):
    defaults = {"sigma2": 0.05, "schedule": 0.2, "chains": 4, "steps": STEPS, "platform": "cpu"}
    return jaxsa.Grid(problem, **defaults | options)


GRIDS = {
    "fit": lambda: _grid(
        jaxsa.Problem(misfit, {"height": 1.0, "decay": 1.0}, (0, 5), args=(2,)), chains=32
    ),
    "numpy": lambda: _grid(
        jaxsa.Problem(jaxsa.numpy_energy(numpy_misfit), bounds=[(0, 5)] * 2, args=(1 / ERRORS,))
    ),
    "pairs": lambda: _grid(jaxsa.problems.pairwise(mie, 5, args=(1.5,))),
    "long-bonds": lambda: _grid(jaxsa.problems.pairwise(long_bond, 4)),
    "parts": lambda: _grid(
        jaxsa.Problem(wells, scattered, args=(np.arange(8.0),), change=wells_change),
        move=jaxsa.moves.custom(drift),
        schedule=cooling,
    ),
}


def fixture(name, kind):
    return FIXTURES / f"own-{name}-{kind}-format-1.nc"


if __name__ == "__main__":
    for name, grid in GRIDS.items():
        for kind, step in ("checkpoint", PAUSED), ("result", STEPS):
            if not fixture(name, kind).exists():
                pause(grid(), step).save(fixture(name, kind))
