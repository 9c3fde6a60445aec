"""The checks that an earlier result holds the first steps of a grid, so that it can be resumed."""

import dataclasses
import functools
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsa._core import checks
from jaxsa._core.tree import evolve
from jaxsa._engine import admission, choice, start
from jaxsa._engine.admission import Admitted
from jaxsa._engine.grid import Grid
from jaxsa._kernels.state import Chain
from jaxsa._results import provenance
from jaxsa._results.data import ResultData
from jaxsa._results.settings import kernels_of, settings, settings_of
from jaxsa._tracing import mismatch
from jaxsa.problems import _trial_states

# A file may lack these settings, which then have the values given here.
_ONCE_IMPLIED = {"cooperation": None, "order": "random", "generator": "standard"}
_ONCE_IMPLIED |= dict.fromkeys(("observe", "observe_every", "discard", "target", "instance"))
# The settings of the problem that a file has only if they are set.
_ONLY_IF_SET = dict.fromkeys(("species", "cell", "periodic", "cutoff", "frozen", "pinned", "atoms"))
_ONLY_IF_SET |= dict.fromkeys(("instances", "domain"))
# Settings that may differ: they change no step, or are compared by other means.
_HARMLESS = ("name", "minimum", "energy", "steps", "unroll", "pinned", "atoms")
_OLDER_CONTAINER = (
    "This run continues in the container that it began in, which was sized for a bond length near "
    "1 and not for this pair energy's. If the cluster does not fit in it, start again."
)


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
    """Compare two lists up to rounding. A large common offset does not widen the tolerance."""
    a, b = np.array(old, float), np.array(new, float)
    if a.shape != b.shape:
        return False
    finite = np.isfinite(a)
    if not finite.any() or not np.array_equal(a[~finite], b[~finite], equal_nan=True):
        return np.array_equal(a, b, equal_nan=True)
    a, b = a[finite], b[finite]
    spread = abs(a - np.median(a))
    slack = 1e-4 * (spread + np.median(spread)) + 32 * np.finfo(dtype).eps * abs(a)
    return bool((abs(a - b) <= slack).all())


def _energies_match(admitted: Admitted, evaluate: provenance.Evaluate, chains: Chain) -> bool:
    """Return True if most of a sample of stored states still have their stored energies."""
    grid = admitted.grid
    chosen = np.linspace(0, len(chains.x) - 1, provenance.PROBES).astype(int)
    states, stored = np.asarray(chains.x)[chosen], np.asarray(chains.energy)[chosen].tolist()
    eps = [float(np.finfo(grid.dtype).eps)] * len(chosen)
    instance = start.origins_of(grid, chosen).instance
    energies_at = functools.partial(provenance.energies_at, evaluate, instance=instance)
    now = energies_at(states).tolist()
    if all(map(mismatch.is_close, stored, now, eps)):
        return True
    step = admission.typical_step(grid)
    around = np.stack([_trial_states.around(grid.problem, one, step) for one in states], axis=1)
    nearby = np.transpose([energies_at(one) for one in around]).tolist()
    return 2 * sum(map(mismatch.is_among, stored, nearby, eps)) > len(chosen)


