"""The search behind the reconstructed protocol: candidate settings, scored on half of the cells.

A candidate's score is its mean |ln(ours / published)|. One run scores every length up to its own,
by its trace. The held-out cells are never run here, and the seed is not that of `jaxsa paper`.
"""

import argparse
import itertools
import warnings
from dataclasses import replace

import numpy as np

import jaxsa
from jaxsa._paper import published
from jaxsa._paper.protocols import Settings

SEED, CHAINS = 1, 4
LENGTHS = [k * 10**e for e in (4, 5, 6) for k in (1, 2, 3, 5)]


def candidates(table, n):
    """Settings that need runs of their own; the starts and factors on σ² that share each run."""
    if table == "lennard-jones":
        base = Settings(steps=1_000_000 if n == 6 else 100_000, hold=1)
        cooling = (
            [{"floor": 0.2}] if n == 6 else [{"temperature": 0.7, "rate": 0.99997, "floor": 0.1}]
        )
        boxes = {6: [1.2, 1.5], 39: [1.1, 1.25], 89: [1.2]}[n]
        return (
            [replace(base, **one, container=box) for one in cooling for box in boxes],
            [None],
            [1],
        )
    base = Settings(steps=500_000, hold=1, floor=0.0, power=2)
    if table == "hyperellipsoid":
        if n == 200:
            return [replace(base, steps=1_000_000)], [(-1, 1)], [0.5e-9, 1e-9, 2e-9]
        return [base], [(-1, 1)], [0.5e-9, 1e-9, 2e-9, 4e-9, 8e-9, 16e-9]
    runs = [replace(base, rate=rate, steps=200_000) for rate in (0.9998, 0.999, 0.99)]
    return runs, [(0.99, 1.01), (0.9, 1.1), (0.5, 1.5)], [1e-12, 3e-12, 9e-12]


def mean_errors(table, n, settings, cells, starts, factors, lengths):
    """Of cells that share a d, as (cell, factor, start, length)."""
    labels = [cell.label for cell in cells for _ in factors]
    grid = settings.grid(table, n, [cells[0].d], labels, CHAINS * len(starts), SEED)
    states = [replace(settings, start=one).starts(table, n, (CHAINS,), SEED) for one in starts]
    sigma2 = grid.sigma2 / settings.factor * np.tile(factors, len(cells))
    grid = grid.replace(sigma2=sigma2, starts=np.concatenate(states), trace_every=10_000)
    result = jaxsa.sweep(grid, progress=False)
    best = result.trace.best_energy[0][..., np.array(lengths) // 10_000 - 1]
    error = (best - result.minimum) * (100 / abs(result.minimum) if result.minimum else 1)
    return error.reshape(len(cells), len(factors), len(starts), CHAINS, -1).mean(axis=3)


def search(table, n):
    fitted = [cell for cell in published.cells(table, n) if not cell.held_out]
    (runs, starts, factors), scored = candidates(table, n), []
    for settings in runs:
        lengths = [length for length in LENGTHS if length <= settings.steps]
        groups = [list(cells) for _, cells in itertools.groupby(fitted, lambda cell: cell.d)]
        ours = [mean_errors(table, n, settings, one, starts, factors, lengths) for one in groups]
        ratios = np.concatenate(ours).T / [cell.mean for cell in fitted]
        for k, j, i in np.ndindex(ratios.shape[:3]):
            chosen = replace(settings, factor=factors[i], start=starts[j], steps=lengths[k])
            scored.append((abs(np.log(ratios[k, j, i])).mean(), chosen, ratios[k, j, i]))
    print(f"{table} {n}: the best of {len(scored)}")
    for score, settings, ratios in sorted(scored, key=lambda one: one[0])[:4]:
        print(
            f"  {score:.2f} {settings}\n       {' '.join(f'{r:.2g}' for r in ratios)}", flush=True
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=published.TABLES)
    parser.add_argument("sizes", type=int, nargs="*")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jaxsa.SweepWarning)
    for n in options.sizes or published.sizes(options.table):
        search(options.table, n)


if __name__ == "__main__":
    main()
