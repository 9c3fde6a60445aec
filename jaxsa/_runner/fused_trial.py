"""A short run of the fused kernel beside its twin in XLA, which takes the same random numbers."""

import functools
import math
from typing import Any

import jax
import numpy as np

from jaxsa._core.cache import KEPT, bounded_jit
from jaxsa._core.tree import evolve, to_host
from jaxsa._engine import choice, start, whole
from jaxsa._engine.admission import admit
from jaxsa._engine.grid import Grid
from jaxsa._gpu.staging import Unsupported
from jaxsa._kernels.state import Chain, totals, with_best
from jaxsa._runner.specimens import specimen

_CHAINS, _STEPS = 160, 64  # More chains than one tile holds.
LEAST_AGREEMENT = 0.9  # Below 1, since rounding can flip an acceptance and make a chain diverge.


class Fault(Unsupported):
    """The fused kernel should have run, but it failed or gave other numbers than XLA's."""


def agreement(ours: Chain, theirs: Chain) -> float:
    """The share of chains that took the same steps, to within rounding."""
    both = [with_best(to_host(chains), np) for chains in (ours, theirs)]
    a, b = map(totals, both)
    step = np.sqrt(b.jump / np.maximum(b.accepted, 1))[:, None, None]
    same = (a.accepted == b.accepted) & np.isclose(a.jump, b.jump, rtol=1e-3, atol=0)
    own, other = both
    same &= np.isclose(own.x, other.x, rtol=1e-5, atol=1e-3 * step).all(axis=(1, 2))
    # Among states of one energy, rounding decides which is the best.
    is_tie = np.isclose(own.best_energy, other.best_energy, rtol=1e-6, atol=0)
    same &= is_tie | np.isclose(own.best_x, other.best_x, rtol=1e-5, atol=1e-3 * step).all(
        axis=(1, 2)
    )
    return float(same.mean())


@bounded_jit
def _first_steps(grid: Grid) -> Chain:
    model = start.model_of(grid)
    chains = whole.begin(grid, model)
    return whole.run(grid, model, chains, 0, min(grid.steps, _STEPS), in_waves=False)[0]


@functools.lru_cache(maxsize=KEPT)
def _passed(*program: Any) -> list[bool]:
    """A list that is no longer empty once this program has passed its trial."""
    return []


def try_on_device(grid: Grid, d: int) -> None:
    """Raise `Unsupported` unless the fused kernel follows its twin on this admitted grid."""
    chains = math.ceil(_CHAINS / len(grid.sigma2) / (grid.problem.instances or 1))
    alone = {"cooperation": None, "trace": (), "trace_every": None, "watch": None}
    if grid.shifts is not None:
        count = math.prod(grid.shape) // grid.chains * chains
        alone["shifts"] = jax.tree.map(lambda own: np.resize(own, count), grid.shifts)
    fused, twin = (
        evolve(grid, d=(d,), chains=chains, chosen=(name,), **alone)
        for name in ("fused", choice.twin_of_fused(grid))
    )
    leaves, structure = jax.tree.flatten(evolve(fused, steps=0))
    if passed := _passed(structure, *map(jax.typeof, leaves)):
        return
    try:
        ours = to_host(_first_steps(fused))
    except Unsupported:
        raise
    except RecursionError:
        raise Unsupported("a step is too long a chain of operations") from None
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0][:200]
        raise Fault(f"it failed ({type(error).__name__}: {first_line})") from error
    if (share := agreement(ours, _first_steps(twin))) < LEAST_AGREEMENT:
        raise Fault(
            f"only {share:.0%} of its chains matched the {twin.chosen[0]} kernel's on this device, "  # type: ignore[index]
            "which is a fault to report with the output of `jaxsa check`"
        )
    passed.append(True)


def try_specimen(name: str) -> None:
    grid = specimen(name, _CHAINS, steps=_STEPS, kernel="fused", platform="gpu")
    try_on_device(admit(grid, instances=True).grid, 1)
