"""`minimize` beside SciPy's `dual_annealing` on the 24 noiseless BBOB functions.

Both see a black box with no gradient, have their defaults and the same budget, and are restarted
until it is used. The score is the share of COCO's 51 targets, from 100 down to 1e-8 above the
minimum, that the best point reaches. A seed is one instance.
"""

import argparse
import itertools
import math
import time

import numpy as np

from benchmarks.common import describe, on_every_core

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
        value = self.problem(x)
        self.left, self.error = self.left - 1, min(self.error, value - self.minimum)
        if not self.left or self.error <= TARGETS[-1]:
            raise Ended
        return value


def with_jaxsa(box, bounds, seed):
    import jaxsa

    jaxsa.minimize(jaxsa.numpy_energy(box), None, bounds, (), seed, maxfun=box.left, progress=False)


def with_scipy(box, bounds, seed):
    from scipy.optimize import dual_annealing

    dual_annealing(box, bounds, maxfun=box.left, rng=seed)


def case(job):
    """Each solver's share of the targets, and its seconds."""
    import cocoex

    (n, function, seed, budget), scores = job, []
    for solver in with_jaxsa, with_scipy:
        box, began = Box(cocoex.BareProblem("bbob", function, n, seed + 1), budget * n), time.time()
        try:
            for restart in itertools.count():
                solver(box, [(-5, 5)] * n, 1000 * seed + restart)
        except Ended:
            scores.append(((box.error <= TARGETS).mean(), time.time() - began))
    return scores


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--budget", type=int, default=2000, help="evaluations for each dimension")
    options = parser.parse_args()
    describe("scipy", "coco-experiment")
    for n in 5, 10:
        jobs = itertools.product([n], GROUPS["All"], range(options.seeds), [options.budget])
        scores = np.reshape(list(on_every_core(case, jobs)), (24, options.seeds, 2, 2))
        print(f"{n} dimensions: jaxsa, SciPy, and their difference ± its standard error over seeds")
        for name, functions in GROUPS.items():
            ours, theirs = scores[np.array(functions) - 1, :, :, 0].mean(axis=0).T
            error = np.std(ours - theirs, ddof=1) / math.sqrt(options.seeds)
            gain = f"{(ours - theirs).mean():+8.3f} ± {error:.3f}"
            print(f"  {name:26}{ours.mean():7.3f}{theirs.mean():7.3f}{gain}")
        print(
            "  Median seconds a run: {:.2f}, {:.2f}".format(*np.median(scores[..., 1], (0, 1))),
            end="",
        )
        print(f"; jaxsa's first: {scores[0, 0, 0, 1]:.1f}\n", flush=True)


if __name__ == "__main__":
    main()
