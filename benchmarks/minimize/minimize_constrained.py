"""`minimize` beside SciPy's `differential_evolution`, with constraints and whole numbers.

A run solves a problem if it ends within 1e-4 of the published minimum, relatively, and breaks no
constraint by more than 1e-6. Both get the same NumPy functions. SciPy runs with its defaults, and
again with `tol=1e-8`.
"""

import argparse
import time
import warnings

import numpy as np

from benchmarks.common import describe, header, on_every_core, row
from benchmarks.minimize.constrained_problems import PROBLEMS

SOLVERS = "jaxsa", "SciPy", "SciPy, tight"


def solve(job):
    """Whether it is solved, the evaluations and the seconds."""
    from scipy.optimize import NonlinearConstraint, differential_evolution

    import jaxsa

    name, solver, seed = job
    problem = PROBLEMS[name]
    sides = (problem.below, -np.inf), (problem.zero, 0)
    constraints = [NonlinearConstraint(function, low, 0) for function, low in sides if function]
    given = {
        "bounds": problem.bounds,
        "constraints": constraints,
        "integrality": problem.integrality,
    }
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        if solver == "jaxsa":
            energy = jaxsa.numpy_energy(problem.energy)
            found = jaxsa.minimize(energy, seed=seed, progress=False, **given)
        else:
            tolerance = 0.01 if solver == "SciPy" else 1e-8
            found = differential_evolution(problem.energy, rng=seed, tol=tolerance, **given)
    took, x = time.perf_counter() - began, found.x
    values = [(np.array(one.fun(x)), one.lb) for one in constraints]
    feasible = all(((low - 1e-6 <= value) & (value <= 1e-6)).all() for value, low in values)
    return feasible and abs(problem.energy(x) / problem.minimum - 1) <= 1e-4, found.nfev, took


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--solvers", nargs="+", default=SOLVERS, choices=SOLVERS)
    options = parser.parse_args()
    describe("scipy")
    header("Solver", f"Solved of {len(PROBLEMS)}, by seed", "Ever missed", "Median evaluations")
    for solver in options.solvers:
        jobs = [(name, solver, seed) for name in PROBLEMS for seed in range(options.seeds)]
        outcomes = np.reshape(list(on_every_core(solve, jobs)), (len(PROBLEMS), -1, 3))
        solved = outcomes[..., 0] > 0
        missed = [name for name, own in zip(PROBLEMS, solved, strict=True) if not own.all()]
        counts = ", ".join(map(str, solved.sum(axis=0)))
        row(solver, counts, ", ".join(missed), f"{np.median(outcomes[..., 1]):,.0f}")


if __name__ == "__main__":
    main()
