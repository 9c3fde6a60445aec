"""What it costs to trace and check the user's function at every call of a warm sweep."""

import argparse

from benchmarks.common import describe, interleaved, pin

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
        "With an own move and schedule too": jaxsa.Grid(
            fit, move=jaxsa.moves.custom(drift), schedule=lambda step: 1 / (1 + step / 100)
        ),
        "An own pair energy, 39 atoms": jaxsa.Grid(jaxsa.problems.pairwise(mie, 39, args=(1.0,))),
        "Built-in, 39 atoms": jaxsa.Grid(jaxsa.problems.lennard_jones(39)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=9)
    repeats, steps = parser.parse_args().repeats, 2**14
    describe()
    print(
        "| Function | A whole sweep of one step, ms | Each further proposal, ns |",
        "| --- | --- | --- |",
        sep="\n",
    )
    for name, grid in grids().items():
        runs = {count: grid.replace(steps=count) for count in (1, steps)}
        calls = {k: lambda g=g: jaxsa.sweep(g, progress=False).energy for k, g in runs.items()}
        warm = interleaved(calls, repeats)[1]
        each = (warm[steps] - warm[1]) / (steps * grid.chains)
        print(f"| {name} | {1e3 * warm[1]:.0f} | {1e9 * each:.1f} |", flush=True)


if __name__ == "__main__":
    main()
