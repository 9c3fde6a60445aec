"""Whether the steps of an earlier result are the first steps of a grid."""

import dataclasses
import functools
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsa._core.tree import to_host
from jaxsa._engine import admission, start
from jaxsa._engine.admission import Admitted
from jaxsa._engine.grid import Grid
from jaxsa._kernels.state import Chain
from jaxsa._results.data import ResultData
from jaxsa._results.provenance import (
    PROBES,
    energies_at,
    fingerprint,
    record_of,
    temperature_history,
)
from jaxsa._results.settings import settings, settings_of
from jaxsa._tracing import mismatch
from jaxsa.problems import _trial_states

# Settings that may differ: they change no step, or are compared by other means.
_HARMLESS = ("name", "minimum", "energy", "steps", "unroll")


def _differences(old: Any, new: Any, name: str, ignored: tuple[str, ...]) -> list[str]:
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        inner = ignored if name == "" else _HARMLESS if name == "problem." else ()
        parts = [key for key in old if key not in inner]
        return [
            one for key in parts for one in _differences(old[key], new[key], f"{name}{key}.", inner)
        ]
    texts = [text if len(text := json.dumps(one)) < 60 else text[:57] + "..." for one in (old, new)]
    return [] if old == new else [f"{name[:-1]} was {texts[0]} and is {texts[1]}"]


def _close(old: list[Any], new: list[Any], dtype: str) -> bool:
    """Equal but for rounding. A large offset common to all values earns no more slack than that."""
    a, b = np.array(old, float), np.array(new, float)
    finite = np.isfinite(a)
    if not finite.any() or not np.array_equal(a[~finite], b[~finite], equal_nan=True):
        return np.array_equal(a, b, equal_nan=True)
    a, b = a[finite], b[finite]
    spread = abs(a - np.median(a))
    slack = 1e-4 * (spread + np.median(spread)) + 32 * np.finfo(dtype).eps * abs(a)
    return bool((abs(a - b) <= slack).all())


def _holds_energies(admitted: Admitted, chains: Chain) -> bool:
    """Whether most of a few stored states have the energies that are stored with them."""
    grid, model = admitted.grid, to_host(start.model_of(admitted.grid))
    chosen = np.linspace(0, len(chains.x) - 1, PROBES).astype(int)
    states, stored = np.asarray(chains.x)[chosen], np.asarray(chains.energy)[chosen].tolist()
    evaluate, eps = (
        functools.partial(energies_at, model),
        float(np.finfo(grid.dtype).eps),
    )
    now = np.asarray(evaluate(states)).tolist()
    if all(map(mismatch.is_close, stored, now, [eps] * PROBES)):
        return True
    step = admission.typical_step(grid)
    around = np.stack([_trial_states.around(grid.problem, one, step) for one in states], axis=1)
    nearby = np.transpose([evaluate(one) for one in around]).tolist()
    return 2 * sum(map(mismatch.is_among, stored, nearby, [eps] * PROBES)) > PROBES


def _faults(
    result: ResultData, admitted: Admitted, now: dict[str, Any], new_schedule: bool
) -> Iterator[list[str]]:
    """How the run behind `result` differs from the grid: the most telling kind of fault first."""
    record, grid = record_of(result), admitted.source
    then, ignored = record["fingerprint"], (*_HARMLESS, *["schedule"] * new_schedule)
    old, new = ({"cooperation": None, **one} for one in (record["settings"], settings(grid)))
    yield _differences(old, new, "", ignored)
    traced_alike = then["tracer"] == now["tracer"]
    changed = [name for name in now["code"] if then["code"].get(name) != now["code"][name]]
    if traced_alike:
        yield [f"the code of the {name} has changed" for name in changed if name not in ignored]
    for name, fault in _VALUES.items():
        if then[name] is not None and not _close(then[name], now[name], grid.dtype):
            yield [fault]
    if then["proposal"] is None and not traced_alike:
        yield ["its move was edited between the run and the save"]
    if not _holds_energies(admitted, result.chain_states):
        yield ["the energy gives other values at its states than those stored with them"]
    if result.steps > grid.steps:
        yield [f"it has taken {result.steps:,} steps, and the grid has only {grid.steps:,}"]
    if record["temperatures"] is None:
        if "schedule" in changed or _differences(old, new, "", ("unroll",)):
            yield ["its schedule was edited after the run"]
        return
    had, has = np.array(
        [record["temperatures"], temperature_history(admitted, result.steps)], float
    )
    if not np.allclose(had, has, rtol=1e-5, atol=0):
        faults = [
            f"its {result.steps:,} steps had other temperatures (a geometric or linear schedule "
            "stretches with the steps; to add steps, resume with schedules.join([old, new], "
            f"steps=[{record['settings']['steps']}]), or begin anew from starts=result.x)"
        ]
        if grid.held_schedule is not grid.schedule and grid.cooperation is not None:
            faults.append(f"a population also needs a multiple of {grid.cooperation.every} steps")
        yield faults


_VALUES = {
    "energies": "the energy gives other values, or the chains start elsewhere",
    "proposal": "the move proposes other values",
}


def check_continues(
    result: ResultData, admitted: Admitted, source: str, *, new_schedule: bool, known: Any = None
) -> None:
    """Refuse unless the steps of `result` are the first steps of the grid."""
    for faults in filter(
        None, _faults(result, admitted, known or fingerprint(admitted), new_schedule)
    ):
        raise ValueError(f"{source} comes from another grid: {'; '.join(faults)}")


def as_begun(grid: Grid, earlier: ResultData) -> Grid:
    """The grid with the container that `earlier` has, if that is the one for a length of 1.

    Files from before `pairwise` measured the bond length have that container, whatever the bond.
    """
    problem = grid.problem
    if problem.container is None or problem.container.length is not None:
        return grid
    given = {"x0": problem.x0, "bounds": problem.bounds}
    unit = dataclasses.replace(problem.container, length=1.0).complete(problem.energy, given)
    try:
        older = grid.replace(problem=problem.replace(**unit, minimum=problem.minimum))
    except ValueError:  # The start does not fit.
        return grid
    stored, own, other = (
        [one["problem"][name] for name in given]
        for one in (settings_of(earlier), settings(grid), settings(older))
    )
    return older if own != stored == other else grid
