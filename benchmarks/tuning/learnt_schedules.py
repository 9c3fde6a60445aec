"""A learnt schedule against the best of 27 geometric ones, and against `adaptive()`.

The 27 are three first temperatures, three last ones and three values of σ², centred on values
that suit the problem. Spins have no σ², so they get
nine first temperatures. `tune_schedule` starts from the grid's defaults, T = 1 and σ² = 0.01, and
makes as many proposals as that search. Every figure is the mean best energy on a fresh seed.
"""

import argparse
import itertools
import warnings

import numpy as np

import jaxsa
from benchmarks.common import describe, header, row
from jaxsa import moves, problems, schedules
from jaxsa._results.table import plus_minus

FRESH_CHAINS = 8192


def spin_glass(side):
    """The Edwards-Anderson model on a periodic cubic lattice, with Gaussian couplings."""
    sites = np.arange(side**3).reshape(side, side, side)
    couplings, rng = np.zeros((side**3, side**3)), np.random.default_rng(0)
    for axis in range(3):
        couplings[sites.ravel(), np.roll(sites, 1, axis).ravel()] = rng.normal(size=side**3)
    return problems.ising(couplings + couplings.T, name="spin glass")


CASES = {
    "atoms": (
        lambda: problems.lennard_jones(39),
        (0.07, 0.2, 0.6),
        (0.005, 0.02, 0.08),
        (3e-4, 1e-3, 3e-3),
    ),
    "rastrigin": (
        lambda: problems.rastrigin(30),
        (0.03, 0.3, 3),
        (1e-5, 3e-4, 0.01),
        (0.1, 0.4, 1.6),
    ),
    "spins": (lambda: spin_glass(6), np.geomspace(0.8, 5, 9), (0.1, 0.3, 0.7), (0.01,)),
}


def measured(grid, chains):
    best = jaxsa.sweep(grid.replace(seed=987, chains=chains), progress=False).best_energy
    return best.mean(), best.std() / np.sqrt(best.size)


def compare(name, chains, steps, seed):
    build, *axes = CASES[name]
    grid = jaxsa.Grid(build(), chains=chains, steps=steps, seed=seed)
    tried = [
        grid.replace(schedule=schedules.geometric(first, last), sigma2=sigma2)
        for first, last, sigma2 in itertools.product(*axes)
    ]
    best = min(tried, key=lambda one: jaxsa.sweep(one, progress=False).best_energy.mean())
    learnt = jaxsa.tune_schedule(grid, runs=len(tried), progress=False)
    grids = [best, learnt]
    if grid.move.uses_sigma:
        grids.append(best.replace(move=moves.adaptive()))
    means = [measured(one, FRESH_CHAINS) for one in grids]
    cells = [plus_minus(*one) for one in means] + [""]
    gain = (means[0][0] - means[1][0]) / np.hypot(means[0][1], means[1][1])
    row(grid.problem.name, *cells[:2], f"{gain:.1f}", cells[2])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--chains", type=int, default=256)
    parser.add_argument("--steps", type=int, default=50_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    describe()
    header("Mean best energy", "Best geometric", "Learnt", "Gain in errors", "With `adaptive()`")
    warnings.simplefilter("ignore", jaxsa.SweepWarning)
    for name in options.names:
        compare(name, options.chains, options.steps, options.seed)
