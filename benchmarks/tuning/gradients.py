"""The time of a gradient as a multiple of the forward run's: one core, warm, interleaved."""

import argparse
import functools

from benchmarks.common import describe, interleaved, pin

pin(cores=1)

import jax  # noqa: E402
import numpy as np  # noqa: E402

import jaxsa  # noqa: E402


def compare(problem, steps):
    grid = jaxsa.Grid(problem, chains=256, steps=steps, schedule=0.5)

    def equilibrium(sigma2, temperature, scale):
        options = {"steps": steps, "burn_in": 0, "scale": scale}
        return jaxsa.acceptance(problem, sigma2, temperature=temperature, **options)

    def swept(sigma2):
        return jaxsa.sweep(grid.replace(sigma2=sigma2)).acceptance.mean()

    point = 0.01, 0.5, np.ones(problem.x0.shape)
    calls = {
        "acceptance": functools.partial(jax.jit(equilibrium), *point),
        "acceptance, in σ²": functools.partial(jax.jit(jax.grad(equilibrium)), *point),
        "acceptance, in σ², T and every scale": functools.partial(
            jax.jit(jax.grad(equilibrium, (0, 1, 2))), *point
        ),
        "sweep": functools.partial(jax.jit(swept), 0.01),
        "sweep, in σ²": functools.partial(jax.jit(jax.grad(swept)), 0.01),
    }
    _, warm = interleaved(calls, repeats=5)
    for name, seconds in warm.items():
        if "," in name:
            print(
                f"{problem.name:20}{name:40}{seconds / warm[name.split(',')[0]]:5.2f}×", flush=True
            )


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    describe()
    compare(jaxsa.problems.lennard_jones(39), steps=4096)
    compare(jaxsa.problems.rosenbrock(200), steps=8192)
