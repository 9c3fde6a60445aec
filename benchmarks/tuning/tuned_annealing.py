"""Annealing with a tuned or adaptive σ², against the best of twelve fixed values, at d = 1.

Every entry makes the same number of proposals: tuning's are taken out of the tuned run's. The
search for the best fixed value is not charged, and its winner is run again on a new seed.
"""

import argparse
import warnings

import numpy as np

import jaxsa
from benchmarks.common import describe
from jaxsa import moves, problems

CHAINS, STEPS = 256, 200_000
TUNING = {"chains": 32, "steps": 256, "iterations": 80}
CASES = [  # Problem, first and last temperature, and the range of the fixed grid.
    (problems.hyperellipsoid(72), (2.0, 1e-6), (1e-7, 1e-1)),
    (problems.rosenbrock(30), (2.0, 1e-4), (1e-6, 1e0)),
    (problems.lennard_jones(39), (0.6, 0.005), (1e-4, 3e-1)),
]


def report(label, result):
    error = result.error.ravel().astype(float)
    spread = error.std(ddof=1) / np.sqrt(error.size)
    print(
        f"  {label:34}{error.mean():10.3g} ± {spread:<9.1g} median {np.median(error):.3g}",
        flush=True,
    )


def compare(problem, temperatures, variances):
    print(f"{problem.name}: error of the best energy")
    schedule = jaxsa.schedules.geometric(*temperatures)
    grid = jaxsa.Grid(problem, schedule=schedule, chains=CHAINS, steps=STEPS, seed=1)
    fixed = jaxsa.sweep(grid.replace(sigma2=np.geomspace(*variances, 12), seed=0), progress=False)
    best = fixed.error[0].mean(-1).argmin()
    knots = np.geomspace(*temperatures, 6)
    with warnings.catch_warnings(action="ignore", category=jaxsa.SweepWarning):
        tuning = jaxsa.tune(problem, 1, knots, **TUNING)  # A glass never stops drifting.
    spent = len(knots) * TUNING["chains"] * TUNING["steps"] * TUNING["iterations"] * 6 // 5
    entries = {
        f"fixed σ² = {fixed.sigma2[best]:.2g} (number {best + 1})": {"sigma2": fixed.sigma2[best]},
        "tuned curve": {"sigma2": tuning.sigma2, "steps": STEPS - spent // CHAINS},
        "adaptive": {"move": moves.adaptive()},
        "adaptive per site": {"move": moves.adaptive(per_site=True)},
        "adaptive per site, and weights": {
            "move": moves.adaptive_weights(moves.adaptive(per_site=True))
        },
    }
    for label, changes in entries.items():
        report(label, jaxsa.sweep(grid.replace(**changes), progress=False))


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    describe()
    for case in CASES:
        compare(*case)
