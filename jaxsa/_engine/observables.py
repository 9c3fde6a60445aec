"""The user's own functions of the state, and the target that each chain is watched for."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core import checks
from jaxsa._core.each import Each, is_each
from jaxsa._core.space import Space
from jaxsa._core.tree import evolve, is_traced, node, static, user_function
from jaxsa._tracing.arguments import Arguments, takes_more_than
from jaxsa._tracing.context import TraceContext
from jaxsa.problems._problem import Problem

# The default interval is at least this many steps, since a look costs about two full energies.
_LEAST_DEFAULT = 100
_MOST_LOOKS = 2**31 - 1  # Looks are counted in a 32-bit integer.
_RESERVED = "energy", "best_energy", "acceptance", "x", "temperature"  # A trace has these names.


@node
class Observable:
    """`function` takes a state. Once it has been traced, it holds any `args` of its own."""

    function: Callable[..., Any] = user_function()
    name: str = static()
    shape: tuple[int, ...] = static()

    def __call__(self, space: Space, rows: Array) -> Array:
        return self.function(space.from_rows(rows)).astype(rows.dtype)  # type: ignore[no-any-return]


@node
class Watch:
    """What to look at after every so many steps. Averages leave out the first `discard` steps."""

    observables: tuple[Observable, ...]
    target: Any
    every: int = static()

    @property
    def numbers(self) -> int:
        """The size of all observables together."""
        return sum(int(np.prod(one.shape)) for one in self.observables)

    def traced_with(self, context: TraceContext, problem: Problem) -> "Watch":
        """Trace the observables as they are now. `problem` is the user's own."""
        return evolve(
            self, observables=tuple(_traced(one, context, problem) for one in self.observables)
        )

    def blank(self, energy: Any) -> dict[str, Any]:
        """The counts of new chains whose starts have these energies.

        "sums" has two rows: the sums of the observables, and what rounding has taken from them.
        "misses" counts the looks at which a chain had not reached the target, or is −1 if it began
        there.
        """
        counts = {}
        if self.observables:
            counts["sums"] = np.zeros((len(energy), 2, self.numbers), energy.dtype)
        if self.target is not None:
            counts["misses"] = -(energy <= self.targets(len(energy))).astype(np.int32)
        return counts

    def targets(self, chains: int) -> Any:
        """The target of each chain of a whole grid."""
        if not is_each(self.target):
            return self.target
        return self.target.values.repeat(chains // len(self.target.values))

    def look(self, space: Space, rows: Array, best: Array, counts: Any, counted: Array) -> Any:
        """Add one chain's present state to its counts, by Kahan's compensated summation."""
        counts = dict(counts)
        if self.observables:
            values = jnp.concatenate([one(space, rows).ravel() for one in self.observables])
            pending = values + counts["sums"][1]
            total = counts["sums"][0] + pending
            lost = jnp.where(jnp.isfinite(total), pending - (total - counts["sums"][0]), 0)
            counts["sums"] = jnp.where(counted, jnp.stack([total, lost]), counts["sums"])
        if self.target is not None:
            counts["misses"] += ~(best <= self.target)
        return counts

    def means(self, counts: Any, samples: int) -> dict[str, Any]:
        """Each chain's mean of each observable, in float64 if that is available."""
        if not self.observables:
            return {}
        wide = np.float64 if isinstance(counts["sums"], np.ndarray) else float
        means = counts["sums"].astype(wide).sum(axis=1) / float(samples or "nan")
        found = {}
        for one in self.observables:
            size = int(np.prod(one.shape))
            found[one.name] = means[:, :size].reshape(-1, *one.shape)
            means = means[:, size:]
        return found

    def target_steps(self, counts: Any, best: Any, steps: int, xp: Any) -> Any:
        """The step of the first look at which each chain had reached the target, or infinity."""
        if self.target is None:
            return None
        first = xp.minimum((counts["misses"].astype(float) + 1) * self.every, float(steps))
        return xp.where(best <= self.targets(len(best)), first, xp.inf)


def _traced(observable: Observable, context: TraceContext, problem: Problem) -> Observable:
    function, name = observable.function, observable.name
    space = problem.space

    def whole(x: Any, *args: Any) -> Array:
        given = function(space.in_order(x), *args)
        if given is None or isinstance(given, dict | str) or jnp.iscomplexobj(jnp.asarray(given)):
            raise ValueError(
                f"the observable {name!r} must return one array of real numbers: give each part, "
                "such as the real and the imaginary one, a name of its own"
            )
        return jnp.asarray(given).astype(context.dtype)

    args = Arguments.of(problem.example.args if takes_more_than(1, function) else ())
    try:
        traced = context.trace("observable", whole, lambda rows: [(space.from_rows(rows),)], args)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace the observable {name!r}: write it with jax.numpy and jnp.where"
        ) from error
    return Observable(traced, name, traced.code.jaxpr.outvars[0].aval.shape)


