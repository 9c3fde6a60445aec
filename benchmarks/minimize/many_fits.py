"""Thousands of global fits of a damped sine, beside a loop of `dual_annealing`, and mutax.

Each instance has 100 noisy points and four unknowns. A fit succeeds if its sum of squares is within
a millionth of that which `least_squares` reaches from the true parameters. Every solver works in
float64 and has all cores: `dual_annealing` in a process on each, and mutax on a thread for each.
"""

import argparse
import functools
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.optimize import dual_annealing, least_squares

from benchmarks.common import describe, header, on_every_core, row

TIMES = np.linspace(0, 10, 100)
BOUNDS = [(0.1, 5), (0, 2), (0.5, 30), (-np.pi, np.pi)]  # Amplitude, damping, frequency and phase.
TRUE = [(1, 3), (0.1, 0.5), (1, 25), (-3, 3)]
NOISE = 0.1


def curve(xp, p):
    return p[0] * xp.exp(-p[1] * TIMES) * xp.sin(p[2] * TIMES + p[3])


def squares(xp, p, y):
    return ((curve(xp, p) - y) ** 2).sum()


def instances(count, seed=0):
    random = np.random.default_rng(seed)
    true = random.uniform(*np.transpose(TRUE), (count, len(TRUE)))
    return true, np.array([curve(np, p) for p in true]) + random.normal(
        0, NOISE, (count, len(TIMES))
    )


def lowest(true, y):
    found = least_squares(lambda p: curve(np, p) - y, true, bounds=np.transpose(BOUNDS))
    return 2 * found.cost


def with_scipy(y):
    began = time.perf_counter()
    found = dual_annealing(functools.partial(squares, np), BOUNDS, args=(y,), rng=0)
    return found.fun, time.perf_counter() - began


def with_jaxsa(data):
    import jax.numpy as jnp

    import jaxsa

    energy = functools.partial(squares, jnp)
    return jaxsa.minimize(energy, bounds=BOUNDS, args=(jaxsa.each(data),), progress=False).fun


def mutax_solver(cores, **options):
    import jax
    import jax.numpy as jnp
    import mutax

    def fit(y, key):
        energy = functools.partial(squares, jnp, y=y)
        given = {"key": key, "updating": "deferred", **options}
        return mutax.differential_evolution(energy, jnp.array(BOUNDS), **given).fun

    fit_all = jax.jit(jax.vmap(fit))

    def part(rows):
        with jax.enable_x64(True):
            return np.asarray(fit_all(rows, jax.random.split(jax.random.key(0), len(rows))))

    def solve(data):
        """Small batches, since all rows of one wait for the slowest."""
        with ThreadPoolExecutor(cores) as pool:
            return np.concatenate(list(pool.map(part, np.split(data, range(20, len(data), 20)))))

    return solve


def main():
    from jaxsa._runner.machine import core_count

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--peer-count", type=int, default=200, help="the peers get only so many")
    options = parser.parse_args()
    describe("scipy", "mutax")
    header("Solver", "Reaches the global minimum", "Fits a second")
    true, data = instances(options.count, options.seed)
    goals, few = np.array(list(map(lowest, true, data))) * (1 + 1e-6), data[: options.peer_count]

    def report(name, values, seconds):
        solved = np.mean(values <= goals[: len(values)])
        rate = len(values) / seconds
        row(name, f"{solved:.1%} of {len(values):,}", f"{rate:.1f}")

    def timed(name, solve, rows):
        began = time.perf_counter()
        report(name, solve(rows), time.perf_counter() - began)

    timed("jaxsa, with compiling", with_jaxsa, data)
    timed("jaxsa, compiled", with_jaxsa, data)
    if not len(few):
        return
    values, seconds = np.transpose(list(on_every_core(with_scipy, few)))
    report("dual_annealing, on one core", values, seconds.sum())
    report("dual_annealing, on every core", values, seconds.sum() / core_count())
    for strategy, size in ("best1bin", 15), ("rand1bin", 5), ("rand1bin", 15):
        solve = mutax_solver(core_count(), strategy=strategy, popsize=size)
        solve(few[:20])
        timed(f"mutax, compiled, {strategy}, popsize={size}", solve, few)


if __name__ == "__main__":
    main()
