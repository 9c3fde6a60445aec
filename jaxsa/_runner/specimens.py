"""A grid of each kind that the fused kernel runs, for trying and timing it on a device."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsa import domains, problems
from jaxsa._core.each import each
from jaxsa._engine.grid import Grid
from jaxsa.problems._problem import Problem


def _lattice(count: int, spacing: float) -> np.ndarray:
    return spacing * (np.indices((4, 4, 3)).reshape(3, -1).T[:count] - 1.5)


def _atoms() -> dict[str, Any]:
    return {"problem": problems.lennard_jones(39, x0=_lattice(39, 1.1)), "schedule": 0.3}


def _metal() -> dict[str, Any]:
    return {
        "problem": problems.gupta("Cu38", x0=_lattice(38, 2.5)),
        "schedule": 0.05,
        "sigma2": 0.02,
    }


def _of_angles(angles: Any) -> Any:
    return -sum(jnp.cos(angles - jnp.roll(angles, 1, axis)).sum() for axis in (0, 1))


def _spin_glass() -> dict[str, Any]:
    sites, couplings = np.arange(512).reshape(8, 8, 8), np.zeros((512, 512))
    for axis, row in enumerate(np.random.default_rng(0).normal(size=(3, 512))):
        couplings[sites.ravel(), np.roll(sites, 1, axis).ravel()] = row
    return {"problem": problems.ising(couplings + couplings.T), "schedule": 2.0}


def _of_colours(colours: Any) -> Any:
    return 1.0 * sum((colours != jnp.roll(colours, 1, axis)).sum() for axis in (0, 1))


def _misfit(p: Any, times: Any, data: Any) -> Any:
    return jnp.sum((p[0] * jnp.exp(-p[1] * times) * jnp.sin(p[2] * times + p[3]) - data) ** 2)


def _fits() -> dict[str, Any]:
    times, rates = np.linspace(0, 10, 100), np.linspace(1, 3, 8)[:, None]
    args = times, each(np.exp(-times / 4) * np.sin(rates * times))
    return {"problem": Problem(_misfit, bounds=[(0, 4)] * 4, args=args, name="fits"), "sigma2": 0.5}


_ARGUMENTS: dict[str, Callable[[], dict[str, Any]]] = {
    "39 atoms": _atoms,
    "Rosenbrock 200": lambda: {"problem": problems.rosenbrock(200)},
    # So few of these states fit in shared memory that a tile is small.
    "XY lattice, 32 by 32": lambda: {
        "problem": Problem(_of_angles, np.zeros((32, 32))),
        "sigma2": 1,
    },
    "spin glass, 8³": _spin_glass,
    "Potts lattice, 16 by 16": lambda: {
        "problem": Problem(_of_colours, domain=domains.choices((16, 16), 3))
    },
    "38 Gupta atoms": _metal,
    "fits of 4 parameters": _fits,
}
NAMES = tuple(_ARGUMENTS)


def specimen(name: str, chains: int, **options: Any) -> Grid:
    """A grid with so many chains in all, or with a few more if its instances do not divide them."""
    arguments = _ARGUMENTS[name]()
    instances = arguments["problem"].instances or 1
    return Grid(**arguments | options, chains=-(-chains // instances))
