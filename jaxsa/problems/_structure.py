"""Energies that can price a move from the terms it touches."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsa._lanes.marks import total
from jaxsa._metropolis import difference
from jaxsa._space import Space


def each(term: Callable[..., Any], args: tuple[Any, ...], *arrays: Array, depth: int = 1) -> Array:
    """Apply a user's scalar function along the leading `depth` axes of `arrays`."""

    def one(*values: Array) -> Array:
        value = jnp.asarray(term(*values, *args))
        if value.size != 1:
            raise ValueError(f"each term of the energy must be one number, got shape {value.shape}")
        return value.reshape(())

    mapped: Callable[..., Array] = one
    for _ in range(depth):
        mapped = jax.vmap(mapped)
    values = mapped(*arrays)
    return values if jnp.iscomplexobj(values) else values.astype(arrays[0].dtype)


def read(rows: Array, sites: Array) -> Array:
    return rows.at[sites].get(mode="promise_in_bounds", wrap_negative_indices=False)


def write(rows: Array, sites: Array, values: Any) -> Array:
    return rows.at[sites].set(
        values, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def few_enough(d: int, n: int) -> bool:
    """Whether picking out d of n sites, which takes d² to keep them distinct, beats masking all."""
    return d == 1 or (10 * d <= n and d * d <= 32 * n)


class Structure(abc.ABC):
    """Prices the simultaneous move of d sites.

    Summing d one-site changes would be wrong: a state on the way can have an overlap or a NaN
    that neither end has.
    """

    @abc.abstractmethod
    def change(
        self, rows: Array, sites: Array, old: Array, new: Array, args: tuple[Any, ...]
    ) -> Array:
        """The energy change when `sites` (d,) go from `old` to `new`, both (d, site_size)."""

    @abc.abstractmethod
    def pays(self, d: int) -> bool:
        """Whether `change` is cheaper than the full energy."""


@dataclasses.dataclass(frozen=True)
class UserChange(Structure):
    """A user's own ``change(x, sites, new, *args)``."""

    function: Callable[..., Any]
    space: Space

    def change(
        self, rows: Array, sites: Array, old: Array, new: Array, args: tuple[Any, ...]
    ) -> Array:
        value = jnp.asarray(self.function(self.space.from_rows(rows), sites, _bare(new), *args))
        if value.size != 1:
            raise ValueError(f"change must return one number, got shape {value.shape}")
        return value.reshape(()).astype(new.dtype)

    def pays(self, d: int) -> bool:
        return d <= max(1, self.space.sites // 4)


def _bare(rows: Array) -> Array:
    """Sites of one coordinate reach the user as scalars."""
    return rows[..., 0] if rows.shape[-1] == 1 else rows


@dataclasses.dataclass(frozen=True)
class Terms(Structure):
    """An energy, callable as ``energy(x, *args)``, that sums a user's term over n sites."""

    term: Callable[..., Any]
    n: int
    site_size: int
    indexed: bool

    def __call__(self, x: Array, *args: Any) -> Array:
        x = jnp.asarray(x)
        if x.size != self.n * self.site_size:
            raise ValueError(
                f"this energy takes {self.n} sites of size {self.site_size}, got shape {x.shape}"
            )
        rows = x.reshape(self.n, self.site_size).astype(jnp.result_type(x, float))
        return total(self.terms(rows, args))

    @abc.abstractmethod
    def terms(self, rows: Array, args: tuple[Any, ...]) -> Array:
        """Every term of the energy."""

    def _apply(self, args: tuple[Any, ...], index: Array, *rows: Array) -> Array:
        return each(self.term, args, *map(_bare, rows), *([index] if self.indexed else []))


class Separable(Terms):
    """Σᵢ term(xᵢ)."""

    def terms(self, rows: Array, args: tuple[Any, ...]) -> Array:
        return self._apply(args, jnp.arange(self.n, dtype=jnp.int32), rows)

    def change(
        self, rows: Array, sites: Array, old: Array, new: Array, args: tuple[Any, ...]
    ) -> Array:
        return total(difference(self._apply(args, sites, new), self._apply(args, sites, old)))

    def pays(self, d: int) -> bool:
        return few_enough(d, self.n)


class Chained(Terms):
    """Σᵢ term(xᵢ, xᵢ₊₁)."""

    def terms(self, rows: Array, args: tuple[Any, ...]) -> Array:
        return self._apply(args, jnp.arange(self.n - 1, dtype=jnp.int32), rows[:-1], rows[1:])

    def change(
        self, rows: Array, sites: Array, old: Array, new: Array, args: tuple[Any, ...]
    ) -> Array:
        before, after = jnp.maximum(sites - 1, 0), jnp.minimum(sites + 1, self.n - 1)
        left, right = read(rows, before), read(rows, after)
        has_left, new_right = sites > 0, right
        if len(sites) > 1:
            # A link between two moved sites is counted once, by the site on its left.
            follows = sites[:, None] + 1 == sites[None, :]
            has_left &= ~follows.any(axis=0)
            moved_right = jnp.where(follows[..., None], new[None], 0).sum(axis=1)
            new_right = jnp.where(follows.any(axis=1)[:, None], moved_right, right)
        index = jnp.minimum(sites, self.n - 2)
        on_left = difference(*(self._apply(args, before, left, x) for x in (new, old)))
        on_right = difference(
            self._apply(args, index, new, new_right), self._apply(args, index, old, right)
        )
        return total(jnp.where(has_left, on_left, 0) + jnp.where(sites < self.n - 1, on_right, 0))

    def pays(self, d: int) -> bool:
        return d == 1 or d * (d + 32) <= self.n
