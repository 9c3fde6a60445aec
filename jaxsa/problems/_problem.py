"""An energy together with its states, bounds and start."""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa import _checks
from jaxsa._space import Space, as_state
from jaxsa._streams import fused_key, standard_key
from jaxsa._tracing.arguments import Arguments
from jaxsa._tracing.door import ADMITTED, Door, Stamp
from jaxsa._tracing.user_function import Examples
from jaxsa._tree import (
    assign,
    evolve,
    in_key_order,
    is_traced,
    key_order,
    node,
    stamp,
    static,
    user_function,
)
from jaxsa.problems import _box, _host
from jaxsa.problems._structure import Structure, Terms, UserChange, bare, each


@node
class Problem:
    """What to minimise.

    Args:
        energy: ``energy(x, *args)``, a JAX function that returns one number. Wrap any other
            function in `jaxsa.numpy_energy`.
        x0: The start: an array, a list, a pytree, or a function from a random key to one, which
            gives every chain its own. Without it chains start uniformly inside the bounds.
        bounds: One (low, high) pair per coordinate, one pair for all, or a
            `scipy.optimize.Bounds`; for a dict state, a dict of those. None or
            infinity leaves a side open; low == high pins.
        args: Further arguments of `energy`. New numbers in them do not recompile.
        site_size: How many consecutive coordinates move together, such as 3 for a particle.
        minimum: The known minimum, if any. It is used only to report errors.
        boundary: What becomes of a proposal outside the bounds: "reject", "reflect" or "wrap".
        change: ``change(x, sites, new, *args)``, the energy change when the d distinct `sites`
            all move to the values `new`, of shape (d,) or (d, site_size). It opens the fast path.
        shape: The shape of a state, where neither `x0` nor `bounds` gives it.
        name: A label for tables and files.

    >>> import jaxsa
    >>> problem = jaxsa.Problem(lambda x, a: ((x - a) ** 2).sum(), bounds=[(0, 5)] * 2, args=(1,))
    >>> float(problem([2, 3]))
    5.0
    """

    energy: Callable[..., Any] = user_function()
    boundary: str = static()
    change: Callable[..., Any] | None = static()
    name: str = static()
    minimum: Any
    _space: Space = static()
    _draw_start: Callable[[Array], Any] | None = user_function()
    _start: Any  # Rows of sites, as are the bounds.
    _low: Any
    _high: Any
    _args: Arguments
    _changes: dict[int, Any] | None  # `change` as traced for each d, once through the door.
    _defaults: Any = static()  # Of a builder, if they follow from the energy and its `args`.
    _stamp: Stamp | None = stamp()

    def __init__(
        self,
        energy: Callable[..., Any],
        x0: Any = None,
        bounds: Any = None,
        args: Any = (),
        site_size: int = 1,
        minimum: float | None = None,
        boundary: str = "reject",
        *,
        change: Callable[..., Any] | None = None,
        shape: int | tuple[int, ...] | None = None,
        name: str | None = None,
        **unknown: Any,
    ) -> None:
        _checks.no_unknown("Problem", unknown, OPTIONS)
        if not callable(energy):
            raise TypeError(f"energy must be a function, got {energy!r}")
        if change is not None and not callable(change):
            raise TypeError(f"change must be a function, got {change!r}")
        boundary = _checks.one_of("boundary", boundary, _box.BOUNDARIES)
        example = _example_state(x0, bounds, shape)
        space = Space.of(example, _checks.integer("site_size", site_size))
        _box.warn_of_two_readings(bounds)  # First, since the wrong reading may be refused.
        low, high = (None, None) if bounds is None else _box.fit_bounds(bounds, space, boundary)
        if bounds is not None:
            _box.warn_of_order(x0, bounds)
        assign(
            self,
            energy=energy,
            boundary=boundary,
            change=change,
            name=name_of(energy) if name is None else str(name),
            minimum=None if minimum is None else _read_minimum(minimum),
            _space=space,
            _draw_start=x0 if callable(x0) else None,
            _start=None if x0 is None or callable(x0) else space.to_rows(example),
            _low=low,
            _high=high,
            _args=Arguments.of(args, exact=isinstance(energy, _host.HostEnergy)),
            _changes=None,
            _defaults=None,
            _stamp=None,
        )
        _check_start_is_possible(self)
        assign(self, _args=_traceable_args(self))

    def __call__(self, x: Any) -> Array:
        """The energy of one state."""
        with _host.original_errors():
            state = jax.tree.map(jnp.asarray, x if is_traced(x) else as_state("x", x))
            value = self.energy(self._space.in_order(state), *self.args)
            _host.check_energy_value(value)
            return jnp.reshape(value, ())

    def __repr__(self) -> str:
        return f"Problem({self.name}, sites={self.sites}, site_size={self.site_size})"

    @property
    def sites(self) -> int:
        """The number of sites, n."""
        return self._space.sites

    @property
    def site_size(self) -> int:
        return self._space.site_size

    @property
    def args(self) -> tuple[Any, ...]:
        return self._args.unpacked()

    @property
    def x0(self) -> Any:
        """The start, the function that draws one, or None."""
        return self._draw_start if self._start is None else self._space.from_rows(self._start)

    @property
    def bounds(self) -> np.ndarray | None:
        """One (low, high) row per coordinate, or None."""
        return None if self._low is None else np.stack([self._low, self._high], -1).reshape(-1, 2)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed, checked like a new problem.

        The known `minimum` is dropped if the energy, its `args` or the bounds change.
        """
        if set(changes) == {"args"} and (is_traced(changes) or self._is_traced):
            args = Arguments.of(changes["args"], exact=self._on_host)
            return evolve(self, _args=args, minimum=None, _stamp=None)
        options = {name: getattr(self, name) for name in OPTIONS if name != "shape"}
        if changes.keys() & {"energy", "args", "bounds"}:
            options["minimum"] = None
        if "energy" in changes:
            options |= {"name": None, "change": None}
        if changes.get("x0", self.x0) is None and self._space.tree.num_nodes == 1:
            options["shape"] = self._space.shapes[0]
        elif self._low is not None and changes.get("x0", self.x0) is None:
            sides = (self._space.from_rows(side) for side in (self._low, self._high))
            options["bounds"] = self._space.in_order(
                jax.tree.map(lambda *pair: np.stack(pair, -1), *sides)
            )
        elif self._low is not None and self._space.order:  # Flat, they would draw a warning.
            options["bounds"] = _box.InSiteOrder(*options["bounds"].T)
        options |= changes
        if "energy" in changes or self._defaults is None:
            return Problem(**options)
        defaults = self._defaults.less(changes)
        if "args" in changes and defaults.length is None:
            options = defaults.complete(self.energy, options) | {"shape": self._space.rows}
        return assign(Problem(**options), _defaults=defaults)

    def _through(self, door: Door) -> "Problem":
        """The problem as the engine takes it, with its functions traced as they are now."""
        if self._stamp == ADMITTED:
            return self
        draw: Any = self._draw_start
        if draw is not None and not isinstance(draw, _box.UniformStart):
            draw = door.trace("start", self._start_from, _example_keys)
        changes = self._changes_through(door)
        return evolve(
            self,
            energy=self._energy_through(door, self._args),
            change=None,
            _changes=changes,
            _draw_start=draw,
            _args=self._args if self._on_host else Arguments.of(()),
            _defaults=None,
            _stamp=ADMITTED,
        )

    def _energy_through(self, door: Door, args: Arguments) -> Any:
        energy, space = self.energy, self._space
        if isinstance(energy, _host.HostEnergy) and door.tickets:
            door.hosted.append(_host.HostFunction(energy.function, space))
            return _host.HostTicket.issue(door.hosted[-1])
        if self._on_host:
            return energy

        def whole(x: Any, *args: Any) -> Any:
            value = energy(space.in_order(x), *args)
            _host.check_energy_value(value)
            return value

        function = energy.term if isinstance(energy, Terms) else energy
        checked = not _is_built_in(function)
        with _advice_if_untraceable(args):
            if isinstance(energy, Terms):
                term = door.trace("energy", function, energy.examples, args, checked=checked)
                return evolve(energy, term=term)
            states: Examples = lambda rows: [(space.from_rows(rows),)]  # noqa: E731
            return door.trace("energy", whole, states, args, checked=checked)

    def _changes_through(self, door: Door) -> dict[int, Any] | None:
        """These are checked against the energy, by `check_change`."""
        change, space = self.change, self._space
        if change is None:
            return None

        def moved(x: Any, *rest: Any) -> Any:
            return change(space.in_order(x), *rest)

        def examples(d: int, rows: np.ndarray) -> Iterator[tuple[Any, ...]]:
            yield space.from_rows(rows), np.arange(d, dtype=np.int32)[None], bare(rows[:, :d])

        args = Arguments.of(self.args) if self._on_host else self._args
        return {
            d: door.trace("change", moved, functools.partial(examples, d), args, checked=False)
            for d in door.d
        }

    def _new_stamp(self) -> Stamp:
        door = Door(self._space.rows, jnp.result_type(float), d=[1])
        return Stamp.of(self, door)

    @property
    def _is_traced(self) -> bool:
        return is_traced((self._args, self._start, self._low, self.minimum))

    @property
    def _structure(self) -> Structure | None:
        if self.change is not None or self._changes is not None:
            return UserChange(self._changes or {}, self._space)
        layout = (self.energy.n, self.energy.site_size) if isinstance(self.energy, Terms) else None
        return self.energy if layout == self._space.rows else None  # type: ignore[return-value]

    @property
    def _on_host(self) -> bool:
        return isinstance(self.energy, _host.HostEnergy | _host.HostTicket)

    def _energy_of(self, rows: Array) -> Array:
        return self(self._space.from_rows(rows)).astype(rows.dtype)

    def _first_state(self, key_data: Array, box: _box.Box | None) -> Array:
        """A chain's start, as rows."""
        if self._start is not None:
            return jnp.asarray(self._start)
        if self._draw_start is None:
            assert box is not None
            return box.uniform(fused_key(key_data), self._space.rows)
        if isinstance(self._draw_start, _box.UniformStart):
            return self._space.to_rows(self._draw_start(fused_key(key_data)))  # type: ignore[no-any-return]
        return self._draw_start(key_data)  # type: ignore[no-any-return]

    def _start_from(self, key_data: Any) -> Array:
        assert self._draw_start is not None
        state = as_state("x0(key)", self._draw_start(standard_key(key_data)))
        return jnp.asarray(self._space.to_rows(state))

    def _check_start(self, name: str, rows: Any) -> None:
        if not is_traced((rows, self._low)):
            low, high = (-np.inf, np.inf) if self._low is None else (self._low, self._high)
            _box.check_start(name, np.asarray(rows), low, high, self._space)


