"""Every schedule, and the checks on a user's own."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsa._core import checks
from jaxsa._core.cache import bounded_jit
from jaxsa._core.tree import is_traced, node, static, to_host, user_function
from jaxsa._tracing.context import TraceContext
from jaxsa._tracing.traced import Traced


class Schedule(abc.ABC):
    """A temperature for every step. Build one with the functions of `jaxsa.schedules`.

    Its numbers are pytree leaves, so changing them does not recompile a sweep.
    """

    def __call__(self, step: ArrayLike, steps: ArrayLike | None = None) -> Array:
        """Return the temperature at `step`, a number or an array, in a run of `steps` steps."""
        step = jnp.asarray(step)
        return jnp.broadcast_to(self._at(step, steps), step.shape).astype(float)

    @abc.abstractmethod
    def _at(self, step: Array, steps: Any) -> Any: ...


def progress_of(step: Array, steps: Any, hold: Any) -> Array:
    """Return the run's progress, from 0 on the first level of temperature to 1 on the last."""
    if steps is None:
        raise TypeError("this schedule stretches over the run: call it as schedule(step, steps)")
    return jnp.clip((step // hold) / jnp.maximum((steps - 1) // hold, 1), 0, 1)


def _start(start: ArrayLike, or_zero: bool = False) -> Any:
    return checks.scalar("the start temperature", start, or_zero=or_zero)


def _hold(hold: int) -> np.int32:
    return np.int32(checks.integer("hold", hold, high=2**31 - 1))


@node
class _Constant(Schedule):
    temperature: Any

    def _at(self, step: Array, steps: Any) -> Any:
        return self.temperature


@node
class _Geometric(Schedule):
    start: Any
    end: Any
    hold: Any

    def _at(self, step: Array, steps: Any) -> Any:
        progress = progress_of(step, steps, self.hold)
        return self.start ** (1 - progress) * self.end**progress


@node
class _Linear(Schedule):
    start: Any
    end: Any
    hold: Any

    def _at(self, step: Array, steps: Any) -> Any:
        progress = progress_of(step, steps, self.hold)
        return self.start * (1 - progress) + self.end * progress


@node
class _Exponential(Schedule):
    start: Any
    log_rate: Any  # Float32 would round a rate such as 0.9999999 badly, but not its logarithm.
    floor: Any
    hold: Any

    def _at(self, step: Array, steps: Any) -> Any:
        return jnp.maximum(self.floor, self.start * jnp.exp((step // self.hold) * self.log_rate))


@node
class _Logarithmic(Schedule):
    start: Any

    def _at(self, step: Array, steps: Any) -> Any:
        return self.start * jnp.log(2.0) / jnp.log(step + 2.0)


@node
class _Joined(Schedule):
    parts: tuple[Schedule, ...]
    steps: Any

    def _at(self, step: Array, steps: Any) -> Any:
        temperature = jnp.zeros(step.shape)
        begin = 0
        for i, part in enumerate(self.parts):
            rest = None if steps is None else steps - begin
            length = self.steps[i] if i < len(self.steps) else rest
            here = part(jnp.maximum(step - begin, 0), length)
            temperature = jnp.where(step >= begin, here, temperature)
            begin = begin + (0 if length is None else length)
        return temperature


@node
class Held(Schedule):
    """Holds the temperature constant over each block of `every` steps.

    A block takes the value of `schedule` at its last step, so both schedules end at the same
    temperature. Before step 0 it has the schedule's first value, which is the temperature of the
    starts.
    """

    schedule: Schedule
    every: int = static()

    def _at(self, step: Array, steps: Any) -> Any:
        return self.schedule(self.deciding_step(step, steps, jnp), steps)

    def deciding_step(self, step: Any, steps: Any, xp: Any) -> Any:
        """The step whose temperature is held at `step`. `xp` is `jax.numpy` or `numpy`."""
        return xp.clip((step // self.every) * self.every + (self.every - 1), 0, steps - 1)


@node
class _Function(Schedule):
    function: Callable[[Array], Any] = user_function()

    def _at(self, step: Array, steps: Any) -> Any:
        one = self.function if isinstance(self.function, Traced) else self._one
        return jax.vmap(one)(step.ravel()).reshape(step.shape)

    def traced_by(self, context: TraceContext) -> Schedule:
        if isinstance(self.function, Traced):
            return self

        def examples(rows: np.ndarray) -> list[tuple[Any, ...]]:
            return [
                (np.linspace(0, context.steps - 1, len(rows)).round().astype(context.steps.dtype),)
            ]

        return _Function(context.trace("schedule", self._one, examples))

    def _one(self, step: Array) -> Array:
        """Call the function with a float step, since an int32's square would overflow silently."""
        try:
            try:
                value = jnp.asarray(self.function(step.astype(float)))
            except (TypeError, IndexError):  # It may index a table with the step.
                value = jnp.asarray(self.function(step))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                "the schedule must be a JAX function of the step: use jax.numpy for numpy and "
                "math, and jnp.where for `if`"
            ) from error
        if value.size != 1:
            raise ValueError(f"the schedule must return one number, got shape {value.shape}")
        return value.reshape(())


def constant(temperature: ArrayLike) -> Schedule:
    """Hold T at `temperature`, which gives the Metropolis-Hastings sampler. Zero is greedy."""
    return _Constant(checks.scalar("temperature", temperature, or_zero=True))


def geometric(start: ArrayLike, end: ArrayLike, *, hold: int = 1) -> Schedule:
    """Go from `start` to `end` over the run by a constant factor.

    Args:
        start: The positive temperature of the first step.
        end: The positive temperature of the last step.
        hold: The number of steps for which each temperature is held.
    """
    first = _start(start)
    last = checks.scalar("the end temperature of a geometric schedule", end)
    return _Geometric(first, last, _hold(hold))


def linear(start: ArrayLike, end: ArrayLike, *, hold: int = 1) -> Schedule:
    """Go from `start` to `end` over the run by a constant difference.

    Args:
        start: The temperature of the first step.
        end: The temperature of the last step, which may be zero.
        hold: The number of steps for which each temperature is held.
    """
    first = _start(start, or_zero=True)
    return _Linear(first, checks.scalar("the end temperature", end, or_zero=True), _hold(hold))


def exponential(
    start: ArrayLike, rate: ArrayLike, floor: ArrayLike = 0.0, hold: int = 1
) -> Schedule:
    """Cool as T = max(floor, start · rate^(step // hold)), whatever the length of the run.

    Args:
        start: The positive temperature of the first step.
        rate: The factor from one temperature to the next, in (0, 1].
        floor: The lowest temperature.
        hold: The number of steps for which each temperature is held.
    """
    factor = checks.scalar("rate", rate)
    if not is_traced(factor) and factor > 1:
        raise ValueError(f"rate multiplies the temperature, so it must be at most 1, got {rate}")
    return _Exponential(
        _start(start),
        jnp.log(factor) if is_traced(factor) else np.log(factor),
        checks.scalar("the floor temperature", floor, or_zero=True),
        _hold(hold),
    )


def logarithmic(start: ArrayLike) -> Schedule:
    """Cool as T = start · ln 2 / ln(step + 2), the slow schedule of the convergence proofs."""
    return _Logarithmic(_start(start))


def join(schedules: Sequence[Any], steps: Sequence[int]) -> Schedule:
    """Run several schedules one after another.

    Each part counts its own steps from 0.

    Args:
        schedules: Schedules, constant temperatures or functions of the step.
        steps: The length of each part but the last, which takes the rest of the run.

    >>> join([3.0, linear(1.0, 0.0)], steps=[2])(np.arange(5), 5).tolist()
    [3.0, 3.0, 1.0, 0.5, 0.0]
    """
    parts = tuple(as_schedule(part) for part in checks.axis("schedules", schedules))
    lengths = [checks.integer("steps", length) for length in np.atleast_1d(steps)]
    if len(lengths) != len(parts) - 1:
        raise ValueError(
            f"steps needs a length for every schedule but the last: {len(parts) - 1} for these "
            f"{len(parts)} schedules, got {len(lengths)}"
        )
    checks.integer("the sum of steps", sum(lengths), low=0, high=2**31 - 1)
    return _Joined(parts, np.array(lengths, np.int32))


def as_schedule(value: Any) -> Schedule:
    """Convert a function of the step, or a constant temperature, to a schedule."""
    if isinstance(value, Schedule):
        return value
    return _Function(value) if callable(value) else constant(value)


def sample(schedule: Schedule, taken: int, steps: int) -> tuple[np.ndarray, Array]:
    """Return 256 steps spread over the first `taken` steps of a run, and their temperatures.

    For a `Held` schedule the inner schedule is evaluated, so that both share one compiled program.
    """
    at = np.linspace(0, max(taken - 1, 0), 256).round().astype(np.int32 if steps < 2**31 else float)
    own = at
    if isinstance(schedule, Held):
        own = schedule.deciding_step(at, steps, np)
        schedule = schedule.schedule
    return at, bounded_jit(Schedule.__call__)(to_host(schedule), own, at.dtype.type(steps))


def check_schedule(schedule: Schedule, steps: int) -> None:
    """Check the temperature at a sample of steps. The kernels catch bad values between them."""
    if is_traced(schedule):
        return
    at, values = sample(schedule, steps, steps)
    if not is_traced(values):
        for i in np.flatnonzero(~(np.isfinite(values) & (np.asarray(values) >= 0)))[:1]:
            raise ValueError(
                f"the schedule gives temperature {values[i]:g} at step {at[i]:.0f}, but a "
                "temperature must be finite and zero or positive"
            )


def has_function(schedule: Schedule) -> bool:
    """Whether any part of the schedule is a user's function."""
    parts = getattr(schedule, "parts", ())
    return isinstance(schedule, _Function) or any(map(has_function, parts))
