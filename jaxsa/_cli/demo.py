"""``jaxsa demo``: a small version of the paper's experiment."""

import argparse
import itertools
from pathlib import Path

import jaxsa
from jaxsa._cli.commands import check_free, write_figure


def demo(options: argparse.Namespace) -> int:
    """Anneal 39 atoms over a grid of d and sigma2, print the table and write a figure."""
    names = (Path(f"demo-{i}.png" if i > 1 else "demo.png") for i in itertools.count(1))
    output = options.output or next(name for name in names if options.force or not name.exists())
    check_free(output, options.force)
    grid = jaxsa.Grid(
        jaxsa.problems.lennard_jones(39),
        d=[1, 4, 39],
        sigma2=[0.005, 0.02, 0.1],
        schedule=jaxsa.schedules.geometric(0.6, 0.02),
        chains=256,
        steps=8192,
    )
    result = jaxsa.sweep(grid, progress=True)
    print(result)
    write_figure(output, result.plot)
    return 0
