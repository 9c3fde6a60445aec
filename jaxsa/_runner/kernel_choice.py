"""Whether a run on a GPU gets the fused kernel, which must first agree with XLA's on that GPU."""

import dataclasses

import jax

from jaxsa._core import jax_internals
from jaxsa._core.fallback import SWITCH, plain_requested
from jaxsa._core.tree import evolve
from jaxsa._engine import choice
from jaxsa._engine.admission import Admitted
from jaxsa._engine.grid import Grid
from jaxsa._gpu import cards
from jaxsa._gpu.launch import NO_GPU
from jaxsa._gpu.staging import Unsupported
from jaxsa._runner import first_use
from jaxsa._runner.devices import Devices
from jaxsa._runner.fused_trial import Fault, try_on_device
from jaxsa.problems._structure import UserChange


def _check_unasked(grid: Grid, d: int) -> None:
    """Raise `Unsupported` if "auto" should not even try the fused kernel."""
    structure = grid.problem.structure
    if grid.problem.on_host:
        raise Unsupported("it cannot call a NumPy function")
    if grid.move.needs_all_sites:
        raise Unsupported("the move looks at all sites")
    if d * grid.problem.site_size > cards.MOST_MOVED:
        raise Unsupported(cards.TOO_MANY_MOVED)
    if isinstance(structure, UserChange) and not structure.pays(d):
        raise Unsupported("d is too large to gain from the problem's own `change`")
    if plain_requested():
        raise Unsupported(f"{SWITCH} is set")
    if jax.__version_info__ >= (0, 12) and not cards.is_tested_jax():
        raise Unsupported(
            f'it is untested on JAX {jax.__version__}; to try it, give kernel="fused"'
        )


def _check_first_use(is_asked: bool) -> None:
    """A user who asks for the kernel gets it even if no child process can try it first."""
    outcome, detail = first_use.verdict(jax.local_devices()[0])
    if outcome == "failed":
        raise Fault(f"its trial on this machine failed ({detail}), which `jaxsa check` repeats")
    if outcome != "passed" and not is_asked:
        raise Fault(
            f"its first trial, in a process of its own, could not be made ({detail}); to do "
            'without that, give kernel="fused"'
        )


def _require(grid: Grid, d: int, devices: Devices | None) -> None:
    """Raise `Unsupported` unless the fused kernel can run the cells of this d."""
    on_gpu = cards.architecture() is not None
    if jax_internals.interprets_gpu_kernels():
        if not on_gpu and grid.kernel == "fused":
            return
    elif devices is not None and devices.on_cpu:
        raise Unsupported(NO_GPU)
    if grid.kernel == "auto":
        _check_unasked(grid, d)
    if devices is None:
        raise Unsupported('it cannot be tried first under jit, vmap or grad; give kernel="fused"')
    if not on_gpu:
        raise Unsupported(NO_GPU)
    cards.check_toolchain(devices.listed)
    _check_first_use(is_asked=grid.kernel == "fused")
    try_on_device(grid, d)


def _obstacle(grid: Grid, d: int, devices: Devices | None) -> Unsupported | None:
    """Return why the fused kernel cannot run, or None. All processes agree on whether it can."""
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
        if "fused" in names and devices is None and jax.default_backend() == "gpu":
            cards.check_toolchain()
            _check_first_use(is_asked=True)
        return admitted
    obstacles = {d: _obstacle(grid, d, devices) for d in dict.fromkeys(grid.d)}
    by_reason: dict[tuple[str, bool], list[str]] = {}
    for d, error in obstacles.items():
        if error is not None:
            by_reason.setdefault((error.reason, isinstance(error, Fault)), []).append(str(d))
    remarks: list[str] = []
    for (reason, is_fault), own in by_reason.items():
        text = f"The fused kernel was not used for d = {', '.join(own)}, because {reason}."
        (admitted.doubts if is_fault else remarks).append(text)
    if all(obstacles.values()):
        return dataclasses.replace(admitted, remarks=remarks)
    chosen = tuple(name if obstacles[d] else "fused" for d, name in zip(grid.d, names, strict=True))
    source, grid = (evolve(one, chosen=chosen) for one in (admitted.source, grid))
    return dataclasses.replace(admitted, source=source, grid=grid, remarks=remarks)
