"""Admit a grid to the engine: trace its functions, and check them before and after a run."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsa._core.checks import FLOAT64_ADVICE
from jaxsa._core.fallback import SWITCH
from jaxsa._core.tree import evolve, is_traced, to_host
from jaxsa._engine import choice, fast_path, observables, trials
from jaxsa._engine.grid import USUAL_STEP, Grid
from jaxsa._kernels.state import Chain, with_best
from jaxsa._tracing import mismatch
from jaxsa._tracing.context import TraceContext, pass_through
from jaxsa.problems import _trial_states
from jaxsa.problems._discovery import Discovery
from jaxsa.problems._problem import Problem
from jaxsa.problems._structure import Terms
from jaxsa.schedules._schedules import check_schedule

_ROUNDED = (
    "This problem's whole-number energies may pass 2²⁴, beyond which float32 rounds them. A plain "
    f"call of sweep switches to float64 by itself, but here it cannot: {FLOAT64_ADVICE}."
)


@dataclasses.dataclass
class Admitted:
    """A grid whose functions have been traced.

    Attributes:
        source: The grid as the user gave it.
        grid: The grid for the engine, which holds only the traces.
        context: The trace context, which holds each function together with its trace.
        doubts: What the checks found that the user must be warned of.
        remarks: What is worth a note, but no warning.
        discovery: What the search for the terms of a plain function found, if there was one.
        example: The grid for the engine, with the example in place of all instances.
    """

    source: Grid
    grid: Grid
    context: TraceContext
    doubts: list[str] = dataclasses.field(default_factory=list)
    remarks: list[str] = dataclasses.field(default_factory=list)
    discovery: Discovery | None = None
    example: Grid | None = None

    def check_best(self, chains: Chain) -> None:
        """Check the traces and any `change` at the best state of these chains, adding to doubts."""
        has_change = self.source.problem.change or self.grid.move.gives_change
        if is_traced(chains) or not (self.context.checked("energy") or has_change):
            return
        chains = with_best(to_host(chains), np)
        own = np.arange(len(chains.x)).reshape(self.grid.problem.instances or 1, -1)
        own = own[self.grid.problem.example_index]
        best = own[np.argmin(chains.best_energy[own])]
        self.check_at(chains.best_x[best], float(chains.best_energy[best]))
        if not self.doubts:
            self.doubts += trials.doubts_near(
                (self.example or self.grid).trial, chains.best_x[best]
            )

    def check_at(self, rows: Any, reported: float | None = None) -> None:
        """Check the traces, and the reported energy, at a final state. Faults add to the doubts."""
        if self.doubts or not np.isfinite(rows).all() or not np.isfinite(reported or 0):
            return
        state = np.asarray(rows, self.grid.dtype)
        states = _trial_states.around(self.source.problem, state, typical_step(self.grid))
        with jax.ensure_compile_time_eval():
            for user in self.context.checked("energy"):
                if found := mismatch.compare(user, states):
                    self.doubts.append(found.text)
                elif reported is not None and not isinstance(self.grid.problem.energy, Terms):
                    # The trace is right, so check the energy that the batched loop reported.
                    nearby = mismatch.compiled_at(user, states)
                    if not mismatch.is_among(reported, nearby, user.eps):
                        self.doubts.append(
                            f"The best energy is reported as {reported:.9g}, but that of its state "
                            f"is {nearby[0]:.9g}. If {SWITCH}=1 cures that, report the fault."
                        )


def traced(grid: Grid, *, tickets: bool = True) -> Admitted:
    """Trace the grid's functions, without checking them."""
    # Under a transformation, where even an iota is a tracer, the program outlives this context.
    alone = tickets and grid.problem.on_host and jax.process_count() == 1
    context = grid.new_context(tickets=alone and not is_traced((grid, jax.lax.iota(int, 1))))
    return Admitted(grid, grid.traced_by(context), context)


