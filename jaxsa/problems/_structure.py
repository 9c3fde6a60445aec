"""Energies whose change in a move follows from the terms that the move touches."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core.cuts import Cuts
from jaxsa._core.edges import Edges
from jaxsa._core.metropolis import difference
from jaxsa._core.space import Space
from jaxsa._core.tree import evolve, node, static, user_function
from jaxsa._cpu.lanes.marks import total, updated

# The names of all running sums. A chain keeps them over a pause, and they restart with each block.
RUNNING_SUMS = "density", "peak", "sums"


def each(term: Callable[..., Any], *arrays: Any, depth: int = 1) -> Array:
    """Apply a user's scalar function along the leading `depth` axes of `arrays`."""

    def one(*values: Any) -> Array:
        value = jnp.asarray(term(*values))
        if value.size != 1:
            raise ValueError(f"each term of the energy must be one number, got shape {value.shape}")
        return value.reshape(())

    mapped: Callable[..., Array] = one
    for _ in range(depth):
        mapped = jax.vmap(mapped)
    values = mapped(*arrays)
    return values if jnp.iscomplexobj(values) else values.astype(arrays[0].dtype)


def read(rows: Array, sites: Any) -> Array:
    return rows.at[sites].get(mode="promise_in_bounds", wrap_negative_indices=False)


