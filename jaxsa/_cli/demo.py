"""``jaxsa demo``: the paper's experiment in small."""

from pathlib import Path

import jaxsa


def demo(output: Path) -> None:
    """Anneal 39 atoms over a (d, σ²) grid, print the table and write a figure."""
    from matplotlib.figure import Figure

    grid = jaxsa.Grid(
        jaxsa.problems.lennard_jones(39),
        d=[1, 4, 39],
        sigma2=[0.005, 0.02, 0.1],
        schedule=jaxsa.schedules.geometric(0.6, 0.02),
        chains=256,
        steps=4096,
    )
    result = jaxsa.sweep(grid, progress=True)
    print(result)
    figure = Figure(layout="constrained")
    result.plot(ax=figure.subplots())
    figure.savefig(output, dpi=150)
    print(f"Wrote {output}")
