"""`minimize` beside SciPy's `basinhopping` on Lennard-Jones clusters, from random starts.

Each run has one core. jaxsa has its defaults and is not told the minimum: a callback notes when it
gets there, and it runs on until it stops by itself. SciPy has a numba energy and gradient, and
the temperature (0.8) and step (0.4) that suit these clusters; it is stopped at the minimum or at
the time limit. With --large, jaxsa alone runs until it has the minimum or the time is up.
"""

import argparse
import functools
import math
import statistics
import time

import numpy as np

from benchmarks.common import describe, on_every_core

TOLERANCE = 1e-4


def energy_and_gradient(x):
    energy, gradient = 0.0, np.zeros(len(x))
    for i in range(0, len(x), 3):
        for j in range(0, i, 3):
            a, b, c = x[i] - x[j], x[i + 1] - x[j + 1], x[i + 2] - x[j + 2]
            inverse2 = 1 / (a * a + b * b + c * c)
            inverse6 = inverse2 * inverse2 * inverse2
            energy += 4 * inverse6 * (inverse6 - 1)
            slope = 24 * inverse6 * (1 - 2 * inverse6) * inverse2
            for k, part in enumerate((a, b, c)):
                gradient[i + k] += slope * part
                gradient[j + k] -= slope * part
    return energy, gradient


@functools.cache
def compiled():
    import numba

    return numba.njit("Tuple((f8, f8[::1]))(f8[::1])", fastmath=True)(energy_and_gradient)


def with_scipy(n, minimum, seed, limit):
    """The seconds to the minimum, or infinity."""
    from scipy.optimize import basinhopping

    function, random = compiled(), np.random.default_rng(seed)
    x0, began = random.uniform(-0.5, 0.5, 3 * n) * n ** (1 / 3), time.perf_counter()

    def done(x, f, accepted):
        return bool(f <= minimum + TOLERANCE or time.perf_counter() > began + limit)

    local = {"method": "L-BFGS-B", "jac": True}
    result = basinhopping(function, x0, 10**9, 0.8, 0.4, local, callback=done, rng=random)
    return time.perf_counter() - began if result.fun <= minimum + TOLERANCE else math.inf


def with_jaxsa(problem, seed, **options):
    """The seconds to the minimum or infinity, the seconds in all, and the energy."""
    import jaxsa

    began, found = time.perf_counter(), [math.inf]

    def note(x, f):
        if f <= problem.minimum + TOLERANCE:
            found.append(time.perf_counter() - began)

    result = jaxsa.minimize(problem, seed=seed, callback=note, progress=False, **options)
    return min(found), time.perf_counter() - began, result.fun


@functools.cache
def warmed(n):
    """The problem, and the seconds of a first call that does little but compile."""
    import jaxsa

    problem = jaxsa.problems.lennard_jones(n)
    return problem, with_jaxsa(problem, 0, maxfun=17_000)[1] - with_jaxsa(
        problem, 0, maxfun=17_000
    )[1]


def small(job):
    n, seed, limit = job
    problem, compiling = warmed(n)
    return *with_jaxsa(problem, seed)[:2], compiling, with_scipy(n, problem.minimum, seed, limit)


def large(job):
    n, seed, limit = job
    problem = warmed(n)[0]
    took, _, energy = with_jaxsa(
        problem, seed, target=problem.minimum + TOLERANCE, time_limit=limit
    )
    return took, energy, problem.minimum


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="75 and 98 atoms, 3 seeds of 300 s")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--limit", type=float, default=60, help="SciPy's seconds a seed")
    options = parser.parse_args()
    describe("scipy", "numba")
    if options.large:
        jobs = [(n, seed, 300) for n in (75, 98) for seed in range(3)]
        for (n, seed, _), (took, energy, minimum) in zip(
            jobs, on_every_core(large, jobs), strict=True
        ):
            outcome = f"found in {took:.0f} s" if took < math.inf else f"missed {minimum}"
            print(f"{n} atoms, seed {seed}: {energy:.6f}, {outcome}", flush=True)
        return
    print("| Atoms | jaxsa finds | warm s | to the end | compiling | SciPy finds | s |")
    jobs = [(n, seed, options.limit) for n in (13, 38, 55) for seed in range(options.seeds)]
    rows = np.reshape(list(on_every_core(small, jobs)), (3, options.seeds, 4))
    for n, (ours, whole, compiling, theirs) in zip((13, 38, 55), rows.swapaxes(1, 2), strict=True):
        times = [f"{statistics.median(one):.2f}" for one in (ours, whole, compiling, theirs)]
        found = np.isfinite(ours).sum(), np.isfinite(theirs).sum()
        print("", n, found[0], *times[:3], found[1], times[3], "", sep=" | ")


if __name__ == "__main__":
    main()
