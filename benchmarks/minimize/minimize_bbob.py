"""`minimize` beside pycma, `anneal` and SciPy on the 24 noiseless BBOB functions.

The peers are BIPOP-CMA-ES, `anneal.global_optimize` and `dual_annealing`. All see a black box with
no gradient, have their defaults and the same budget, and are restarted until it is used.
The score is the share of COCO's 51 targets, from 100 down to 1e-8 above the minimum, that the best
point reaches.
"""

import argparse
import itertools
import math
import time
import warnings

import numpy as np

from benchmarks.common import describe, header, on_every_core, row

TARGETS = np.logspace(2, -8, 51)
GROUPS = {
    "Separable": range(1, 6),
    "Moderately conditioned": range(6, 10),
    "Badly conditioned": range(10, 15),
    "Multimodal, with a funnel": range(15, 20),
    "Multimodal, without": range(20, 25),
    "All": range(1, 25),
}


class Ended(Exception):
    pass


class Box:
    """Counts calls itself, and ends the run at the budget or at the last target."""

    def __init__(self, problem, budget):
        self.problem, self.left, self.error = problem, budget, math.inf
        self.minimum = problem.best_value()

    def __call__(self, x):
        if self.left <= 0 or self.error <= TARGETS[-1]:  # A solver may have swallowed the first.
            raise Ended
        value = self.problem(np.asarray(x, float))
        self.left, self.error = self.left - 1, min(self.error, value - self.minimum)
        return value


def with_jaxsa(box, bounds, seed):
    import jaxsa

    jaxsa.minimize(
        jaxsa.numpy_energy(box), None, bounds, (), seed, maxfun=max(box.left, 1), progress=False
    )


def with_scipy(box, bounds, seed):
    from scipy.optimize import dual_annealing

    dual_annealing(box, bounds, maxfun=max(box.left, 1), rng=seed)


def with_pycma(box, bounds, seed):
    import cma

    random, options = np.random.default_rng(seed), {"bounds": [-5, 5], "seed": seed, "verbose": -9}
    cma.fmin2(box, lambda: random.uniform(-4, 4, len(bounds)), 2, options, restarts=9, bipop=True)


def with_anneal(box, bounds, seed):
    import anneal

    with warnings.catch_warnings(action="ignore"):
        anneal.global_optimize(box, *np.array(bounds, float).T.copy(), max(box.left, 100), seed)
    box(np.zeros(len(bounds)))  # It turns an exception into a value, so raise `Ended` from here.


SOLVERS = {"jaxsa": with_jaxsa, "pycma": with_pycma, "anneal": with_anneal, "SciPy": with_scipy}


def case(job):
    """The share of the targets, and the seconds."""
    import cocoex

    solver, function, instance, n, budget = job
    box, began = Box(cocoex.BareProblem("bbob", function, n, instance), budget * n), time.time()
    try:
        for restart in itertools.count():
            SOLVERS[solver](box, [(-5, 5)] * n, 1000 * instance + restart)
    except Ended:
        return (box.error <= TARGETS).mean(), time.time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, nargs=2, default=[101, 110], help="first, last")
    parser.add_argument("--dimensions", type=int, default=10)
    parser.add_argument("--budget", type=int, default=2000, help="evaluations for each dimension")
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    options = parser.parse_args()
    describe("scipy", "cma", "coco-experiment", *{"anneal"} & set(options.solvers))
    instances = range(options.instances[0], options.instances[1] + 1)
    header("Solver", *GROUPS)
    for solver in options.solvers:
        axes = [solver], GROUPS["All"], instances, [options.dimensions], [options.budget]
        outcomes = list(on_every_core(case, itertools.product(*axes)))
        scores, cells = np.reshape(outcomes, (24, -1, 2))[..., 0], []
        for functions in GROUPS.values():
            own = scores[np.array(functions) - 1]
            cells.append(f"{own.mean():.2f}")
        error = np.std(scores.mean(axis=0), ddof=1) / math.sqrt(len(instances))
        row(solver, *cells[:-1], f"{scores.mean():.3f} ± {error:.3f}")


if __name__ == "__main__":
    main()