def write(rows: Array, sites: Array, values: Any) -> Array:
    return rows.at[sites].set(
        values, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def few_enough(d: int, n: int) -> bool:
    """Whether indexing d of n sites is cheaper than masking all n.

    Drawing d distinct sites takes work of order d².
    """
    return d == 1 or (10 * d <= n and d * d <= 32 * n)


class Structure(abc.ABC):
    """Computes the energy change when d sites move at once.

    Summing d one-site changes would be wrong: a state on the way can have an overlap or a NaN
    that neither end has.
    """

    @abc.abstractmethod
    def change(self, rows: Array, sites: Array, old: Array, new: Array) -> Array:
        """The energy change when `sites` (d,) go from `old` to `new`, both (d, site_size)."""

    def for_threads(self) -> "Structure":
        """A form for the fused kernel, which has no `while` loops."""
        return self

    def rearranged(self, cache: Any, rows: Array, cuts: Cuts) -> Array:
        """The energy change of a swap in a permutation; or if it `follows_stretches`, any cuts."""
        sites = jnp.stack([cuts.begin, cuts.last])
        old = read(rows, sites)
        return self.change(rows, sites, old, jnp.stack([old[1], old[0]]))

    @property
    def follows_stretches(self) -> bool:
        return False

    @property
    def couplings(self) -> Any:
        """The structure as an `Ising` model, if it is nothing else."""
        return None

    def cache(self, rows: Array) -> dict[str, Array] | None:
        """Sums or lists that make `cached_change` cheaper than `change`, if there are any."""
        return None

    def cached_change(
        self, cache: dict[str, Array], rows: Array, sites: Array, old: Array, new: Array
    ) -> tuple[Array, Any]:
        """`change`, and what `committed` needs: by default, the cache of the proposed state."""
        raise NotImplementedError

    def committed(
        self, cache: dict[str, Array], proposed: Any, accepted: Array, rows: Array
    ) -> Any:
        """The cache after a step that ended at `rows`, from what `cached_change` returned."""
        return jax.tree.map(functools.partial(updated, accepted), proposed, cache)

    @property
    def running_sums(self) -> dict[str, tuple[int, ...]]:
        """The shape of each entry of the cache whose rounding depends on the steps so far."""
        return {}

    @property
    def in_waves(self) -> bool:
        """Whether it has `change_apart`, for steps of which no two share a term."""
        return False

    @property
    def alternates(self) -> bool:
        """Whether its terms join each site to the next, so that even and odd sites take turns."""
        return False

    @property
    def graphs(self) -> tuple[Edges, ...]:
        """The graphs whose colours cyclic order follows."""
        return ()

    def numbers(self, d: int) -> int:
        """About how many numbers a step reads, if that is many more than it moves."""
        return 0

    def with_quicker_sums(self) -> "Structure":
        """A faster form, whose sums round in another way."""
        return self

    def from_finite_states(self) -> "Structure":
        """A faster form for states of finite energy. The caller must reject non-finite changes."""
        return self

    @abc.abstractmethod
    def pays(self, d: int) -> bool:
        """Whether `change` is cheaper than the full energy."""


@dataclasses.dataclass(frozen=True)
class UserChange(Structure):
    """A user's own ``change(x, sites, new, *args)``, as traced for each number of sites."""

    traced: Mapping[int, Callable[..., Any]]
    space: Space

    def change(self, rows: Array, sites: Array, old: Array, new: Array) -> Array:
        value = jnp.asarray(self.traced[len(sites)](self.space.from_rows(rows), sites, bare(new)))
        if value.size != 1:
            raise ValueError(f"change must return one number, got shape {value.shape}")
        return value.reshape(()).astype(new.dtype)

    def pays(self, d: int) -> bool:
        return d <= max(1, self.space.sites // 4)


def bare(rows: Any) -> Any:
    """Sites of one coordinate reach the user as scalars."""
    return rows[..., 0] if rows.shape[-1] == 1 else rows


@node
class Terms(Structure):
    """An energy, callable as ``energy(x, *args)``, that sums a user's term over n sites."""

    term: Callable[..., Any] = user_function()
    n: int = static()
    site_size: int = static()
    indexed: bool = static()

    def __call__(self, x: Array, *args: Any) -> Array:
        x = jnp.asarray(x)
        if x.size != self.n * self.site_size:
            raise ValueError(
                f"this energy takes {self.n} sites of size {self.site_size}, got shape {x.shape}"
            )
        rows = x.reshape(self.n, self.site_size).astype(jnp.result_type(x, float))
        return self.mapped(lambda term, _: lambda *inputs: term(*inputs, *args)).energy(rows)

    def mapped(self, change: Callable[[Any, Any], Any]) -> Self:
        """With ``change(function, examples)`` in place of each of the user's functions."""
        return evolve(self, term=change(self.term, self.examples))

    def energy(self, rows: Array) -> Array:
        return total(self.terms(rows))

    @abc.abstractmethod
    def terms(self, rows: Array) -> Array:
        """Every term of the energy."""

    @abc.abstractmethod
    def inputs(self, rows: np.ndarray, site: int, *, every: bool) -> Iterator[tuple[Any, ...]]:
        """Yield the inputs of the terms that begin at a site: all if `every`, or else a sample.

        `rows` is (state, sites, site_size), in NumPy, and each input leads with its first axis.
        """

    def examples(self, states: np.ndarray) -> Iterator[tuple[Any, ...]]:
        """The inputs of a few terms, from both ends and the middle."""
        rows = states.reshape(len(states), self.n, self.site_size)
        for site in sorted({0, (self.n - 1) // 2, max(self.n - 2, 0), self.n - 1}):
            yield from self.inputs(rows, site, every=False)

    def in_python(self, x: np.ndarray, *args: Any) -> float:
        """The energy, from one plain call of `term` for each term."""
        rows = x.reshape(1, self.n, self.site_size)
        every = (one for site in range(self.n) for one in self.inputs(rows, site, every=True))
        firsts = (jax.tree.map(lambda part: part[0], one) for one in every)
        return float(np.sum([self.term(*inputs, *args) for inputs in firsts]))

    def from_finite_states(self) -> Structure:
        return evolve(self, _minus=jnp.subtract)

    def _minus(self, new: Array, old: Array) -> Array:
        change: Array = difference(new, old)
        return change

    def _indices(self, rows: np.ndarray, *sites: int) -> list[np.ndarray]:
        return [np.full(len(rows), site, np.int32) for site in sites if self.indexed]

    def _apply(self, index: Array, *rows: Array) -> Array:
        return each(self.term, *map(bare, rows), *([index] if self.indexed else []))


@node
class Separable(Terms):
    """Σᵢ term(xᵢ)."""

    @property
    def in_waves(self) -> bool:
        return True

    def inputs(self, rows: np.ndarray, site: int, *, every: bool) -> Iterator[tuple[Any, ...]]:
        yield bare(rows[:, site]), *self._indices(rows, site)

    def terms(self, rows: Array) -> Array:
        return self._apply(jnp.arange(self.n, dtype=jnp.int32), rows)

    def change(self, rows: Array, sites: Array, old: Array, new: Array) -> Array:
        return self.change_apart(sites, old, new, ())

    def change_apart(self, sites: Array, old: Array, new: Array, neighbours: Any) -> Array:
        return total(self._minus(self._apply(sites, new), self._apply(sites, old)))

    def pays(self, d: int) -> bool:
        return few_enough(d, self.n)


@node
class Chained(Terms):
    """Σᵢ term(xᵢ, xᵢ₊₁)."""

    @property
    def in_waves(self) -> bool:
        return True

    @property
    def alternates(self) -> bool:
        return True

    def inputs(self, rows: np.ndarray, site: int, *, every: bool) -> Iterator[tuple[Any, ...]]:
        if site < self.n - 1:
            yield bare(rows[:, site]), bare(rows[:, site + 1]), *self._indices(rows, site)

    def terms(self, rows: Array) -> Array:
        return self._apply(jnp.arange(self.n - 1, dtype=jnp.int32), rows[:-1], rows[1:])

    def change(self, rows: Array, sites: Array, old: Array, new: Array) -> Array:
        before, after = jnp.maximum(sites - 1, 0), jnp.minimum(sites + 1, self.n - 1)
        left, right = read(rows, before), read(rows, after)
        has_left, new_right = sites > 0, right
        if len(sites) > 1:
            # A link between two moved sites is counted once, by the site on its left.
            follows = sites[:, None] + 1 == sites[None, :]
            has_left &= ~follows.any(axis=0)
            moved_right = jnp.where(follows[..., None], new[None], 0).sum(axis=1)
            new_right = jnp.where(follows.any(axis=1)[:, None], moved_right, right)
        return self._change(sites, old, new, (left, right, new_right), has_left)

    def change_apart(self, sites: Array, old: Array, new: Array, neighbours: Any) -> Array:
        """The change when no two `sites` are adjacent, given the rows to their left and right."""
        return self._change(sites, old, new, (*neighbours, neighbours[1]), sites > 0)

    def _change(self, sites: Array, old: Array, new: Array, around: Any, has_left: Array) -> Array:
        left, right, new_right = around
        before = jnp.maximum(sites - 1, 0)
        index = jnp.minimum(sites, self.n - 2)
        on_left = self._minus(*(self._apply(before, left, x) for x in (new, old)))
        on_right = self._minus(self._apply(index, new, new_right), self._apply(index, old, right))
        return total(jnp.where(has_left, on_left, 0) + jnp.where(sites < self.n - 1, on_right, 0))

    def pays(self, d: int) -> bool:
        return d == 1 or d * (d + 32) <= self.n
