"""What each method, descent and hop of `minimize` is worth: the search is run without it.

    bbob         the share of COCO's targets reached in 10 dimensions (higher is better)
    nist         the share of NIST's fits that are certified, from both starts
    constrained  the share of the constrained problems that are solved
    gtop         the geometric mean of the values reached on ESA's trajectories (lower is better)
    compiled     the geometric mean of the seconds to the minimum of rugged JAX functions
    clusters     the same for the records of clusters

Seconds exclude compiling, and a search that misses counts as `LIMIT` seconds.
"""

import argparse
import contextlib
import itertools
import time
from pathlib import Path

import numpy as np

from benchmarks.common import describe, on_every_core
from benchmarks.minimize import (
    functions,
    landscapes,
    minimize_bbob,
    minimize_constrained,
    minimize_gtop,
    minimize_nist,
    removals,
)
from benchmarks.minimize.constrained_problems import PROBLEMS

LIMIT = 6
# The rows of the tables that landscapes.py lists, each by its table and some of its values.
PROTEINS = [("ab_protein_3d", "1CB3"), ("ab_protein_3d", "1BXP")]
CLUSTERS = [("gupta", "Cu38"), ("gupta", "Cu19Au19"), ("morse_rho3_10_14", "14", "38")]
CLUSTERS += [("binary_lj", "38")]
_warm = set()


def bbob(function, seed, data):
    return minimize_bbob.case(("jaxsa", function, seed + 1, 10, 2000))[0]


def nist(case, seed, data):
    error, allowed, *_ = minimize_nist.fit((*case, "NumPy", seed))
    return abs(error) <= allowed


def constrained(name, seed, data):
    return minimize_constrained.solve((name, "jaxsa", seed))[0]


def gtop(name, seed, data):
    return minimize_gtop.case((name, "jaxsa", 100 + seed, 100_000))[0]


def timed(case, seed, data):
    import jaxsa

    problem, minimum = _problem(case, data)
    options = {"progress": False, "patience": np.inf}
    if case not in _warm:
        jaxsa.minimize(
            problem, maxfun=300_000 if problem.site_size == 1 else 3000, seed=10**6, **options
        )
        _warm.add(case)
    began = time.perf_counter()
    jaxsa.minimize(problem, target=minimum + 1e-4, seed=seed, time_limit=LIMIT, **options)
    return min(time.perf_counter() - began, LIMIT)


def _problem(case, data):
    import jax.numpy as jnp

    import jaxsa

    kind, *values = case
    if kind == "lennard_jones":
        problem = jaxsa.problems.lennard_jones(*values)
        return problem, problem.minimum
    if kind in functions.FUNCTIONS:
        args, bounds = functions.instance(functions.FUNCTIONS[kind], *values, 0)
        energy = functions.placed(functions.FUNCTIONS[kind], jnp)
        return jaxsa.Problem(energy, bounds=bounds, args=args), 0
    for table, row in landscapes.rows(data / "landscapes"):
        if table == kind and set(values) <= set(row.values()):
            return landscapes.problem_of(table, row), float(row["energy"])
    raise ValueError(f"{data} has no row for {case}")


def suites(data):
    """For each suite: what runs a case, the cases, and whether its mean is geometric."""
    fits = list(itertools.product(sorted((data / "nist").glob("*.dat")), (0, 1)))
    rugged = [("rastrigin", 30), ("levy", 100), ("rosenbrock", 100), *PROTEINS]
    clusters = [*(("lennard_jones", n) for n in (38, 69, 75)), *CLUSTERS]
    return {
        "bbob": (bbob, range(1, 25), False),
        "nist": (nist, fits, False),
        "constrained": (constrained, list(PROBLEMS), False),
        "gtop": (gtop, minimize_gtop.PROBLEMS, True),
        "compiled": (timed, rugged, True),
        "clusters": (timed, clusters, True),
    }


def run(job):
    task, case, removal, seed, data = job
    with contextlib.ExitStack() as stack:
        if removal != "nothing":
            stack.enter_context(removals.REMOVALS[removal].patch())
        return float(task(case, seed, data))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="a folder that holds nist/ and landscapes/")
    parser.add_argument("--suites", nargs="+", help="by default all")
    parser.add_argument("--without", nargs="*", choices=removals.REMOVALS, help="by default each")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    describe("scipy")
    known = suites(options.data)
    for suite in options.suites or known:
        task, cases, geometric = known[suite]
        wanted = removals.REMOVALS if options.without is None else options.without
        names = ["nothing", *(one for one in wanted if suite in removals.REMOVALS[one].suites)]
        axes = [task], cases, names, range(options.seeds), [options.data]
        scores = list(on_every_core(run, itertools.product(*axes)))
        scores = np.reshape(scores, (len(cases), len(names), -1)).swapaxes(0, 1)
        print(f"{suite}: the mean, its standard error over the seeds, and each case")
        for name, own in zip(names, np.log(scores) if geometric else scores, strict=True):
            mean, each = own.mean(), own.mean(axis=1)
            error = np.sqrt(own.var(axis=1, ddof=1).sum() / options.seeds) / len(cases)
            if geometric:
                mean, error, each = np.exp(mean), np.exp(mean) * error, np.exp(each)
            shown = " ".join(f"{one:.3g}" for one in each.round(2)) if len(cases) < 30 else ""
            print(f"  without {name:22}{mean:7.3f} ± {error:.3f}   {shown}", flush=True)


if __name__ == "__main__":
    main()
