"""Nanoseconds per proposal across sizes and options, to show any cliff.

One core, warm, through `sweep`: the median of three interleaved runs of about a third of a second.
Unless a row says otherwise, d = 1, with 256 chains in float32.
"""

import argparse
import functools
import warnings

from common import describe, interleaved, pin, seconds

pin(cores=1)

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402

import jaxsa  # noqa: E402
from jaxsa import moves, problems  # noqa: E402
from jaxsa._engine.plan import kernel_for  # noqa: E402

ATOMS, VALLEY = problems.lennard_jones(39), problems.rosenbrock(200)


def mie(squared):
    return squared**-4 - 2 * squared**-2


def opaque(n):
    def energy(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return jaxsa.Problem(energy, problems.rosenbrock(n).x0)


def by_size(build, *sizes):
    return {f"n = {n:,}": {"problem": build(n)} for n in sizes}


def by_option(problem, name, *values):
    return {f"{name} = {value:,}": {"problem": problem, name: value} for value in values}


TABLES = {
    "atoms": lambda: by_size(problems.lennard_jones, 6, 13, 39, 150, 400, 1000),
    "chained": lambda: by_size(problems.rosenbrock, 30, 200, 2000, 10_000),
    "separable": lambda: by_size(problems.hyperellipsoid, 30, 200, 2000, 10_000),
    "opaque": lambda: by_size(opaque, 30, 200, 2000, 10_000),
    "atoms-by-d": lambda: by_option(ATOMS, "d", 1, 2, 4, 8, 16, 39),
    "chained-by-d": lambda: by_option(VALLEY, "d", 1, 2, 8, 25, 100, 200),
    "chains": lambda: by_option(ATOMS, "chains", 1, 8, 32, 256, 10**5),
    "options": lambda: {
        "plain": {},
        "float64": {"dtype": "float64"},
        "own pairwise": {"problem": problems.pairwise(mie, 39)},
        "adaptive": {"move": moves.adaptive()},
        "adaptive, per site": {"move": moves.adaptive(per_site=True)},
        "adaptive weights": {"move": moves.adaptive_weights()},
        "trace every 1000": {"trace_every": 1000},
        "trace every 100": {"trace_every": 100},
        "trace every step": {"trace_every": 1},
        "under jax.jit": {"jit": True},
    },
}


def run(grid, jit):
    with jax.enable_x64(grid.dtype == "float64"):
        sweep = jax.jit(jaxsa.sweep) if jit else functools.partial(jaxsa.sweep, progress=False)
        return jax.block_until_ready(sweep(grid).energy)


def timed_grid(problem=ATOMS, jit=False, **options):
    """A grid of whole blocks, long enough that starting it costs little."""
    with jax.enable_x64(options.get("dtype") == "float64"):
        grid = jaxsa.Grid(problem, schedule=0.5, **options)
        block = kernel_for(grid, grid.d[0]).block
        grid = grid.replace(steps=8192 if jit else block * -(-(grid.trace_every or 1) // block))
        run(grid, jit)
        while (took := seconds(functools.partial(run, grid, jit))) < 0.25 and not jit:
            grid = grid.replace(steps=grid.steps * min(round(0.4 / took), 16))
        return grid


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; by default all")
    tables = parser.parse_args().tables or TABLES
    warnings.simplefilter("ignore", jaxsa.SweepWarning)  # Short runs keep their overlapping atoms.
    describe()
    for table in tables:
        rows = TABLES[table]()
        grids = {name: timed_grid(**options) for name, options in rows.items()}
        calls = {name: functools.partial(run, grids[name], "jit" in rows[name]) for name in rows}
        warm = interleaved(calls, 3)[1]
        print(table)
        for name, grid in grids.items():
            print(f"  {name:24}{warm[name] * 1e9 / grid.chains / grid.steps:10,.0f}", flush=True)


if __name__ == "__main__":
    main()
