"""Atomic clusters in reduced units. Start, container and options are those of `pairwise`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsa._core import checks
from jaxsa.problems._builders import pairwise
from jaxsa.problems._lennard_jones_minima import MINIMA
from jaxsa.problems._problem import Problem


def _lennard_jones(squared: Array) -> Array:
    inverse6 = 1 / (squared * squared * squared)
    return 4 * inverse6 * (inverse6 - 1)


def lennard_jones(n: int, **options: Any) -> Problem:
    """Σ_{i<j} 4(r⁻¹² − r⁻⁶) for n atoms. `.minimum` is the best-known energy for n up to 150.

    >>> lennard_jones(13).minimum
    -44.326801
    """
    n = checks.integer("n", n, low=2)
    defaults = {"name": f"lennard_jones({n})", "minimum": MINIMA.get(n), "length": 1}
    return _cluster(_lennard_jones, n, defaults, options)


def _morse(squared: Array, rho: Array) -> Array:
    decay = jnp.exp(rho * (1 - jnp.sqrt(squared)))
    return decay * (decay - 2)


def morse(n: int, *, rho: float = 6.0, **options: Any) -> Problem:
    """Σ_{i<j} e^{ρ(1−r)} (e^{ρ(1−r)} − 2) for n atoms. A larger `rho` shortens the range.

    `.minimum` is known for n up to 4, where every pair can sit at r = 1.
    """
    n = checks.integer("n", n, low=2)
    defaults = {
        "name": f"morse({n})",
        "minimum": -n * (n - 1) / 2 if n <= 4 else None,
        "length": 1,
        "args": (checks.scalar("rho", rho),),
    }
    return _cluster(_morse, n, defaults, options)


def _cluster(term: Any, n: int, defaults: dict[str, Any], options: dict[str, Any]) -> Problem:
    """Build a cluster, keeping the known minimum only if it is free and three-dimensional.

    Species are only labels here, and are not passed to the pair energy.
    """
    altered = any(options.get(name) is not None for name in ("periodic", "cutoff", "frozen"))
    if altered or options.get("site_size", 3) != 3:
        defaults["minimum"] = None
    species = options.pop("species", None)
    problem = pairwise(term, n, **defaults | options)
    return problem if species is None else problem.replace(species=species, minimum=problem.minimum)
