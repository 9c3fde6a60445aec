"""`minimize` beside fcmaes on five of ESA's GTOP spacecraft trajectories.

The functions are the compiled ones in fcmaes, and both solvers see them as black boxes. The peer is
fcmaes's default optimiser, differential evolution followed by CMA-ES, with its default of 50,000
evaluations a run. It is restarted until the budget is used. Lower values are better.
"""

import argparse
import itertools
import math
import time

import numpy as np

from benchmarks.common import describe, on_every_core

PROBLEMS = "Cassini1", "Cassini2", "Messenger", "Rosetta", "Sagas"


class Trajectory:
    """Counts its own calls, and remembers the lowest value within the budget."""

    def __init__(self, name, budget):
        from fcmaes import astro

        problem = getattr(astro, name)()
        self.function, self.bounds = problem.fun, problem.bounds
        self.left, self.lowest = budget, math.inf

    def __call__(self, x):
        value = self.function(x)
        if self.left > 0:
            self.lowest = min(self.lowest, value)
        self.left -= 1
        return value


def with_jaxsa(trajectory, seed):
    import jaxsa

    jaxsa.minimize(
        jaxsa.numpy_energy(trajectory),
        bounds=trajectory.bounds,
        seed=seed,
        maxfun=trajectory.left,
        patience=math.inf,
        progress=False,
    )


def with_fcmaes(trajectory, seed):
    """Each restart is set up as in `fcmaes.retry`, which would also start other processes."""
    from fcmaes.optimizer import de_cma

    np.random.seed(seed)  # `de_cma` divides its evaluations by NumPy's global generator.
    random, size = np.random.default_rng(seed), len(trajectory.bounds.lb)
    while trajectory.left > 0:
        optimiser = de_cma(max(min(trajectory.left, 50_000), 1000))
        widths = [random.uniform(0.05, 0.1)] * size
        optimiser.minimize(trajectory, trajectory.bounds, None, widths, random, None)


SOLVERS = {"jaxsa": with_jaxsa, "fcmaes": with_fcmaes}


def case(job):
    """The lowest value, and the seconds."""
    name, solver, seed, budget = job
    trajectory, began = Trajectory(name, budget), time.perf_counter()
    SOLVERS[solver](trajectory, seed)
    return trajectory.lowest, time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 9], help="first, last")
    parser.add_argument("--budget", type=int, default=200_000)
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    options = parser.parse_args()
    describe("scipy", "fcmaes")
    seeds = range(options.seeds[0], options.seeds[1] + 1)
    for name, solver in itertools.product(PROBLEMS, options.solvers):
        jobs = [(name, solver, seed, options.budget) for seed in seeds]
        values, seconds = np.transpose(list(on_every_core(case, jobs)))
        print(
            f"{name:10}{solver:7} median {np.median(values):9.4f}, {np.median(seconds):4.1f} s;",
            *(f"{one:.4g}" for one in np.sort(values)),
            flush=True,
        )


if __name__ == "__main__":
    main()
