"""Where the time of a d = 1 proposal goes, on one core.

The loop compiles to one function, which JAX's profiler cannot see into. So its parts are taken
out, one after another, and each is charged with the time that this saves.
"""

import argparse
import functools
import itertools
import warnings
from unittest import mock

from benchmarks.common import describe, interleaved, pin

pin(cores=1)

import jax.numpy as jnp  # noqa: E402
from jax import lax  # noqa: E402

import jaxsa  # noqa: E402
from jaxsa._core.tree import evolve  # noqa: E402
from jaxsa._engine import plan  # noqa: E402
from jaxsa._kernels.indexed import Local  # noqa: E402
from jaxsa._kernels.kernel import Draw  # noqa: E402
from jaxsa.problems._pairwise import Pairwise  # noqa: E402
from jaxsa.problems._structure import Chained  # noqa: E402


class NoBest(Local):
    def leave(self, model, chain, carry, draws, log, end):
        return evolve(chain, x=carry.x)

    def settle(self, model, chain):
        return evolve(chain, energy=model.problem.energy_of_rows(chain.x))


class NoGenerator(NoBest):
    """Numbers that still vary, from one multiplication each."""

    def draw(self, model, cell, chain, stream):
        shape = self.block, 1, model.problem.site_size
        words = lax.iota(jnp.uint32, self.block * shape[2]).reshape(shape) * stream[0]
        sites = lax.mulhi(words[..., 0], jnp.full(shape[:2], model.problem.sites, jnp.uint32))
        noise = words.astype(jnp.int32) * 2.0**-30
        return Draw(sites.astype(jnp.int32), noise, abs(noise[:, 0, 0]))


class NoChange(NoGenerator):
    def step(self, *arguments):
        def change(self, rows, sites, old, new):
            return (new - old).sum()

        with (
            mock.patch.object(Pairwise, "change", change),
            mock.patch.object(Chained, "change", change),
        ):
            return super().step(*arguments)


PARTS = {
    "the best state": Local,
    "random numbers": NoBest,
    "the energy change": NoGenerator,
    "the rest: read, confine, decide, tally, write": NoChange,
}


def run(grid, kernel):
    with mock.patch.object(plan, "Local", kernel):
        return jaxsa.sweep(grid, progress=False).energy


def main():
    warnings.simplefilter("ignore", jaxsa.SweepWarning)
    describe()
    cases = (jaxsa.problems.lennard_jones(39), 16384), (jaxsa.problems.rosenbrock(200), 65536)
    for problem, steps in cases:
        grid = jaxsa.Grid(problem, sigma2=0.01, schedule=0.5, chains=1024, steps=steps)
        calls = {name: functools.partial(run, grid, kernel) for name, kernel in PARTS.items()}
        costs = [took * 1e9 / grid.chains / steps for took in interleaved(calls, 7)[1].values()]
        print(f"{problem.name}: {costs[0]:.0f} ns")
        for name, (before, after) in zip(PARTS, itertools.pairwise([*costs, 0]), strict=True):
            print(f"  {name:48}{before - after:5.0f}", flush=True)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
