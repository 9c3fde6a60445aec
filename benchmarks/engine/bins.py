"""What a step costs in a large fluid and a large metal, with bins and without.

Nanoseconds that a further proposal adds, on one core, in float32 at d = 1. The fluid is
Lennard-Jones at a density of 0.85 and T = 1, cut at 2.5σ. The metal is copper, cut at 5.5 Å.
With bins each chain runs by itself. Without them there are two chains, which stay in cache.
"""

import argparse
import functools
import warnings

from benchmarks.common import describe, figure, header, interleaved, pin, row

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


def grids_of(system, steps):
    """With the steps of the shorter of two runs."""
    return [
        jaxsa.Grid(**system(10), chains=1, steps=steps),
        jaxsa.Grid(**system(20), chains=1, steps=steps),
        jaxsa.Grid(**system(10), kernel="local", chains=2, steps=steps // 32),
    ]


def run(grid, times):
    return jaxsa.sweep(grid.replace(steps=times * grid.steps), progress=False).energy


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore", jaxsa.SweepWarning)
    describe()
    header("Nanoseconds for a proposal", "4,000 atoms", "32,000 atoms", "4,000 without bins")
    for name, system, steps in ("Fluid", fluid, 2**18), ("Copper", copper, 2**15):
        grids = grids_of(system, steps)
        calls = {(i, k): functools.partial(run, grids[i], k) for i in range(3) for k in (1, 3)}
        warm = interleaved(calls, 3)[1]
        proposals = [2 * grid.steps * grid.chains for grid in grids]
        row(name, *(figure((warm[i, 3] - warm[i, 1]) * 1e9 / proposals[i]) for i in range(3)))


if __name__ == "__main__":
    main()
