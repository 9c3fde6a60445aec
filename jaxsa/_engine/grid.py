"""The description of a sweep."""

import contextlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxsa._core import checks
from jaxsa._core.jax_internals import is_staging
from jaxsa._core.tree import assign, evolve, is_traced, node, static, trace_key_field
from jaxsa._engine import trials
from jaxsa._engine.conflicts import check_together
from jaxsa._engine.observables import Watch, read_watch
from jaxsa._engine.options import (
    read_box,
    read_d,
    read_dtype,
    read_move,
    read_platform,
    read_seed,
    read_sigma2,
    read_starts,
    read_trace,
)
from jaxsa._kernels.state import Model, Slopes
from jaxsa._tracing.context import ADMITTED, TraceContext, TraceKey
from jaxsa._tracing.user_function import is_x64
from jaxsa.cooperation._cooperation import Cooperation, check_cooperation
from jaxsa.moves._move import Move
from jaxsa.problems._box import Box
from jaxsa.problems._problem import Problem
from jaxsa.problems._structure import UserChange
from jaxsa.schedules._curve import Curve
from jaxsa.schedules._schedules import Held, Schedule, as_schedule, check_schedule, has_function

KERNELS = ("auto", "fused", "binned", "local", "indexed", "wide", "reference")
USUAL_STEP = 0.1  # The default σ. Checks use it when the grid's own σ² is a tracer.


