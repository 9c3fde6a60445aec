"""Trace a problem's energy, its `change` and its start function."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core.space import Space
from jaxsa._core.streams import standard_key
from jaxsa._tracing.arguments import Arguments
from jaxsa._tracing.context import TraceContext, example_keys
from jaxsa._tracing.species import BySpecies
from jaxsa.problems import _host
from jaxsa.problems._structure import Terms, bare, each

_ON_HOST = (
    "run it as it is through a slower host callback: jaxsa.Problem(jaxsa.numpy_energy(f), ...), "
    "or in a sweep file, numpy = true"
)
_OF_TABLES = " To index a table with x, make the table a jnp.array, or pass it in args."


def trace_energy(context: TraceContext, energy: Any, space: Space, args: Arguments) -> Any:
    """What the engine calls in place of `energy`."""
    if isinstance(energy, _host.HostEnergy) and context.tickets:
        context.hosted.append(_host.HostFunction(energy.function, space))
        return _host.HostTicket.issue(context.hosted[-1])
    if isinstance(energy, _host.HostEnergy | _host.HostTicket):
        return energy

    def whole(x: Any, *args: Any) -> Any:
        value = energy(space.in_order(x), *args)
        _host.check_energy_value(value)
        return value

    coarse = space.is_discrete

    def trace(function: Any, examples: Any) -> Any:
        checked = not _built_in(function)
        return context.trace("energy", function, examples, args, checked=checked, coarse=coarse)

    with _advice_if_untraceable(args, space):
        if isinstance(energy, Terms):
            return energy.mapped(trace)
        options = {"checked": not _built_in(energy), "coarse": coarse}
        return context.trace(
            "energy", whole, lambda rows: [(space.from_rows(rows),)], args, **options
        )


def _built_in(function: Any) -> bool:
    function = function.function if isinstance(function, BySpecies) else function
    function = function.func if isinstance(function, functools.partial) else function
    return inspect.isfunction(function) and str(function.__module__).startswith(__package__)


def trace_change(
    context: TraceContext, change: Any, space: Space, args: Arguments
) -> dict[int, Any]:
    """Trace `change` once for each d. `check_change` later compares it with the energy."""

    def moved(x: Any, *rest: Any) -> Any:
        return change(space.in_order(x), *rest)

    def examples(d: int, rows: np.ndarray) -> Iterator[tuple[Any, ...]]:
        new = bare(rows[:, :d]).astype(int if space.is_discrete else rows.dtype)
        yield space.from_rows(rows), np.arange(d, dtype=np.int32)[None], new

    return {
        d: context.trace("change", moved, functools.partial(examples, d), args, checked=False)
        for d in context.d
    }


def trace_start(context: TraceContext, x0: Callable[[Array], Any], space: Space) -> Any:
    """A function from key data to rows."""

    def draw(key_data: Any) -> Array:
        return jnp.asarray(space.read_state("x0(key)", x0(standard_key(key_data))))

    return context.trace("start", draw, lambda rows: [(example_keys(rows),)])


def traceable_args(energy: Any, space: Space, args: Arguments) -> Arguments:
    """Trace the energy once, to refuse one that cannot be traced and to see which `args` to fix.

    A masked array is let through: `minimize` can use it, and a sweep explains why it cannot.
    """
    context = TraceContext(space.rows, jnp.result_type(float))
    try:
        traced = trace_energy(context, energy, space, args)
    except (TypeError, ValueError):
        if not args.has_mask:
            raise
        trace_energy(context, energy, space, args.without_masks())
        return args
    for user in context.functions if isinstance(traced, Terms) else ():
        shape = jax.eval_shape(functools.partial(each, user.traced, depth=0), *user.example)
        _host.check_energy_value(np.zeros(shape.shape, shape.dtype))
    return context.functions[0].args if context.functions else args


@contextlib.contextmanager
def _advice_if_untraceable(args: Arguments, space: Space) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, jax.errors.JAXIndexError) as error:
        # NumPy wraps JAX's complaint when a tracer is stored into an array, and JAX raises a
        # plain TypeError for ``x[0] = ...``.
        complaints = jax.errors.JAXTypeError | jax.errors.JAXIndexError
        from_jax = isinstance(error, complaints) or isinstance(error.__cause__, complaints)
        if args.has_mask and (from_jax or "mask" in str(error)):
            raise ValueError(
                "args holds a masked array, and JAX cannot compute with its mask: pass only the "
                f"unmasked points, or {_ON_HOST}"
            ) from error
        if from_jax or "immutable" in str(error):
            tables = _OF_TABLES if space.domains else ""
            raise TypeError(
                f"JAX cannot trace the energy ({type(error).__name__}): it uses NumPy, math, "
                f"assignment or a Python `if` on x.{tables} Write it with jax.numpy and "
                f"jnp.where, or {_ON_HOST}"
            ) from error
        raise
