"""What it costs to trace and check the user's function at every call of a warm sweep."""

import argparse

from benchmarks.common import describe, figure, header, interleaved, pin, row

pin(1)

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import jaxsa  # noqa: E402

TIMES = np.linspace(0, 3, 50)
SIGNAL, ERRORS = 2 * np.exp(-0.7 * TIMES), np.linspace(0.1, 0.3, 50)


def misfit(p):
    return jnp.sum(((p[0] * jnp.exp(-p[1] * TIMES) - SIGNAL) / ERRORS) ** 2)


def mie(r2, depth):
    return depth * (r2**-4 - 2 * r2**-2)


def drift(key, value, variance):
    z = 0.3 + jax.random.normal(key)
    return value + jnp.sqrt(variance) * z, -0.6 * z


def grids():
    fit = jaxsa.Problem(misfit, bounds=[(0, 5)] * 2)
    return {
        "A curve fit with its data in globals": jaxsa.Grid(fit),
        "The same under `jax.jit`": jaxsa.Grid(fit.replace(energy=jax.jit(misfit))),
        "With your own move and schedule too": jaxsa.Grid(
            fit, move=jaxsa.moves.custom(drift), schedule=lambda step: 1 / (1 + step / 100)
        ),
        "Your own pair energy, 39 atoms": jaxsa.Grid(jaxsa.problems.pairwise(mie, 39, args=(1.0,))),
        "Built-in, 39 atoms": jaxsa.Grid(jaxsa.problems.lennard_jones(39)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=31)
    repeats = parser.parse_args().repeats
    describe()
    header("Function", "Milliseconds for a warm sweep of one step")
    for name, grid in grids().items():
        short = grid.replace(steps=1)
        call = {name: lambda short=short: jaxsa.sweep(short, progress=False).energy}
        row(name, figure(1e3 * interleaved(call, repeats)[1][name]))


if __name__ == "__main__":
    main()
