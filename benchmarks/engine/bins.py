"""What a step costs in a large fluid and a large metal, with bins and without.

Nanoseconds that a further proposal adds, on one core, in float32 at d = 1. The fluid is
Lennard-Jones at a density of 0.85 and T = 1, cut at 2.5σ. The metal is copper, cut at 5.5 Å.
With bins each chain runs by itself. Without, 32 chains fill the lanes and 2 stay in cache.
"""

import argparse
import functools
import warnings

from benchmarks.common import describe, interleaved, pin

pin(cores=1)

import numpy as np  # noqa: E402

import jaxsa  # noqa: E402
from jaxsa import problems  # noqa: E402


def crystal(cells, side):
    corners = np.indices((cells,) * 3).reshape(3, -1).T[:, None]
    basis = np.array([[0, 0, 0], [1, 1, 0], [1, 0, 1], [0, 1, 1]]) / 2
    return {"x0": side * (corners + basis + 0.25).reshape(-1, 3), "periodic": cells * side}


def fluid(cells):
    box = crystal(cells, (4 / 0.85) ** (1 / 3))
    problem = problems.lennard_jones(4 * cells**3, cutoff=2.5, **box)
    return {"problem": problem, "sigma2": 0.005, "schedule": 1.0}


def copper(cells):
    problem = problems.gupta(f"Cu{4 * cells**3}", cutoff=5.5, **crystal(cells, 3.61))
    return {"problem": problem, "sigma2": 0.01, "schedule": 0.1}


def rows(in_lanes):
    """Each system's grids, with the steps of the shorter of two runs."""
    yield (
        "fluid",
        {
            "4,000, binned": jaxsa.Grid(**fluid(10), chains=1, steps=2**19),
            "32,000, binned": jaxsa.Grid(**fluid(20), chains=1, steps=2**19),
            "4,000, local, 2 chains": jaxsa.Grid(
                **fluid(10), kernel="local", chains=2, steps=2**14
            ),
            "4,000, local, 32 chains": jaxsa.Grid(
                **fluid(10), kernel="local", chains=32, steps=in_lanes
            ),
        },
    )
    yield (
        "copper",
        {
            "4,000, binned": jaxsa.Grid(**copper(10), chains=1, steps=2**17),
            "32,000, binned": jaxsa.Grid(**copper(20), chains=1, steps=2**17),
            "4,000, local, 2 chains": jaxsa.Grid(
                **copper(10), kernel="local", chains=2, steps=2**11
            ),
        },
    )


def run(grid, times):
    return jaxsa.sweep(grid.replace(steps=times * grid.steps), progress=False).energy


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2**14, help="of the 32 chains with no bins")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jaxsa.SweepWarning)
    describe()
    for system, grids in rows(options.steps):
        calls = {(n, k): functools.partial(run, grids[n], k) for n in grids for k in (1, 3)}
        warm = interleaved(calls, 3)[1]
        print(system)
        for name, grid in grids.items():
            cost = (warm[name, 3] - warm[name, 1]) * 1e9 / (2 * grid.steps * grid.chains)
            print(f"  {name:26}{cost:10,.0f}", flush=True)


if __name__ == "__main__":
    main()
