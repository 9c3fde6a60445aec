"""The description of a sweep."""

import inspect
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsa import _checks, moves
from jaxsa._curve import Curve
from jaxsa._space import as_state
from jaxsa._tracing.door import ADMITTED, Door, Stamp
from jaxsa._tree import assign, evolve, is_key, is_traced, node, stamp, static
from jaxsa.cooperation._cooperation import Cooperation, check_cooperation
from jaxsa.moves._combinators import movable_sites
from jaxsa.moves._move import Move, check_move
from jaxsa.problems._box import Box
from jaxsa.problems._change_check import check_change
from jaxsa.problems._problem import Problem
from jaxsa.problems._structure import UserChange
from jaxsa.schedules._schedules import Held, Schedule, as_schedule, check_schedule

KERNELS = ("auto", "local", "indexed", "wide", "reference")
TRACES = ("energy", "best_energy", "acceptance", "x")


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
        move: One of `jaxsa.moves`; Gaussian by default.
        cooperation: One of `jaxsa.cooperation`, by which the chains of a cell trade states.
        variance: "budget" gives each moved coordinate variance σ²/d; "per_coordinate", σ².
        starts: A start for each chain, in place of the problem's: states with leading axes
            (chain,) or (d, sigma2, chain), such as an earlier result's `best_x`.
        trace_every: Take a record after every so many steps.
        trace: What to record, out of "energy", "best_energy", "acceptance" and "x". By default,
            the first three.
        dtype: "float32" or "float64"; by default JAX's.
        kernel: "auto", "local", "indexed", "wide" or "reference". All sample the same law.
        platform: "cpu", "gpu" or "tpu", the hardware to shape the work for; by default JAX's.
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
    variance: str = static()
    trace_every: int | None = static()
    trace: tuple[str, ...] = static()
    dtype: str = static()
    kernel: str = static()
    platform: str = static()
    unroll: int | None = static()
    _starts: Any  # (d or 1, sigma2 or 1, chain, sites, site_size)
    _box: Box | None
    _stamp: Stamp | None = stamp()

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
        variance: str = "budget",
        starts: Any = None,
        trace_every: int | None = None,
        trace: str | Sequence[str] | None = None,
        dtype: Any = None,
        kernel: str = "auto",
        platform: str | None = None,
        unroll: int | None = None,
        **unknown: Any,
    ) -> None:
        if "temperature" in unknown:
            raise TypeError("Grid has no option 'temperature'; give it as schedule=...")
        _checks.no_unknown("Grid", unknown, OPTIONS)
        if not isinstance(problem, Problem):
            raise TypeError(
                f"problem must be a jaxsa.Problem, got {problem!r}; wrap a function as "
                "jaxsa.Problem(energy, x0=..., bounds=...)"
            )
        dtype = _read_dtype(dtype)
        assign(
            self,
            problem=problem,
            d=tuple(_read_d(one, problem) for one in _checks.axis("d", d)),
            sigma2=_read_sigma2(sigma2, dtype),
            curve=sigma2 if isinstance(sigma2, Curve) else None,
            schedule=as_schedule(schedule),
            chains=_checks.integer("chains", chains, high=2**31 - 1),
            steps=_checks.integer("steps", steps, high=2**48),
            seed=_read_seed(seed),
            move=moves.gaussian() if move is None else check_move("move", move),
            variance=_checks.one_of("variance", variance, ("budget", "per_coordinate")),
            dtype=dtype,
            kernel=_checks.one_of("kernel", kernel, KERNELS),
            platform=_read_platform(platform),
            unroll=None if unroll is None else _checks.integer("unroll", unroll),
            _box=_box_of(problem, dtype),
        )
        assign(self, cooperation=check_cooperation(cooperation, self.chains))
        assign(self, **_read_trace(trace_every, trace, self.steps))
        assign(self, _starts=None if starts is None else _read_starts(starts, problem, self.shape))
        assign(self, _stamp=None)
        _check_together(self)
        door = self._door()
        changed = door.admit(problem) if isinstance(problem._structure, UserChange) else None
        check_functions(self, changed, door.admit(self.schedule))

    def __repr__(self) -> str:
        return (
            f"Grid({self.problem.name}, d={list(self.d)}, sigma2={self.sigma2}, "
            f"chains={self.chains}, steps={self.steps})"
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """(d, sigma2, chain): the leading axes of every array in the result."""
        return len(self.d), len(self.sigma2), self.chains

    @property
    def starts(self) -> Any:
        if self._starts is None:
            return None
        shared = self._starts.shape[:2] == (1, 1)
        return self.problem._space.from_rows(self._starts[0, 0] if shared else self._starts)

    def replace(self, **changes: Any) -> "Grid":
        """A copy with some arguments changed, checked like a new grid."""
        options = {name: getattr(self, name) for name in OPTIONS}
        options["sigma2"] = self.curve or self.sigma2
        if changes.get("trace_every", self.trace_every) is None or not self.trace:
            options["trace"] = None
        return Grid(**{**options, **changes})

    def _door(self, *, tickets: bool = False) -> Door:
        structure = self.problem._structure
        local = [
            d
            for d in (self.d if structure is not None else ())
            if self.kernel == "local" or (self.kernel == "auto" and structure.pays(d))  # type: ignore[union-attr]
        ]
        rows = self.problem._space.rows
        return Door(rows, self.dtype, d=local, steps=self._steps, tickets=tickets)

    def _through(self, door: Door) -> "Grid":
        """The grid as the engine takes it, with its functions traced as they are now."""
        problem, move, schedule = door.admit((self.problem, self.move, self.schedule))
        return evolve(self, problem=problem, move=move, schedule=schedule, _stamp=ADMITTED)

    def _new_stamp(self) -> Stamp:
        return Stamp.of(self, self._door())

    @property
    def _steps(self) -> Any:
        """`steps`, in the type in which schedules receive the step."""
        return np.int32(self.steps) if self.steps < 2**31 else np.float64(self.steps)

    @property
    def _team(self) -> int:
        """How many consecutive chains trade states."""
        return 1 if self.cooperation is None else self.cooperation._team(self.chains)

    @property
    def _schedule(self) -> Schedule:
        """As the chains meet it."""
        if self.cooperation is None or not self.cooperation._holds_temperature:
            return self.schedule
        return Held(self.schedule, self.cooperation.every)

    def _records(self, steps: int) -> int:
        """How many records the trace holds after so many steps."""
        return steps // self.trace_every if self.trace_every else 0


OPTIONS = tuple(inspect.signature(Grid.__init__).parameters)[1:-1]


def _read_d(d: Any, problem: Problem) -> int:
    whole = _checks.integer("d", d)
    if whole > problem.sites:
        raise ValueError(
            f"d counts the sites that move, and {problem.name} has {problem.sites} "
            f"(of size {problem.site_size}), got d={whole}"
        )
    return whole


def _read_sigma2(sigma2: Any, dtype: str) -> Any:
    if isinstance(sigma2, Curve):
        sigma2 = sigma2.sigma2[-1]
    values = _checks.positive("sigma2", _checks.axis("sigma2", sigma2))
    if values.ndim != 1:
        raise ValueError(f"sigma2 must be a number or a list of numbers, got shape {values.shape}")
    limits = np.finfo(dtype)
    if not is_traced(values) and not limits.tiny <= values.min() <= values.max() <= limits.max:
        raise ValueError(
            f"sigma2={sigma2} is beyond the range of {dtype}: rescale the problem, or for float64 "
            f"{_checks.FLOAT64_ADVICE}"
        )
    return values


def _read_seed(seed: Any) -> Any:
    if is_key(seed):
        raise TypeError("seed must be a whole number, not a key: try jax.random.bits(key)")
    if not is_traced(seed):
        return np.uint32(_checks.integer("seed", seed, low=0, high=2**32 - 1))
    if seed.shape != () or not jnp.issubdtype(seed.dtype, jnp.integer):
        raise TypeError(f"seed must be one whole number, got {seed.aval}")
    return seed.astype(jnp.uint32)


def _read_dtype(dtype: Any) -> str:
    widest = jnp.result_type(float).name
    if dtype is None:
        return widest
    name = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    if _checks.one_of("dtype", name, ("float32", "float64")) == "float64" != widest:
        raise ValueError(f"float64 is switched off in JAX: {_checks.FLOAT64_ADVICE}")
    return name


def _read_platform(platform: str | None) -> str:
    if platform is None:
        return {"cpu": "cpu", "tpu": "tpu"}.get(jax.default_backend(), "gpu")
    return _checks.one_of("platform", platform, ("cpu", "gpu", "tpu"))


def _box_of(problem: Problem, dtype: str) -> Box | None:
    if problem._low is None:
        return None
    return Box.of(problem._low, problem._high, problem.boundary, dtype)


def _read_trace(every: Any, names: Any, steps: int) -> dict[str, Any]:
    if every is None:
        if names is not None:
            raise ValueError(f"trace={names!r} names what to record: also give trace_every=<steps>")
        return {"trace_every": None, "trace": ()}
    given = TRACES[:3] if names is None else _checks.axis("trace", names)
    wanted = {_checks.one_of("trace", name, TRACES) for name in given}
    return {
        "trace_every": _checks.integer("trace_every", every, high=min(steps, 2**30 - 1)),
        "trace": tuple(name for name in TRACES if name in wanted),
    }


def _read_starts(starts: Any, problem: Problem, shape: tuple[int, int, int]) -> Any:
    rows = problem._space.to_rows(as_state("starts", starts), "starts")
    given = rows.shape[:-2]
    rows = rows[None, None] if len(given) == 1 else rows
    sizes = rows.shape[:-2]
    if (
        len(sizes) != 3
        or sizes[2] != shape[2]
        or any(sizes[i] not in (1, shape[i]) for i in (0, 1))
    ):
        raise ValueError(
            f"starts needs leading axes (chain,) = {shape[2:]} or (d, sigma2, chain) = {shape}, "
            f"got {given}; one start for all chains is the problem's x0"
        )
    problem._check_start("starts", rows)
    return rows


def _check_together(grid: Grid) -> None:
    """Refuse parts that are each valid but do not fit one another."""
    problem, move = grid.problem, grid.move
    move._fit(problem._space, grid.dtype)
    if max(grid.d) > (movable := movable_sites(move, problem.sites)):
        raise ValueError(f"d={max(grid.d)}, but only {movable} sites have a weight above zero")
    if grid._box is not None and problem.boundary != "reject" and not move._foldable:
        raise ValueError(
            f"boundary={problem.boundary!r} would invalidate the Hastings term of your own move: "
            'use boundary="reject", or fold the proposal inside the move'
        )
    if not move._foldable and problem._low is not None and not is_traced(problem._low):
        pinned = np.asarray(problem._low) == np.asarray(problem._high)
        for site in np.flatnonzero(pinned.any(axis=1) & ~pinned.all(axis=1))[:1]:
            raise ValueError(
                f"the bounds pin part of site {site}, which would invalidate the Hastings term of "
                "your own move: pin all of it, or hold the coordinate still inside the move"
            )
    if grid.kernel in ("local", "indexed") and move._needs_all_sites:
        raise ValueError(f'a joint move cannot run on kernel={grid.kernel!r}: use "auto" or "wide"')
    if grid.kernel == "local" and problem._structure is None:
        raise ValueError(
            'kernel="local" needs to know the terms of the energy: build the problem with '
            "jaxsa.problems.separable, chained or pairwise, or give it change=..."
        )


def check_functions(grid: Grid, problem: Problem | None, schedule: Schedule) -> None:
    """Try a user's schedule across the run, and a user's `change` against the energy.

    `problem` and `schedule` are the grid's, once through the door.
    """
    check_schedule(schedule, grid.steps)
    if problem is not None and problem._changes and not is_traced((problem, grid.sigma2)):
        for d in problem._changes:
            check_change(problem, grid._box, d, np.sqrt(grid.sigma2 / d).astype(grid.dtype))
