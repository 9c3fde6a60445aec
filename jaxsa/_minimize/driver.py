"""One search from end to end: its settings, its watchers, and the choice of method."""

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsa._minimize import outcome
from jaxsa._minimize.kit import Kit
from jaxsa._minimize.ledger import Ledger, Stop
from jaxsa._minimize.minima import Minima, cluster_signature
from jaxsa._minimize.objective import Objective, Unfaithful
from jaxsa._minimize.reading import Reading
from jaxsa._minimize.region import Region
from jaxsa._minimize.relay import Settings, relay_to
from jaxsa._runner.devices import Devices
from jaxsa._runner.progress import Progress
from jaxsa._runner.workers import Workers
from jaxsa._tree import evolve
from jaxsa.problems._problem import Problem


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
    """`Unfaithful`, if it is raised, holds how often the function itself was called."""
    problem, settings = read.problem, Settings.now()
    if read.notice:
        print(read.notice, file=sys.stderr)
    with contextlib.ExitStack() as stack:
        if read.on_host is not None:
            relay = stack.enter_context(relay_to(read.on_host, ledger, settings))
            problem = evolve(problem, energy=relay, _args=(), change=None)
        report = Progress(problem.name, None, options.progress)
        stack.callback(report.close)
        _watch(ledger, problem, report, options.callback, settings)
        stack.enter_context(jax.enable_x64(True))
        stack.enter_context(np.errstate(all="ignore"))  # NaN and infinity are handled as values.
        workers = stack.enter_context(contextlib.closing(Workers(Devices(jax.local_devices()[:1]))))
        objective = Objective(problem, read.key, ledger, workers, read.witness)
        region = Region(objective, options.random)
        minima = Minima(_signature(objective, region), options.keep)
        kit, notes = Kit(objective, region, minima, options.random, options.chains), [*read.notes]
        try:
            reason = _search(kit, options, notes)
            objective.verify(ledger.x, ledger.energy)
        except KeyboardInterrupt:
            if not len(ledger.x):
                raise
            reason = "interrupted"
        except Unfaithful:
            raise Unfaithful(objective.witnessed) from None
        return outcome.conclude(kit, reason, notes)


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
                return bool(tell(outcome.so_far(problem._space, ledger), ledger.context))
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
