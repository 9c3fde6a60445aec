"""Grids and searches for everything that commit 24e4630 was the first release to store.

That commit wrote their files in fixtures/, on JAX 0.10.2, by running this module. The files, and
these grids and searches, must never change.
"""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import LinearConstraint

import jaxsa
from jaxsa import moves, problems
from tests.stored import FIXTURES, pause

PAUSED, STEPS = 170, 400
SEARCH_EVALUATIONS = 1500
CUBE = np.indices([2, 2, 2]).reshape(3, -1).T + 0.05 * np.sin(np.arange(24)).reshape(8, 3)
SKEWED = [[4.0, 0, 0], [1.5, 3.8, 0], [-1.0, 0.9, 4.2]]


def by_species(r2, a, b):
    return (1.0 if a == b else 1.5) * (r2**-4 - 2 * r2**-2)


def ring(x):
    return -jnp.sum(jnp.cos(x - jnp.roll(x, 1))) + 0.1 * jnp.sum(x**2)


def _grid(problem, **options):
    defaults = {"sigma2": 0.02, "schedule": 0.2, "chains": 4, "steps": STEPS, "platform": "cpu"}
    return jaxsa.Grid(problem, **defaults | options)


def _with_swaps():
    return moves.mixture([moves.gaussian(), moves.swap()], [3, 1])


def _slab():
    from ase.build import fcc111
    from ase.constraints import FixAtoms

    slab = fcc111("Cu", (3, 3, 2), a=3.615, vacuum=5.0)
    slab.set_constraint(FixAtoms(range(9)))
    return problems.from_atoms(slab, "gupta", cutoff=3.2)


GRIDS = {
    "cyclic": lambda: _grid(problems.lennard_jones(8, x0=1.1 * CUBE), order="cyclic"),
    "waves": lambda: _grid(problems.rosenbrock(64), order="cyclic", chains=32, sigma2=0.5),
    "dense-trace": lambda: _grid(problems.rastrigin(16), trace_every=4),
    "box": lambda: _grid(problems.lennard_jones(8, x0=1.1 * CUBE, periodic=[3, 3, 4])),
    "skewed-box": lambda: _grid(
        problems.lennard_jones(8, x0=1.1 * CUBE, periodic=SKEWED, cutoff=1.7)
    ),
    "swaps": lambda: _grid(
        problems.pairwise(by_species, 8, species=list("AABABBBA"), x0=CUBE), move=_with_swaps()
    ),
    "alloy": lambda: _grid(
        problems.gupta("Cu4Au4", x0=2.6 * CUBE), move=_with_swaps(), schedule=0.05
    ),
    "silver": lambda: _grid(problems.sutton_chen("Ag8", x0=2.8 * CUBE), schedule=0.05),
    "zinc": lambda: _grid(problems.gupta("Zn8", x0=2.6 * CUBE), schedule=0.05),
    "frozen": lambda: _grid(problems.lennard_jones(8, x0=1.1 * CUBE, frozen=[0, 5])),
    "slab": lambda: _grid(_slab(), schedule=0.05),
    "many-sites": lambda: _grid(jaxsa.Problem(ring, np.zeros(200)), sigma2=0.5),
    "population": lambda: _grid(
        problems.rastrigin(4),
        schedule=jaxsa.schedules.geometric(5, 1),
        cooperation=jaxsa.cooperation.population(4, every=32),
        chains=8,
        trace_every=16,
    ),
}


def bumps(x):
    return jnp.sum((x - 1) ** 2 + 1 - jnp.cos(6 * (x - 1)))


def _noisy_bowl():
    random = np.random.default_rng(0)
    return jaxsa.numpy_energy(lambda x: float(np.sum((x - 1) ** 2) + 0.05 * random.normal()))


def _bowl(x):
    return float(np.sum((x - 1.3) ** 2))


# The arguments of `minimize` for each search, and the energy of its minimum.
SEARCHES = {
    "compiled": (lambda: {"fun": bumps, "bounds": [(-4, 4)] * 3}, 0.0),
    "noisy": (lambda: {"fun": _noisy_bowl(), "bounds": [(-4, 4)] * 2}, 0.0),
    "constrained": (
        lambda: {
            "fun": jaxsa.numpy_energy(_bowl),
            "bounds": [(-4, 4)] * 3,
            "constraints": LinearConstraint([[1, 1, 0]], -np.inf, 2),
            "integrality": [False, False, True],
        },
        0.27,
    ),
    "cluster": (lambda: {"fun": problems.lennard_jones(4, species="Kr4")}, -6.0),
}


def fixture(name, kind):
    return FIXTURES / f"{name}-{kind}-format-1.nc"


if __name__ == "__main__":
    for name, grid in GRIDS.items():
        for kind, step in ("checkpoint", PAUSED), ("result", STEPS):
            if not fixture(name, kind).exists():
                pause(grid(), step).save(fixture(name, kind))
    for name, (arguments, _) in SEARCHES.items():
        if not (path := fixture(name, "search")).exists():
            jaxsa.minimize(**arguments(), maxfun=SEARCH_EVALUATIONS, checkpoint=path)
