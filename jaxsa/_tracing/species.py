"""A user's term that depends on species, traced once for each species or pair of them.

The term gets plain labels, so it may use `if`, a dict or a NumPy table. Traces that differ only in
their numbers are merged into one, which first selects those numbers, so a mixture costs little more
than one species.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsa._core import jax_internals
from jaxsa._core.interpreter import interpret
from jaxsa._core.tree import is_traced

_MOST_MERGED = 8  # With more numbered species, the term gets traced numbers if it can take them.


@dataclasses.dataclass(frozen=True)
class BySpecies:
    """Call it as ``term(x, *kinds, *args)``, where each kind is a place in `labels`.

    Attributes:
        count: How many species `function` takes after x.
        in_order: Whether it takes them sorted.
    """

    function: Callable[..., Any]
    labels: tuple[Any, ...]
    count: int
    in_order: bool

    def __call__(self, x: Any, *rest: Any) -> Any:
        kinds, args = rest[: self.count], rest[self.count :]

        def for_kinds(key: Any) -> Callable[[Any], Any]:
            return lambda x: self.function(x, *(self.labels[k] for k in key), *args)

        if not is_traced(kinds):
            return for_kinds(self._key(map(int, kinds)))(x)
        if len(self.labels) > _MOST_MERGED and isinstance(self.labels[0], int):
            own = [jnp.asarray(self.labels)[kind] for kind in kinds]
            try:
                ordered = (jnp.minimum(*own), jnp.maximum(*own)) if self.in_order else own
                return self.function(x, *ordered, *args)
            except TypeError:
                pass
        keys = list(itertools.product(range(len(self.labels)), repeat=self.count))
        traces = {
            key: _SpeciesTrace(for_kinds(key), x) for key in dict.fromkeys(map(self._key, keys))
        }
        return _merged({key: traces[self._key(key)] for key in keys}, x, kinds)

    def _key(self, kinds: Any) -> tuple[int, ...]:
        return tuple(sorted(kinds) if self.in_order else kinds)


@dataclasses.dataclass(frozen=True)
class _Varying:
    """A value that depends on x, identified by its index among such values. x itself has 0."""

    place: int


class _SpeciesTrace:
    """The operations of a function that depend on x, and the `numbers` that go into them."""

    def __init__(self, function: Callable[[Any], Any], x: Any) -> None:
        traced = jax.make_jaxpr(lambda x: jnp.asarray(function(x)))(x)
        self.numbers: list[Any] = []
        self.steps: list[tuple[Any, list[int]]] = []  # A negative place is one in `numbers`.
        self._count = itertools.count(1)
        self.output = self._place(interpret(traced, [_Varying(0)], self._apply)[0])

    def _apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        if not any(isinstance(value, _Varying) for value in inputs):
            return jax_internals.run_equation(equation, inputs)
        self.steps.append((equation, list(map(self._place, inputs))))
        return [_Varying(next(self._count)) for _ in equation.outvars]

    def _place(self, value: Any) -> int:
        if isinstance(value, _Varying):
            return value.place
        self.numbers.append(value)
        return -len(self.numbers)

    def is_like(self, other: "_SpeciesTrace") -> bool:
        """Whether they differ only in single numbers. To select among tables would be slow."""

        def outline(trace: _SpeciesTrace) -> Any:
            steps = [(one.primitive, one.params, places) for one, places in trace.steps]
            types = [id(one) if np.ndim(one) else jnp.result_type(one) for one in trace.numbers]
            return steps, types, trace.output

        try:
            return self is other or bool(outline(self) == outline(other))
        except (TypeError, ValueError):  # A parameter that cannot be compared.
            return False

    def run(self, x: Any, numbers: list[Any]) -> Any:
        values = [x]

        def at(place: int) -> Any:
            return values[place] if place >= 0 else numbers[-place - 1]

        for equation, places in self.steps:
            values += jax_internals.run_equation(equation, map(at, places))
        return at(self.output)


def _merged(traces: dict[tuple[int, ...], _SpeciesTrace], x: Any, kinds: tuple[Any, ...]) -> Any:
    models: list[_SpeciesTrace] = []
    for trace in traces.values():
        if not any(map(trace.is_like, models)):
            models.append(trace)
    value = None
    for model in models:
        alike = {key: trace.is_like(model) for key, trace in traces.items()}
        own = {key: (trace if alike[key] else model).numbers for key, trace in traces.items()}
        tables = ({key: own[key][i] for key in own} for i in range(len(model.numbers)))
        output = model.run(x, [_selected(table, kinds) for table in tables])
        value = output if value is None else jnp.where(_selected(alike, kinds), output, value)
    return value


def _selected(table: dict[tuple[int, ...], Any], kinds: tuple[Any, ...]) -> Any:
    """``table[kinds]``. The last kind is the same for all chains, so it is decided first."""
    first, *others = table.values()
    if all(one is first or (not is_traced((one, first)) and one == first) for one in others):
        return first
    rows = [
        _selected({key[1:]: one for key, one in table.items() if key[0] == k}, kinds[1:])
        for k in range(1 + max(table)[0])
    ]
    chosen = rows[0]
    for k, row in enumerate(rows[1:], start=1):
        chosen = jnp.where(kinds[0] == k, row, chosen)
    return chosen
