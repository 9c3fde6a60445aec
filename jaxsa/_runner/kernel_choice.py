"""Whether a run on a GPU gets the fused kernel, which must first agree with XLA's on that GPU."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from jaxsa._core import jax_internals
from jaxsa._core.cache import KEPT, bounded_jit
from jaxsa._core.fallback import SWITCH, plain_requested
from jaxsa._core.tree import evolve, to_host
from jaxsa._engine import choice, start, whole
from jaxsa._engine.admission import Admitted
from jaxsa._engine.grid import Grid
from jaxsa._gpu import cards
from jaxsa._gpu.launch import NO_GPU
from jaxsa._gpu.staging import Unsupported
from jaxsa._kernels.state import Chain, totals, with_best
from jaxsa._runner.devices import Devices
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._structure import Chained, Separable

_TRIAL_CHAINS, _TRIAL_STEPS = 160, 64  # More chains than one tile holds.
LEAST_AGREEMENT = 0.9  # Rounding can turn a decision, and that chain then goes its own way.


class Disagreement(Unsupported):
    """The fused kernel ran, and gave other numbers than XLA's."""


def agreement(ours: Chain, theirs: Chain) -> float:
    """The share of chains that took the same steps, to within rounding."""
    both = [with_best(to_host(chains), np) for chains in (ours, theirs)]
    a, b = map(totals, both)
    step = np.sqrt(b.jump / np.maximum(b.accepted, 1))[:, None, None]
    same = (a.accepted == b.accepted) & np.isclose(a.jump, b.jump, rtol=1e-3, atol=0)
    for name in "x", "best_x":
        own, other = (getattr(chains, name) for chains in both)
        same &= np.isclose(own, other, rtol=1e-5, atol=1e-3 * step).all(axis=(1, 2))
    return float(same.mean())


@bounded_jit
def _first_steps(grid: Grid) -> Chain:
    model = start.model_of(grid)
    chains = whole.begin(grid, model)
    return whole.run(grid, model, chains, 0, min(grid.steps, _TRIAL_STEPS), in_waves=False)[0]


@functools.lru_cache(maxsize=KEPT)
def _passed(*program: Any) -> list[bool]:
    """A list that is no longer empty once this program has passed its trial."""
    return []


def _try_on_device(grid: Grid, d: int) -> None:
    chains = math.ceil(_TRIAL_CHAINS / len(grid.sigma2))
    alone = {"cooperation": None, "trace": (), "trace_every": None, "watch": None}
    fused, local = (
        evolve(grid, d=(d,), chains=chains, chosen=(name,), **alone) for name in ("fused", "local")
    )
    leaves, structure = jax.tree.flatten(evolve(fused, steps=0))
    if passed := _passed(structure, *map(jax.typeof, leaves)):
        return
    try:
        ours = to_host(_first_steps(fused))
    except Unsupported:
        raise
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0][:200]
        raise Unsupported(f"it failed ({type(error).__name__}: {first_line})") from error
    if (share := agreement(ours, _first_steps(local))) < LEAST_AGREEMENT:
        raise Disagreement(
            f"only {share:.0%} of its chains matched the local kernel's on this device, which is "
            "a fault to report with the output of `jaxsa check`"
        )
    passed.append(True)


def _require(grid: Grid, d: int, devices: Devices | None) -> None:
    """Raise `Unsupported` unless the fused kernel can run the cells of this d."""
    on_gpu = cards.architecture() is not None
    if jax_internals.interprets_gpu_kernels():
        if not on_gpu and grid.kernel == "fused":
            return
    elif devices is not None and devices.on_cpu:
        raise Unsupported(NO_GPU)
    if type(grid.problem.structure) not in (Separable, Chained, Pairwise):
        raise Unsupported("it needs a problem built by separable, chained or pairwise")
    if grid.problem.space.domains or grid.move.moves_other_sites:
        raise Unsupported("it cannot run a discrete problem, or a move of the whole state")
    if grid.shifts is not None:
        raise Unsupported("it cannot give each chain a schedule of its own")
    if grid.problem.instances:
        raise Unsupported("it cannot run a problem with instances")
    if grid.kernel == "auto" and choice.kernel_name(evolve(grid, chosen=None), d) != "local":
        raise Unsupported("d is too large to gain from it, or the move is a joint one")
    if grid.kernel == "auto" and plain_requested():
        raise Unsupported(f"{SWITCH} is set")
    if devices is None:
        raise Unsupported('it cannot be tried first under jit, vmap or grad; give kernel="fused"')
    if not on_gpu:
        raise Unsupported(NO_GPU)
    cards.check_toolchain()
    _try_on_device(grid, d)


def _obstacle(grid: Grid, d: int, devices: Devices | None) -> Unsupported | None:
    """All processes come to the same conclusion."""
    found = None
    try:
        _require(grid, d, devices)
    except Unsupported as error:
        found = error
    if devices is not None and devices.gather(found is not None).any():
        return found or Unsupported("another process cannot run it")
    return found


def settled(admitted: Admitted, devices: Devices | None) -> Admitted:
    """With the kernel of each d chosen, and the reasons. `devices` is None under `jax.jit`.

    Raises:
        ValueError: If the user, or the run that is being continued, asks for the fused kernel and
            it cannot run.
    """
    grid = admitted.grid
    names = [choice.kernel_name(grid, d) for d in grid.d]
    if grid.platform != "gpu" or grid.kernel != "auto" or grid.chosen is not None:
        for d, name in zip(grid.d, names, strict=True):
            if name == "fused" and devices and (error := _obstacle(grid, d, devices)):
                raise error
        return admitted
    obstacles = {d: _obstacle(grid, d, devices) for d in dict.fromkeys(grid.d)}
    by_reason: dict[str, list[str]] = {}
    for d, error in obstacles.items():
        if error is not None:
            by_reason.setdefault(error.reason, []).append(str(d))
    remarks = [
        f"The fused kernel was not used for d = {', '.join(own)}, because {reason}."
        for reason, own in by_reason.items()
    ]
    if all(obstacles.values()):
        return dataclasses.replace(admitted, remarks=remarks)
    chosen = tuple(name if obstacles[d] else "fused" for d, name in zip(grid.d, names, strict=True))
    source, grid = (evolve(one, chosen=chosen) for one in (admitted.source, grid))
    return dataclasses.replace(admitted, source=source, grid=grid, remarks=remarks)