OPTIONS = tuple(inspect.signature(Problem.__init__).parameters)[1:-1]


def name_of(energy: Any) -> str:
    inner = getattr(energy, "function", None) or getattr(energy, "term", energy)
    name = getattr(inner, "__name__", type(inner).__name__)
    return "energy" if name == "<lambda>" else str(name)


def _read_minimum(minimum: Any) -> Any:
    value = _checks.floats("minimum", minimum)
    if value.shape != () or not (is_traced(value) or np.isfinite(value)):
        raise ValueError(f"minimum must be one finite number, got {minimum!r}")
    return value if is_traced(value) else float(value)


def _example_state(x0: Any, bounds: Any, shape: Any) -> Any:
    """Something with the structure and shapes of a state."""
    if x0 is None and bounds is None:
        raise ValueError("a problem needs a start: give x0, or finite bounds to start at random")
    if shape is not None:
        shape = tuple(_checks.integer("shape", size) for size in np.atleast_1d(shape))
    if x0 is None:
        if isinstance(bounds, dict):
            return {name: _example_state(None, own, None) for name, own in bounds.items()}
        return np.empty(shape or _box.read_bounds(bounds)[0].shape or (1,))
    if callable(x0):
        example = _shape_of_draw(x0)
    else:
        example = as_state("x0", x0)
        if shape is not None and getattr(example, "shape", None) == (math.prod(shape),):
            example = example.reshape(shape)  # Flat, as SciPy would have it.
    if shape is not None and getattr(example, "shape", None) != shape:
        found = jax.tree.map(lambda leaf: leaf.shape, example)
        raise ValueError(f"x0 has shape {found}, but this problem's states have shape {shape}")
    return example


