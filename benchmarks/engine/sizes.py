"""Nanoseconds per proposal across sizes and options, to show any cliff.

One core, warm, through `sweep`: what about half a second of further steps adds to a short run, so
that starting the chains is left out. Medians of three interleaved repeats.
Unless a table says otherwise, d = 1, with 256 chains in float32.
"""

import argparse
import functools
import warnings

from benchmarks.common import describe, figure, header, interleaved, pin, row, seconds

pin(cores=1)

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402

import jaxsa  # noqa: E402
from jaxsa import moves, problems  # noqa: E402
from jaxsa._engine.admission import admit  # noqa: E402
from jaxsa._engine.plan import plan  # noqa: E402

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
    "atoms": lambda: by_size(problems.lennard_jones, 13, 39, 150, 400),
    "large-clusters": lambda: {
        f"n = {n:,}, {order}": {"problem": problems.lennard_jones(n), "order": order, "chains": 32}
        for order in ("random", "cyclic")
        for n in (400, 4000)
    },
    "in-order": lambda: {
        f"{build.__name__} {n:,}": {"problem": build(n), "order": "cyclic"}
        for build, sizes in (
            (problems.lennard_jones, (6, 13, 39, 150)),
            (problems.rosenbrock, (30, 200, 2000, 10_000)),
            (problems.hyperellipsoid, (30, 200, 2000, 10_000)),
        )
        for n in sizes
    },
    "chained": lambda: by_size(problems.rosenbrock, 30, 200, 2000, 10_000),
    "separable": lambda: by_size(problems.hyperellipsoid, 30, 200, 2000, 10_000),
    "opaque": lambda: {
        name: own | {"kernel": "indexed"}  # Otherwise its terms would be found.
        for name, own in by_size(opaque, 30, 200, 2000, 10_000).items()
    },
    "full-moves": lambda: {
        f"n = {n:,}": {"problem": problems.lennard_jones(n), "d": n, "chains": 64}
        for n in (6, 13, 39, 150, 400, 1000)
    },
    "atoms-by-d": lambda: by_option(ATOMS, "d", 1, 2, 4, 8, 16, 39),
    "chained-by-d": lambda: by_option(VALLEY, "d", 1, 2, 8, 25, 100, 200),
    "chains": lambda: by_option(ATOMS, "chains", 1, 8, 32, 256),
    "options": lambda: {
        "None": {},
        "float64": {"dtype": "float64"},
        "Your own `pairwise` term": {"problem": problems.pairwise(mie, 39)},
        "`adaptive()`": {"move": moves.adaptive()},
        "`adaptive(per_site=True)`": {"move": moves.adaptive(per_site=True)},
        "`adaptive_weights()`": {"move": moves.adaptive_weights()},
        "A trace every 100 steps": {"trace_every": 100},
        "A trace of every step": {"trace_every": 1},
        "Under `jax.jit`, in place of `jaxsa.jit`": {"jit": True},
    },
}

TITLES = {
    "atoms": "Lennard-Jones atoms",
    "chained": "Rosenbrock",
    "atoms-by-d": "39 atoms",
    "chains": "39 atoms",
}


def run(grid, jit):
    with jax.enable_x64(grid.dtype == "float64"):
        sweep = jax.jit(jaxsa.sweep) if jit else functools.partial(jaxsa.sweep, progress=False)
        return jax.block_until_ready(sweep(grid).energy)


def short_and_long(problem=ATOMS, jit=False, **options):
    """Two grids of whole blocks, by their calls, and the proposals by which they differ."""
    with jax.enable_x64(options.get("dtype") == "float64"):
        grid = jaxsa.Grid(problem, **{"schedule": 0.5, **options})
        block = plan(admit(grid).grid)[0].program.period
        steps = block * -(-(grid.trace_every or 1) // block)

        def sweep_of(multiple):
            call = functools.partial(run, grid.replace(steps=multiple * steps), jit)
            if jit or multiple == 1:
                call()  # It compiles.
            return call

        short, multiple = sweep_of(1), 2
        base = seconds(short)
        least = max(0.3, 2 * base)  # Or the noise of the short run would swamp the difference.
        while (more := seconds(long := sweep_of(multiple)) - base) < least:
            multiple *= min(round(1.7 * least / max(more, 0.01)), 8)
        return short, long, (multiple - 1) * steps * grid.chains


def costs(table, repeats=3):
    """The nanoseconds of a proposal, for each row's options."""
    rows = {name: short_and_long(**options) for name, options in table.items()}
    warm = interleaved({(name, i): rows[name][i] for name in rows for i in (0, 1)}, repeats)[1]
    return {name: (warm[name, 1] - warm[name, 0]) * 1e9 / rows[name][2] for name in rows}


def rough_cost(problem, **options):
    """As `costs`, for steps so slow that whole blocks of them would take minutes."""
    grid = jaxsa.Grid(problem, **options)

    def sweep_of(count):
        return lambda: jaxsa.sweep(grid.replace(steps=count), progress=False)

    count, base = 16, min(seconds(sweep_of(1)) for _ in range(3))
    # One slow call may be noise, so two must agree that the run is long enough.
    while not all(seconds(sweep_of(count)) > base + 0.2 for _ in range(2)):
        count *= 2
    warm = interleaved({n: sweep_of(n) for n in (count, 2 * count)}, 2)[1]
    return (warm[2 * count] - warm[count]) * 1e9 / count / grid.chains


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; by default all")
    tables = parser.parse_args().tables or TABLES
    warnings.simplefilter("ignore", jaxsa.SweepWarning)  # Short runs keep their overlapping atoms.
    describe()
    for table in tables:
        found = costs(TABLES[table]())
        if table == "options":
            header("An option, on 39 atoms", "Nanoseconds")
            for name, cost in found.items():
                row(name, figure(cost))
        else:
            header(TITLES.get(table, table), *found)
            row("Nanoseconds", *map(figure, found.values()))


if __name__ == "__main__":
    main()
