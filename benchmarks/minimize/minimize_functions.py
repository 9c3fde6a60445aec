"""`minimize` beside SciPy's `dual_annealing` on ten shifted and rotated functions.

A seed sets the instance and both solvers' random numbers. Both have their defaults and one core,
and are stopped once they are within 1e-6, to time that. SciPy gets the function in NumPy, and for
its local search the exact gradient and tight tolerances. If it fails sooner than jaxsa ends, it is
restarted for the rest of that time. jaxsa's cold time is of a first call left to stop by itself.
"""

import argparse
import itertools
import math
import statistics
import time

from benchmarks.common import describe, in_new_process, on_every_core
from benchmarks.minimize.functions import FUNCTIONS, instance, placed

TOLERANCE = 1e-6


class Ended(Exception):
    pass


def with_jaxsa(energy, args, bounds, seed, *, stop=True):
    import jaxsa

    def solved(x, f):
        return stop and f <= TOLERANCE

    began = time.perf_counter()
    result = jaxsa.minimize(energy, None, bounds, args, seed, callback=solved, progress=False)
    return result.fun <= TOLERANCE, time.perf_counter() - began


def with_scipy(energy, gradient, args, bounds, seed, allowed):
    """Whether one run solves it, its seconds, and whether restarts solve it in `allowed`."""
    import numpy as np
    from scipy.optimize import dual_annealing

    began, deadline, lowest = time.perf_counter(), math.inf, math.inf

    def watched(x):
        nonlocal lowest
        lowest = min(lowest, value := energy(x, *args))
        if lowest <= TOLERANCE or time.perf_counter() > deadline:
            raise Ended
        return value

    def run(seed):
        local = {
            "method": "L-BFGS-B",
            "jac": lambda x: np.asarray(gradient(x)),
            "bounds": bounds,
            "options": {"ftol": 1e-14, "gtol": 1e-9},
        }
        try:
            dual_annealing(watched, bounds, minimizer_kwargs=local, rng=seed)
        except Ended:
            return

    run(seed)
    solved, took, deadline = lowest <= TOLERANCE, time.perf_counter() - began, began + allowed
    for restart in itertools.count(1):
        if lowest <= TOLERANCE or time.perf_counter() > deadline:
            return solved, took, lowest <= TOLERANCE and time.perf_counter() <= deadline
        run([seed, restart])


def case(job):
    import jax
    import jax.numpy as jnp
    import numpy as np

    (name, n, seeds), ours, theirs = job, [], []
    function = FUNCTIONS[name]
    compiled, plain = placed(function, jnp), placed(function, np)
    gradient = jax.jit(jax.grad(compiled))
    cold = with_jaxsa(compiled, *instance(function, n, 0), 0, stop=False)[1]
    for seed in range(seeds):
        args, bounds = instance(function, n, seed)
        ours.append(with_jaxsa(compiled, args, bounds, seed))
        with jax.enable_x64(True):
            slope = jax.tree_util.Partial(lambda a, x: gradient(x, *a), jax.device_put(args))
            slope(bounds[:, 0]).block_until_ready()
            theirs.append(with_scipy(plain, slope, args, bounds, seed, ours[-1][1]))
    (solved, took), (once, its_time, restarted) = zip(*ours, strict=True), zip(*theirs, strict=True)
    median = statistics.median
    return sum(solved), median(took), cold, sum(once), median(its_time), sum(restarted)


def first_call():
    """Cold and then warm, on every core, left to stop by itself."""
    import jax.numpy as jnp

    function = FUNCTIONS["rastrigin"]
    energy = placed(function, jnp)
    print(*(with_jaxsa(energy, *instance(function, 30, 0), 0, stop=False)[1] for _ in range(2)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 30, 10])
    parser.add_argument("--functions", nargs="+", default=list(FUNCTIONS), choices=FUNCTIONS)
    parser.add_argument("--first-call", action="store_true", help="time only a first call")
    options = parser.parse_args()
    if options.first_call:
        return first_call()
    describe("scipy")
    cold, warm = in_new_process("minimize_functions", "--first-call")
    print(f"Rotated Rastrigin 30 on all cores, to the end: {cold:.1f} s cold, {warm:.1f} s warm\n")
    print("| Function | n | jaxsa solves | warm s | cold s | SciPy solves | s | in jaxsa's time |")
    jobs = [(name, n, options.seeds) for n in options.sizes for name in options.functions]
    for (name, n, _), row in zip(jobs, on_every_core(case, jobs), strict=True):
        print(
            "| {} | {} | {} | {:.2f} | {:.0f} | {} | {:.2f} | {} |".format(name, n, *row),
            flush=True,
        )


if __name__ == "__main__":
    main()