def _is_built_in(function: Any) -> bool:
    return inspect.isfunction(function) and str(function.__module__).startswith("jaxsa.problems.")


def _shape_of_draw(x0: Callable[[Array], Any]) -> Any:
    orders = []

    def draw() -> Any:
        state = as_state("x0(key)", x0(jax.random.key(0)))
        orders.append(key_order(state))
        return state

    return in_key_order(jax.eval_shape(draw), orders[0])


def _example_keys(rows: np.ndarray) -> list[tuple[Any, ...]]:
    return [(np.arange(2 * len(rows), dtype=np.uint32).reshape(-1, 2),)]


def _check_start_is_possible(problem: Problem) -> None:
    if problem._start is not None:
        problem._check_start("x0", problem._start)
    elif problem._draw_start is None:
        for i in np.flatnonzero(~(np.isfinite(problem._low) & np.isfinite(problem._high)))[:1]:
            raise ValueError(
                f"a random start needs a finite box, but {problem._space.label(i)} is unbounded: "
                "give x0, or finite bounds"
            )


def _traceable_args(problem: Problem) -> Arguments:
    """Trace the energy once, to refuse one that cannot be, and to see which `args` must be fixed.

    A masked array is let pass: `minimize` can use it, and a sweep explains why it cannot.
    """
    door, args = Door(problem._space.rows, jnp.result_type(float)), problem._args
    if problem._on_host:
        return args
    try:
        energy = problem._energy_through(door, args)
    except (TypeError, ValueError):
        if not args.has_mask:
            raise
        with contextlib.suppress(TypeError, ValueError):
            problem._energy_through(door, args.without_masks())
            return args
        raise
    if isinstance(energy, Terms):  # Its term has been traced, but not yet its sum.
        jax.eval_shape(functools.partial(_one_term, energy), door.functions[0].example)
    return door.functions[0].args


def _one_term(energy: Terms, inputs: tuple[Any, ...]) -> None:
    _host.check_energy_value(each(energy.term, (), *inputs, depth=0))


@contextlib.contextmanager
def _advice_if_untraceable(args: Arguments) -> Iterator[None]:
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
            raise TypeError(
                f"JAX cannot trace the energy ({type(error).__name__}): it uses NumPy, math, "
                "assignment or a Python `if` on x. Write it with jax.numpy and jnp.where, or "
                f"{_ON_HOST}"
            ) from error
        raise


_ON_HOST = (
    "run it as it is through a slower host callback: jaxsa.Problem(jaxsa.numpy_energy(f), ...), "
    "or in a sweep file, numpy = true"
)