@node
class Grid:
    """A problem, the (d, σ²) cells to anneal it in, and how.

    New values of `sigma2`, `seed`, temperatures, scales and the problem's `args` do not recompile.

    Args:
        problem: What to minimise.
        d: How many sites a step moves: one whole number or a list.
        sigma2: The variance budget σ²: one number, a list, or a `Curve` of the temperature.
            A curve makes one cell, labelled with its σ² at its highest temperature.
        schedule: One of `jaxsa.schedules`, a JAX function of the step, or a constant temperature.
        chains: Chains in each cell, independent unless they cooperate.
        steps: Proposals made by each chain.
        seed: A whole number below 2³².
        move: One of `jaxsa.moves`; by default Gaussian, or the usual one of the problem's domain.
        cooperation: One of `jaxsa.cooperation`, by which the chains of a cell trade states.
        order: "random" draws the d sites afresh at each step. "cyclic" takes the next d of a fixed
            cycle, which is faster: 0, 1, 2, …, or colour by colour if the terms form a chain or a
            graph.
        variance: "budget" gives each moved coordinate variance σ²/d; "per_coordinate", σ².
        starts: A start for each chain, in place of the problem's: states with leading axes
            (chain,) or (d, sigma2, chain), such as an earlier result's `best_x`. With instances,
            (instance, chain) and (instance, d, sigma2, chain) work too.
        trace_every: Take a record after every so many steps.
        trace: What to record, out of "energy", "best_energy", "acceptance", "x" and the names of
            the observables. By default, the first three.
        observe: A dict of JAX functions of the state, each of which returns a number or an array.
            `Result.observed` has each chain's mean of each. A function that takes more arguments
            gets the problem's `args`.
        observe_every: The steps between looks at the observables and the target. By default it is
            the number of sites, and at least 100.
        discard: The steps at the start that the means of the observables leave out.
        target: An energy. `Result.target_step` says when each chain reached it. Nothing stops.
        dtype: "float32" or "float64"; by default JAX's, or float64 if a discrete problem's whole
            numbers are too large for float32.
        kernel: "auto", "fused", "binned", "local", "indexed", "wide" or "reference". All sample
            the same law. "fused" is for NVIDIA GPUs.
        platform: "cpu", "gpu" or "tpu", the hardware to shape the work for; by default JAX's.
        generator: "standard" or "fast". Both give the same distributions, from different random
            numbers. "fast" is Threefry with 13 rounds in place of 20, and cheaper formulas.
        unroll: Steps per turn of the compiled loop, to save launches on an accelerator.

    >>> import jaxsa
    >>> grid = jaxsa.Grid(jaxsa.problems.rosenbrock(10), d=[1, 2], sigma2=0.1, chains=8)
    >>> grid.replace(sigma2=[0.01, 0.1, 1]).shape
    (2, 3, 8)
    """

    problem: Problem
    d: tuple[int, ...] = static()
    sigma2: Any
    curve: Curve | None
    schedule: Schedule
    chains: int = static()
    steps: int = static()
    seed: Any
    move: Move
    cooperation: Cooperation | None
    order: str = static()
    variance: str = static()
    trace_every: int | None = static()
    trace: tuple[str, ...] = static()
    observe_every: int | None = static()
    discard: int = static()
    dtype: str = static()
    kernel: str = static()
    platform: str = static()
    unroll: int | None = static()
    generator: str = static()
    # The inner interface, for the rest of jaxsa.
    has_own_move: bool = static()
    start_rows: Any  # It has the grid's axes, any of which may have length 1, and then the rows.
    watch: Watch | None
    box: Box | None
    chosen: tuple[str, ...] | None = static()  # The kernel of each d, if the run has settled them.
    shifts: Slopes | None  # Each chain's own changes to log T and log σ at the schedule's knots.
    trace_key: TraceKey | None = trace_key_field()
    tuning = None  # The evidence of `tune_schedule`. It is no field, so no program or file sees it.

    def __init__(
        self,
        problem: Problem,
        *,
        d: int | Sequence[int] = 1,
        sigma2: Any = 0.01,
        schedule: Any = 1.0,
        chains: int = 256,
        steps: int = 10_000,
        seed: Any = 0,
        move: Move | None = None,
        cooperation: Cooperation | None = None,
        order: str = "random",
        variance: str = "budget",
        starts: Any = None,
        trace_every: int | None = None,
        trace: str | Sequence[str] | None = None,
        observe: Mapping[str, Callable[..., Any]] | None = None,
        observe_every: int | None = None,
        discard: int = 0,
        target: Any = None,
        dtype: Any = None,
        kernel: str = "auto",
        platform: str | None = None,
        unroll: int | None = None,
        generator: str = "standard",
        **unknown: Any,
    ) -> None:
        if "temperature" in unknown:
            raise TypeError("Grid has no option 'temperature'; give it as schedule=...")
        checks.no_unknown("Grid", unknown, OPTIONS)
        if not isinstance(problem, Problem):
            raise TypeError(
                f"problem must be a jaxsa.Problem, got {problem!r}; wrap a function as "
                "jaxsa.Problem(energy, x0=..., bounds=...)"
            )
        dtype = read_dtype(dtype, problem)
        assign(
            self,
            problem=problem,
            d=tuple(read_d(one, problem) for one in checks.axis("d", d)),
            sigma2=read_sigma2(sigma2, dtype),
            curve=sigma2 if isinstance(sigma2, Curve) else None,
            schedule=as_schedule(schedule),
            chains=checks.integer("chains", chains, high=2**31 - 1),
            steps=checks.integer("steps", steps, high=2**48),
            seed=read_seed(seed),
            move=read_move(move, problem),
            has_own_move=move is not None,
            order=checks.one_of("order", order, ("random", "cyclic")),
            variance=checks.one_of("variance", variance, ("budget", "per_coordinate")),
            dtype=dtype,
            kernel=checks.one_of("kernel", kernel, KERNELS),
            platform=read_platform(platform),
            generator=checks.one_of("generator", generator, ("standard", "fast")),
            unroll=None if unroll is None else checks.integer("unroll", unroll),
        )
        assign(self, box=read_box(problem, dtype, folds=self.move.foldable))
        assign(self, cooperation=check_cooperation(cooperation, self.chains))
        if observe_every is not None:
            observe_every = checks.integer("observe_every", observe_every, high=2**30 - 1)
        assign(self, observe_every=observe_every, discard=checks.integer("discard", discard, low=0))
        assign(self, watch=read_watch(self, observe, target))
        assign(self, **read_trace(trace_every, trace, self.steps, list(observe or ())))
        assign(
            self, start_rows=None if starts is None else read_starts(starts, problem, self.shape)
        )
        assign(self, chosen=None, shifts=None, trace_key=None)
        check_together(self)
        with self.precision():
            self._try_functions()

    def _try_functions(self) -> None:
        """Learn the shapes of the observables, and refuse a schedule or a change that is wrong."""
        context = self.new_context()
        if self.watch is not None:
            traced = self.watch.traced_with(context, self.problem).observables
            pairs = zip(self.watch.observables, traced, strict=True)
            shaped = tuple(evolve(own, shape=other.shape) for own, other in pairs)
            assign(self, watch=evolve(self.watch, observables=shaped))
        if has_function(self.schedule):
            check_schedule(context.admit(self.schedule), self.steps)
        if isinstance(self.problem.structure, UserChange):
            trials.check_change(self.within_reach.traced_by(context).trial)

    def __repr__(self) -> str:
        return (
            f"Grid({self.problem.name}, d={list(self.d)}, sigma2={self.sigma2}, "
            f"chains={self.chains}, steps={self.steps})"
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes of every array in the result: any instance, then (d, sigma2, chain)."""
        instances = (self.problem.instances,) if self.problem.instances else ()
        return *instances, len(self.d), len(self.sigma2), self.chains

    @property
    def observe(self) -> dict[str, Callable[..., Any]]:
        """The observables, by name."""
        return {one.name: one.function for one in self.watch.observables} if self.watch else {}

    @property
    def target(self) -> Any:
        """The energy that each chain is watched for, or None."""
        return self.watch and self.watch.target

    @property
    def starts(self) -> Any:
        """The start of each chain, or None if the problem gives them."""
        if self.start_rows is None:
            return None
        rows = self.start_rows
        shared = set(rows.shape[:-3]) == {1}
        return self.problem.space.from_rows(rows.reshape(rows.shape[-3:]) if shared else rows)

    def replace(self, **changes: Any) -> "Grid":
        """A copy with some arguments changed, checked like a new grid."""
        options = {name: getattr(self, name) for name in OPTIONS}
        options["sigma2"] = self.curve or self.sigma2
        if "problem" in changes:  # What the old problem chose need not suit the new one.
            options["move"] = self.move if self.has_own_move else None
            options["dtype"] = None if self.problem.outgrows_float32 else self.dtype
        if changes.get("trace_every", self.trace_every) is None or not self.trace:
            options["trace"] = None
        grid = Grid(**{**options, **changes})
        return grid if "move" in changes else assign(grid, has_own_move=self.has_own_move)

    # The inner interface, for the rest of jaxsa.

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        """Switch float64 on if the grid needs it, unless a transformation forbids that."""
        is_needed = self.dtype == "float64" and self.problem.outgrows_float32 and not is_x64()
        is_possible = is_needed and not is_staging() and not is_traced(vars(self))
        return jax.enable_x64(True) if is_possible else contextlib.nullcontext()

    @property
    def within_reach(self) -> "Grid":
        """The grid itself, or a float32 copy if it needs float64 and that is switched off."""
        is_out = self.dtype == "float64" and self.problem.outgrows_float32 and not is_x64()
        return evolve(self, dtype="float32") if is_out else self

    @property
    def doubts_ties(self) -> bool:
        return self.order == "cyclic" and bool(self.problem.space.domains)

    def sites_drawn(self, d: int) -> int:
        return 1 if self.move.moves_other_sites else d

    def new_context(self, *, tickets: bool = False) -> TraceContext:
        structure = self.problem.structure
        chosen = self.kernel == "auto" and structure is not None
        asked = self.kernel in ("local", "fused")
        local = {d for d in self.d if asked or (chosen and structure.pays(d))}  # type: ignore[union-attr]
        local = {max(d, 2) for d in local} if self.move.swaps else local
        if self.move.moves_other_sites:
            swaps = self.move.only_rearranges and not self.move.moves_stretches
            local = {2} if swaps and self.kernel in ("auto", "local") else set()
        rows, dtype = self.problem.space.rows, self.within_reach.dtype
        return TraceContext(rows, dtype, sorted(local), self.typed_steps, tickets, self.problem)

    def traced_by(self, context: TraceContext) -> "Grid":
        """The grid as the engine takes it, with its functions traced as they are now."""
        if self.trace_key == ADMITTED:
            return self
        problem, move, schedule = context.admit((self.problem, self.move, self.schedule))
        watch = self.watch and self.watch.traced_with(context, self.problem)
        rows, family = self.start_rows, self.problem.family
        if rows is None and family is not None and family.start_rows is not None:
            rows = family.start_rows.values[:, None, None, None]
        parts = {"problem": problem, "move": move, "schedule": schedule, "watch": watch}
        return evolve(self, **parts, start_rows=rows, trace_key=ADMITTED)

    @property
    def first_start(self) -> Any:
        """The start of the example's first chain, if the grid gives the starts."""
        if self.start_rows is None:
            return None
        own = self.start_rows[self.problem.example_index % len(self.start_rows)]
        return own.reshape(-1, *self.problem.space.rows)[0].astype(self.dtype)

    @property
    def pause_every(self) -> int | None:
        """The most steps between pauses for a record or a look, if there are any."""
        return min(filter(None, (self.trace_every, self.look_every)), default=None)

    @property
    def look_every(self) -> int | None:
        return self.watch.every if self.watch else None

    def sample_count(self, steps: int) -> int:
        """How many looks the means of the observables hold after so many steps."""
        return (
            max(steps // self.watch.every - self.discard // self.watch.every, 0)
            if self.watch
            else 0
        )

    def new_trace_key(self) -> TraceKey:
        return TraceKey.of(self, self.new_context())

    @property
    def trial(self) -> trials.Trial:
        """What the trials of a user's `change` and joint move need, from a traced grid."""
        move = self.move.fitted(self.problem.space, self.dtype)
        model = Model(evolve(self.problem, name=""), self.box, move, None, None, None)  # type: ignore[arg-type]
        sigma2 = np.array([USUAL_STEP**2]) if is_traced(self.sigma2) else self.sigma2
        return trials.Trial(model, self.first_start, sigma2, self.d, self.variance, self.dtype)

    @property
    def typed_steps(self) -> Any:
        """`steps`, in the type in which schedules receive the step."""
        return np.int32(self.steps) if self.steps < 2**31 else np.float64(self.steps)

    @property
    def team_size(self) -> int:
        """How many consecutive chains trade states."""
        return 1 if self.cooperation is None else self.cooperation.team_size(self.chains)

    @property
    def held_schedule(self) -> Schedule:
        """The schedule as the chains follow it: a population holds T between its meetings."""
        if self.cooperation is None or not self.cooperation.holds_temperature:
            return self.schedule
        return Held(self.schedule, self.cooperation.every)

    def record_count(self, steps: int) -> int:
        """How many records the trace holds after so many steps."""
        return steps // self.trace_every if self.trace_every else 0


OPTIONS = tuple(inspect.signature(Grid.__init__).parameters)[1:-1]