def _conflicts(
    result: ResultData, admitted: Admitted, evaluate: provenance.Evaluate, new_schedule: bool
) -> Iterator[list[str]]:
    """Yield the differences between a result's run and the grid, the most telling kind first."""
    record, grid = provenance.record_of(result), admitted.source
    now = provenance.fingerprint(admitted, evaluate)
    then = record["fingerprint"]
    ignored = (*_HARMLESS, *["schedule"] * new_schedule)
    own = settings(grid) | {"kernels": kernels_of(admitted.grid)}
    old, new = ({**_ONCE_IMPLIED, **one} for one in (record["settings"], own))
    old, new = ({**one, "problem": _ONLY_IF_SET | one["problem"]} for one in (old, new))
    if grid.kernel in ("local", "indexed"):  # One of them takes the steps of the fused kernel.
        twin = choice.twin_of_fused(admitted.grid)
        old["kernels"] = [name.replace("fused", twin) for name in old["kernels"]]
    yield _differences(old, new, "", ignored)
    traced_alike = then["tracer"] == now["tracer"]
    changed = [name for name in now["code"] if then["code"].get(name) != now["code"][name]]
    if traced_alike:
        yield [f"the code of the {name} has changed" for name in changed if name not in ignored]
    proposal = "proposal" if "proposal" in then else "own_proposals"
    if proposal not in now:
        now[proposal] = provenance.earlier_proposal(admitted)
    for name, fault in (
        ("energies", "the energy gives other values, or the chains start elsewhere"),
        (proposal, "the move proposes other values"),
        ("observables", "an observable gives other values"),
    ):
        if then.get(name) is not None and not _close(then[name], now[name], grid.dtype):
            yield [fault]
    if then[proposal] is None and not traced_alike:
        yield ["its move was edited between the run and the save"]
    if not _energies_match(admitted, evaluate, result.chain_states):
        yield ["the energy gives other values at its states than those stored with them"]
    if result.steps > grid.steps:
        yield [f"it has taken {result.steps:,} steps, and the grid has only {grid.steps:,}"]
    if record["temperatures"] is None:
        if "schedule" in changed or _differences(old, new, "", ("unroll",)):
            yield ["its schedule was edited after the run"]
        return
    history = np.array(provenance.temperature_history(admitted, result.steps), float)
    if not np.allclose(np.array(record["temperatures"], float), history, rtol=1e-5, atol=0):
        faults = [
            f"its {result.steps:,} steps had other temperatures (a geometric or linear schedule "
            "stretches with the steps; to add steps, resume with schedules.join([old, new], "
            f"steps=[{record['settings']['steps']}]), or begin anew from starts=result.x)"
        ]
        if grid.held_schedule is not grid.schedule and grid.cooperation is not None:
            faults.append(f"a population also needs a multiple of {grid.cooperation.every} steps")
        yield faults


def check_continues(
    result: ResultData,
    admitted: Admitted,
    source: str,
    evaluate: provenance.Evaluate | None = None,
    *,
    new_schedule: bool,
) -> None:
    """Raise a ValueError unless the steps of `result` are the first steps of the grid."""
    evaluate = evaluate or provenance.plain_evaluation(admitted)
    for faults in filter(None, _conflicts(result, admitted, evaluate, new_schedule)):
        raise ValueError(f"{source} comes from another grid: {'; '.join(faults)}")


def as_stored(grid: Grid, earlier: ResultData | None) -> Grid:
    """Keep the container and the kernels that a resumed run began with."""
    if grid.chosen is not None:  # It is the grid of an earlier result.
        grid = evolve(grid, chosen=None)
    if earlier is None:
        return grid
    if (older := with_stored_container(grid, earlier)) is not grid:
        checks.warn([_OLDER_CONTAINER], stacklevel=6)
    return with_stored_kernels(older, earlier)


def with_stored_kernels(grid: Grid, earlier: ResultData) -> Grid:
    """Give a grid the kernels of `earlier`, where "auto" has a choice that it might make otherwise.

    On an accelerator that is whether to fuse. Anywhere, it is whether to use what a run can find:
    the terms of a plain function, or bins for a cutoff.
    """
    stored, problem = settings_of(earlier), grid.problem
    names = tuple(name.partition("/")[0] for name in stored["kernels"])
    if grid.kernel != "auto" or (stored["platform"], stored["d"]) != (grid.platform, list(grid.d)):
        return grid
    own = [name.partition("/")[0] for name in kernels_of(grid)]
    findable = {"local"} if problem.structure is None and not problem.on_host else {"binned"}
    if grid.platform == "cpu":
        possible = all(name in {usual, *findable} for name, usual in zip(names, own, strict=True))
    else:
        possible = problem.structure is not None or {"local"} & set(names) <= findable
    return evolve(grid, chosen=names) if possible else grid


def with_stored_container(grid: Grid, earlier: ResultData) -> Grid:
    """Give the grid the container of `earlier`, if that was sized for a bond length of 1.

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
