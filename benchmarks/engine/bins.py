"""What a step costs in a large fluid and a large metal, with bins and without.

Nanoseconds per proposal on one core, in float32 at d = 1, measured as in `sizes`. The fluid is
Lennard-Jones at a density of 0.85 and T = 1, cut at 2.5σ. The metal is copper, cut at 5.5 Å.
With bins each chain runs by itself. Without, 32 chains fill the lanes and 2 stay in cache.
"""

import argparse
import warnings

from benchmarks.engine.sizes import costs, rough_cost  # It pins the core, so it comes before JAX.

# isort: split
import numpy as np

import jaxsa
from benchmarks.common import describe
from jaxsa import problems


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


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore", jaxsa.SweepWarning)
    describe()
    for system, counts in (fluid, (2, 32)), (copper, (2,)):
        table = {f"{4 * k**3:,}, binned": system(k) | {"chains": 2} for k in (10, 20)}
        found = costs(table)
        for chains in counts:
            cost = rough_cost(**system(10), kernel="local", chains=chains)
            found[f"4,000, local, {chains} chains"] = cost
        print(system.__name__)
        for name, cost in found.items():
            print(f"  {name:26}{cost:10,.0f}", flush=True)


if __name__ == "__main__":
    main()