def read_watch(grid: Any, observe: Any, target: Any) -> Watch | None:
    """Check these options against the rest of a grid that is being built."""
    every, discard = grid.observe_every, grid.discard
    if observe is not None and not isinstance(observe, Mapping):
        raise TypeError(
            f'observe must be a dict from names to functions, such as {{"m": jnp.mean}}, got '
            f"{observe!r}"
        )
    if discard and not observe:
        raise ValueError("discard leaves steps out of averages: also give observe={name: function}")
    if not observe and target is None:
        if every is not None:
            raise ValueError("observe_every does nothing by itself: also give observe or target")
        return None
    every = every or max(_LEAST_DEFAULT, grid.problem.sites)
    if observe and grid.steps // every <= discard // every:
        raise ValueError(
            f"nothing would be observed: no multiple of observe_every={every:,} lies after "
            f"discard={discard:,} and within steps={grid.steps:,}"
        )
    if target is not None and grid.steps // every > _MOST_LOOKS:
        raise ValueError(f"observe_every must be at least {grid.steps // _MOST_LOOKS + 1} here")
    observables = tuple(_read_observable(*pair) for pair in (observe or {}).items())
    return Watch(observables, _read_target(target, grid), every)


def _read_observable(name: Any, function: Any) -> Observable:
    if not isinstance(name, str) or not name.isidentifier() or name in _RESERVED:
        raise ValueError(
            "the name of an observable must be a word of letters, digits and underscores, other "
            f"than {', '.join(_RESERVED)}; got {name!r}"
        )
    if not callable(function):
        raise TypeError(f"the observable {name!r} must be a function, got {function!r}")
    return Observable(function, name, ())


def _read_target(target: Any, grid: Any) -> Any:
    if target is None:
        return None
    if not is_each(target):
        return (
            target if is_traced(target) else np.array(checks.energy("target", target), grid.dtype)
        )
    values = checks.floats("target", target.values).astype(grid.dtype)
    if values.shape != (grid.problem.instances,):
        raise ValueError(
            f"target needs one energy for each of the problem's {grid.problem.instances or 'no'} "
            f"instances, got shape {values.shape}"
        )
    return Each(values)


def check_finite(watch: Watch, context: TraceContext, around: np.ndarray) -> None:
    """Refuse an observable that is not finite at a start, nor at any of the states `around` it."""
    for observable, user in zip(watch.observables, context.checked("observable"), strict=False):
        (inputs,) = user.examples(around)
        rows = (jax.tree.map(lambda leaf, k=k: leaf[k], inputs) for k in range(len(around)))
        if not any(np.isfinite(user.compiled(row)).all() for row in rows):
            raise ValueError(
                f"the observable {observable.name!r} is NaN or infinite where chains start, so its "
                "mean would be too: guard it with jnp.where, or start elsewhere"
            )
