"""Does d = 1 still win when each d has its own best σ², and when cost is counted in seconds?

Each d runs with the best of eight fixed σ², picked by a pilot run with another seed, and with
`moves.adaptive`, whose σ² follows the temperature. Each gets first the steps of d = 1, and then as
many steps as fit in the time of d = 1, on all cores. Figures are the mean error of the best energy,
± its standard error over 128 chains.
"""

import argparse
import functools
import warnings

import numpy as np
from scipy.stats import special_ortho_group

import jaxsa
from benchmarks.common import describe, seconds
from jaxsa import moves, problems, schedules

STEPS, CHAINS, TRIED = 40_000, 16, 8


def quadratic(x, root):
    return ((root @ x) ** 2).sum()


def cases():
    """Problem, values of d, temperatures, and the range of σ²."""
    root = np.logspace(0, 1.5, 30)[:, None] * special_ortho_group.rvs(30, random_state=0)
    start, name = problems.hyperellipsoid(30).x0, "rotated quadratic(30), condition 1000"
    rotated = jaxsa.Problem(quadratic, start, args=(root,), minimum=0, name=name)
    return [
        (problems.lennard_jones(39), [1, 2, 8, 39], (0.6, 0.01), (2e-4, 0.025)),
        (problems.rosenbrock(30), [1, 2, 6, 30], (2, 1e-5), (2e-5, 0.0025)),
        (problems.hyperellipsoid(30), [1, 2, 6, 30], (2, 1e-7), (2e-5, 0.04)),
        (rotated, [1, 2, 6, 30], (2, 1e-7), (5e-5, 0.03)),
    ]


def measure(grid, steps, candidates):
    """The errors, and their σ². All runs have one shape."""
    grid = grid.replace(steps=max(round(steps), 1))
    if candidates is not None:
        pilot = jaxsa.sweep(grid.replace(sigma2=candidates, seed=1), progress=False)
        grid = grid.replace(sigma2=[candidates[pilot.error[0].mean(axis=1).argmin()]] * TRIED)
    return jaxsa.sweep(grid, progress=False).error.ravel().astype(float), grid.sigma2[0]


def seconds_a_step(grid):
    """Once compiled, in runs long enough that starting them costs little."""
    while True:
        run = functools.partial(jaxsa.sweep, grid, progress=False)
        if (took := seconds(run)) > 0.4:
            return min(took, seconds(run), seconds(run)) / grid.steps
        grid = grid.replace(steps=4 * grid.steps)


def shown(errors, sigma2, fixed):
    error = f"{errors.mean():.3g} ± {errors.std(ddof=1) / len(errors) ** 0.5:.1g}"
    return f"{error} (σ² {sigma2:.1g})" if fixed else error


def main():
    warnings.simplefilter("ignore", jaxsa.SweepWarning)
    describe()
    for problem, every_d, temperatures, sides in cases():
        base = jaxsa.Grid(
            problem,
            sigma2=[0.01] * TRIED,
            schedule=schedules.geometric(*temperatures),
            chains=CHAINS,
        )
        for move, candidates in (None, np.geomspace(*sides, TRIED)), (moves.adaptive(), None):
            print(f"{problem.name}, {'adaptive' if move else 'best fixed'} σ²")
            costs = {}
            for d in every_d:
                grid = base.replace(d=d, move=move)
                by_steps, costs[d] = measure(grid, STEPS, candidates), seconds_a_step(grid)
                by_time = measure(grid, STEPS * costs[1] / costs[d], candidates)
                cells = [shown(*one, move is None) for one in (by_steps, by_time)]
                times = f"{costs[d] / costs[1]:.1f}× the time a step"
                print(
                    f"  d = {d:<3} steps: {cells[0]:32} seconds: {cells[1]:32} {times}", flush=True
                )


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