def admit(
    grid: Grid,
    *,
    tickets: bool = True,
    finds: tuple[str, ...] = ("terms", "bins"),
    instances: bool = False,
) -> Admitted:
    """Trace and check a grid's functions, and look for a fast path.

    Args:
        grid: The grid as the user gave it.
        tickets: Whether a NumPy energy may be looked up through the returned `Admitted`. If so,
            the caller must keep that object alive until the run is over.
        finds: The kinds of fast path to look for.
        instances: Whether the caller can run a problem that has many instances.

    Raises:
        ValueError: If a traced function disagrees with the function itself.
    """
    if grid.problem.instances and not instances:
        raise ValueError(
            f"this takes a single problem, and {grid.problem.name} has {grid.problem.instances:,} "
            "instances: give it one of them, such as problem.instance(0)"
        )
    is_rounded = grid.within_reach is not grid
    grid, real = _in_reach(grid, _with_real_numbers(grid))

    def build() -> tuple[TraceContext, Admitted]:
        admitted = traced(real, tickets=tickets)
        return admitted.context, admitted

    def states(admitted: Admitted) -> Any:
        step = typical_step(admitted.grid)
        return _trial_states.near_starts(real.problem, real.start_rows, step, admitted.context)

    admitted, found = pass_through(build, states)
    if found is not None and found.fatal:
        raise ValueError(found.text)
    check_schedule(admitted.grid.schedule, grid.steps)
    if admitted.grid.watch is not None:
        with jax.ensure_compile_time_eval():
            for around in states(admitted):
                observables.check_finite(admitted.grid.watch, admitted.context, around)
    trial = admitted.grid.trial
    trials.check_change(trial)
    doubts = [*trials.doubts_of_larger_moves(trial), *trials.check_joint_moves(trial)]
    if is_rounded:
        doubts.append(_ROUNDED)
    with_numbers = admitted.grid
    if real is not grid:
        admitted = traced(grid)
    admitted.example = admitted.grid

    def with_fast_path(own: Grid) -> Grid:
        own = fast_path.with_bins(own, real) if "bins" in finds else own
        if "terms" in finds:
            step = typical_step(with_numbers)
            own, admitted.discovery = fast_path.with_found_terms(own, with_numbers, step)
        if own.kernel == "local" and own.move.moves_other_sites:
            _check_screening(own, admitted.discovery)
        return own

    def of_instance(problem: Problem) -> tuple[Problem, Any, Any]:
        own = traced(evolve(grid, problem=problem), tickets=tickets)
        admitted.context.hosted += own.context.hosted
        observables = own.grid.watch and own.grid.watch.observables
        return with_fast_path(own.grid).problem, observables, own.grid.move

    if grid.problem.family is None:
        admitted.grid = with_fast_path(admitted.grid)
    else:
        admitted.grid = _with_instances(admitted.grid, *grid.problem.for_each(of_instance))
    admitted.doubts += [found.text, *doubts] if found else doubts
    return admitted


def _check_screening(grid: Grid, found: Discovery | None) -> None:
    known = grid if found is None else fast_path.with_structure(grid, found.structure)
    if reason := choice.why_not_screened(known):
        raise ValueError(f'kernel="local" cannot run, because {reason}: use "auto"')


def _with_instances(example: Grid, problem: Problem, observed: Any, move: Any) -> Grid:
    """Put what was traced for all instances in place of what was traced for the example."""
    names = "energy", "packed_args", "traced_changes", "found"
    whole = evolve(example.problem, **{name: getattr(problem, name) for name in names})
    watch = example.watch and evolve(example.watch, observables=observed)
    return evolve(example, problem=whole, watch=watch, move=move)


def _in_reach(grid: Grid, real: Grid) -> tuple[Grid, Grid]:
    own = grid.within_reach
    return own, own if real is grid else real.within_reach


def _with_real_numbers(grid: Grid) -> Grid:
    """Recover the concrete values of a grid or problem that the user passed through `jax.jit`."""
    if grid.trace_key is not None and is_traced(grid.sigma2):
        return grid.trace_key.origin  # type: ignore[no-any-return]
    if grid.problem.trace_key is not None and grid.problem.has_tracers:
        return evolve(grid, problem=grid.problem.trace_key.origin)
    return grid


def typical_step(grid: Grid) -> Any:
    """The shortest typical move of each coordinate."""
    if is_traced((grid.sigma2, grid.curve, grid.move)):
        return USUAL_STEP
    space, sigma2 = grid.problem.space, grid.sigma2 if grid.curve is None else grid.curve.sigma2
    move = grid.move.fitted(space, grid.dtype)
    memory = jax.tree.map(lambda leaf: np.asarray(leaf)[None], move.init_memory(space, grid.dtype))
    reach = np.broadcast_to(move.reach(memory), (1, *space.rows))[0]
    return reach * np.sqrt(np.min(np.asarray(sigma2)) / max(grid.d))
