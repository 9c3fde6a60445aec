"""One search from end to end: its settings, its watchers, and the choice of method."""

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsa._core.tree import evolve
from jaxsa._minimize import outcome
from jaxsa._minimize.compiled import LEAST_BUDGET, CompiledFunction, NotCompiled
from jaxsa._minimize.kit import Kit
from jaxsa._minimize.ledger import Ledger, Stop
from jaxsa._minimize.minima import Minima, cluster_signature
from jaxsa._minimize.objective import Objective
from jaxsa._minimize.reading import Reading
from jaxsa._minimize.region import Region
from jaxsa._minimize.relay import Relay
from jaxsa._runner import memory
from jaxsa._runner.devices import Devices, host_device
from jaxsa._runner.progress import Progress
from jaxsa._runner.workers import Workers
from jaxsa._tracing.arguments import Arguments
from jaxsa._tracing.door import Door
from jaxsa._tracing.mismatch import is_close
from jaxsa.problems._host import HostTicket, Settings
from jaxsa.problems._problem import Problem
from jaxsa.problems._structure import Terms

_SLOWER = (
    "JAX cannot compile this function as it is, so it is called point by point, which is slower; "
    "write it with jax.numpy, or wrap it in jaxsa.numpy_energy to drop this notice"
)


@dataclasses.dataclass(frozen=True)
class Options:
    method: str
    patience: float
    capped: bool  # Whether the default budget applies.
    chains: int | None
    keep: int
    progress: bool | None
    callback: Callable[[Any, int], Any]
    random: np.random.Generator


def drive(read: Reading, ledger: Ledger, options: Options) -> Any:
    """Search with the function compiled if that is faithful to it, and otherwise as it is."""
    memory.check_energy_fits(read.problem, np.float64)
    if not read.problem.on_host and (ledger.left >= LEAST_BUDGET or _is_sum(read.problem)):
        try:
            compiled = CompiledFunction.of(read.problem, read.args, ledger)
            return _drive(compiled.problem, ledger, options, compiled, None)
        except NotCompiled as reason:
            print(f"jaxsa: {f'{reason} ' if reason.args else ''}{_SLOWER}", file=sys.stderr)
            ledger = Ledger(ledger.maxfun, ledger.target, ledger.deadline, nfev=ledger.nfev)
    relay = Relay(read.plain_function, read.args, read.problem.space, ledger)
    hosted = {"energy": HostTicket.issue(relay), "packed_args": Arguments.of(()), "change": None}
    try:
        with jax.enable_x64(True):
            problem = Door(read.problem.space.rows, np.float64).admit(
                evolve(read.problem, **hosted)
            )
        return _drive(problem, ledger, options, None, relay)
    finally:
        relay.retired = True


def _is_sum(problem: Problem) -> bool:
    return isinstance(problem.energy, Terms)


def _drive(
    problem: Problem,
    ledger: Ledger,
    options: Options,
    compiled: CompiledFunction | None,
    relay: Relay | None,
) -> Any:
    device = jax.local_devices()[0] if relay is None else host_device()
    with contextlib.ExitStack() as stack:
        report = Progress(problem.name, None, options.progress)
        stack.callback(report.close)
        _watch(ledger, problem, report, options.callback, Settings.now())
        stack.enter_context(jax.enable_x64(True))
        stack.enter_context(np.errstate(all="ignore"))  # NaN and infinity are handled as values.
        workers = stack.enter_context(contextlib.closing(Workers(Devices(device))))
        objective = Objective(problem, ledger, workers, relay)
        region = Region(objective, options.random)
        minima = Minima(_signature(objective, region), options.keep)
        kit = Kit(objective, region, minima, options.random, options.chains)
        notes, reserve = ([*compiled.notes], compiled.reserve) if compiled else ([], 0)
        ledger.maxfun -= reserve
        try:
            reason = _search(kit, options, notes)
        except KeyboardInterrupt:
            if not len(ledger.x):
                raise
            reason = "interrupted"
        ledger.maxfun += reserve
        if compiled is not None:
            reason = _settle(compiled, kit, reason)
        return outcome.conclude(kit, reason, notes)


def _settle(compiled: CompiledFunction, kit: Kit, reason: str) -> str:
    """End on the function's own value. Returns the reason, which that value can change."""
    ledger = kit.ledger
    if ledger.unsettled is not None:
        ledger.note_all(*ledger.unsettled)
    kit.minima.add(ledger.x, ledger.energy)
    before, searched_on = ledger.energy, reason in ("converged", "target", "maxfun")
    checks = searched_on and ledger.left >= LEAST_BUDGET // 4
    compiled.settle(ledger, kit.region.unit, checks=checks)
    kit.minima.correct_best(ledger.energy)
    unexplained = searched_on and not checks and not is_close(before, ledger.energy, 1e-7)
    return "maxfun" if unexplained else reason


def _signature(objective: Objective, region: Region) -> Callable[[np.ndarray], np.ndarray]:
    if objective.is_cluster:
        return functools.partial(cluster_signature, site_size=objective.problem.site_size)
    return lambda x: x / region.unit


def _watch(
    ledger: Ledger, problem: Problem, report: Progress, tell: Callable[..., Any], settings: Settings
) -> None:
    def on_best() -> bool:
        try:
            with settings.restored():
                return bool(tell(outcome.so_far(problem.space, ledger), ledger.context))
        except StopIteration:
            return True

    ledger.on_best = on_best
    ledger.on_tick = lambda: report.reach(ledger.nfev, f"best {ledger.energy:.9g}")


def _search(kit: Kit, options: Options, notes: list[str]) -> str:
    """Search, and say why it ended."""
    from jaxsa._minimize.hopping import Hopping  # These load optax.
    from jaxsa._minimize.search import Search

    method, patience, capped = options.method, options.patience, options.capped
    try:
        hops = method == "hopping" or (method == "auto" and kit.objective.is_cluster)
        if not kit.region.free.any():
            kit.objective.energies(kit.region.low[None])
        elif hops and (hopping := Hopping(kit)).descends():
            hopping.go(patience, capped=capped)
        else:
            if hops:
                notes.append("It annealed, since hopping found no slope to follow.")
            Search(kit, ladder=method == "exchange").go(patience, capped=capped)
    except Stop as stop:
        notes += [stop.note] if stop.note else []
        return stop.reason
    except (KeyboardInterrupt, jax.errors.JaxRuntimeError) as error:
        # Ctrl-C that lands in JAX's side of a host callback comes back as XLA's error.
        if not isinstance(error, KeyboardInterrupt) and "KeyboardInterrupt" not in str(error):
            raise
        if kit.objective.relay is not None:
            kit.objective.relay.retired = True
        raise KeyboardInterrupt from None
    return "converged"
