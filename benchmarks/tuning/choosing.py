"""Does d = 1 still win when each d has its own best σ², and when cost is counted in seconds?

Each d runs with the best of eight fixed σ², picked by a pilot run with another seed, and with
`moves.adaptive`, whose σ² follows the temperature. Each gets first the steps of d = 1, and then as
many steps as fit in the time of d = 1, on all cores. Figures are the mean error of the best energy,
± its standard error over 128 chains.
"""

import argparse
import functools
import math
import warnings

import numpy as np
from scipy.stats import special_ortho_group

import jaxsa
from benchmarks.common import describe, header, row, seconds
from jaxsa import moves, problems, schedules

STEPS, CHAINS, TRIED = 40_000, 16, 8


def quadratic(x, root):
    return ((root @ x) ** 2).sum()


def cases():
    """By title: the problem, values of d, temperatures, and the range of σ²."""
    root = np.logspace(0, 1.5, 30)[:, None] * special_ortho_group.rvs(30, random_state=0)
    ellipsoid = problems.hyperellipsoid(30)
    rotated = jaxsa.Problem(quadratic, ellipsoid.x0, args=(root,), minimum=0)
    return {
        "39 atoms": (problems.lennard_jones(39), [1, 2, 8, 39], (0.6, 0.01), (2e-4, 0.025)),
        "Rosenbrock 30": (problems.rosenbrock(30), [1, 2, 6, 30], (2, 1e-5), (2e-5, 0.0025)),
        "Hyper-ellipsoid 30": (ellipsoid, [1, 2, 6, 30], (2, 1e-7), (2e-5, 0.04)),
        "Rotated quadratic 30": (rotated, [1, 2, 6, 30], (2, 1e-7), (5e-5, 0.03)),
    }


def settings():
    """For each row of a table: its titles, its grid, the values of d, and any σ² to pick from."""
    for title, (problem, every_d, temperatures, sides) in cases().items():
        cooling = schedules.geometric(*temperatures)
        grid = jaxsa.Grid(problem, sigma2=[0.01] * TRIED, schedule=cooling, chains=CHAINS)
        yield (title, "fixed"), grid, every_d, np.geomspace(*sides, TRIED)
        yield ("", "adaptive"), grid.replace(move=moves.adaptive()), every_d, None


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


def standard_error(errors):
    return errors.std(ddof=1) / len(errors) ** 0.5


def shown(errors):
    """The mean, to the first digit of its standard error."""
    mean, error = errors.mean(), standard_error(errors)
    power = math.floor(math.log10(mean)) if mean < 1e-3 else 0
    mean, error = mean / 10**power, error / 10**power
    digits = max(-math.floor(math.log10(error)), 0)
    text = f"{mean:.{digits}f} ± {error:.{digits}f}"
    return f"({text})e{power}" if power else text


def with_the_best_in_bold(samples):
    best = min(samples, key=np.mean)
    for errors in samples:
        margin = 2 * math.hypot(standard_error(errors), standard_error(best))
        yield f"**{shown(errors)}**" if errors.mean() - best.mean() <= margin else shown(errors)


def main():
    warnings.simplefilter("ignore", jaxsa.SweepWarning)
    describe()
    tables = {"Equal steps": [], "Equal seconds": []}
    for titles, base, every_d, candidates in settings():
        grids = [base.replace(d=d) for d in every_d]
        by_steps = [measure(grid, STEPS, candidates)[0] for grid in grids]
        costs = [seconds_a_step(grid) for grid in grids]
        by_time = [
            measure(grid, STEPS * costs[0] / cost, candidates)[0]
            for grid, cost in zip(grids, costs, strict=True)
        ]
        for rows, samples in zip(tables.values(), (by_steps, by_time), strict=True):
            rows.append((*titles, *with_the_best_in_bold(samples)))
    for title, rows in tables.items():
        header(title, "σ²", "d = 1", "2", "6 (8 for atoms)", "All")
        for cells in rows:
            row(*cells)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
