"""The grids behind the files in fixtures/, which tests of storage share.

``python -m tests.stored`` writes the fixtures of a new format. Those of a released format, and
these grids, must never change.
"""

from pathlib import Path

import jaxsa
from jaxsa import moves

FIXTURES = Path(__file__).parent / "fixtures"


def stored_grid(**changes):
    grid = jaxsa.Grid(
        jaxsa.problems.lennard_jones(4),
        d=1,
        sigma2=[0.01, 0.1],
        schedule=jaxsa.schedules.geometric(0.5, 0.05),
        chains=3,
        steps=600,
        seed=7,
        move=moves.adaptive_weights(moves.adaptive(per_site=True)),
        trace_every=100,
        trace=["energy", "best_energy", "acceptance", "x"],
        platform="cpu",
    )
    return grid.replace(**changes)


def team_grid(**changes):
    teams = jaxsa.cooperation.replica_exchange([1, 3], every=32)
    return stored_grid(chains=8, move=None, steps=300, cooperation=teams).replace(**changes)


def pause(grid, step, **options):
    return jaxsa.sweep(grid, chunk=step, callback=lambda result: True, **options)


if __name__ == "__main__":
    from jaxsa._files.netcdf import FORMAT

    runs = {
        "result": (stored_grid, 600),
        "checkpoint": (stored_grid, 450),
        "teams": (team_grid, 150),
    }
    for kind, (grid, step) in runs.items():
        path = FIXTURES / f"{kind}-format-{FORMAT}.nc"
        if not path.exists():
            pause(grid(), step).save(path)
