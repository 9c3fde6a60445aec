"""The structure of a plain function: sums of terms, and perhaps a function of a few other sums."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsa._core.cuts import Cuts
from jaxsa._core.edges import Edges
from jaxsa._core.metropolis import difference
from jaxsa._core.ragged import ragged_sum
from jaxsa._core.tree import evolve, node, static
from jaxsa._cpu.lanes.marks import stored
from jaxsa.problems._structure import Structure, Terms, few_enough, write

# A running sum is recomputed once the total magnitude of its terms falls below this fraction of its
# peak, by which point cancellation has cost four bits. A larger fraction is more accurate, but
# recomputes more often.
_LEAST_SHARE = 1 / 16
_MARGIN = 1.5  # The costs are rough, so the terms must promise to be this many times as fast.


@node
class Found(Structure):
    """Σ parts + outer(Σ sums[0], Σ sums[1], ...), up to a constant.

    The local kernel updates the sums at each step, with compensation for their rounding errors, and
    recomputes them at the start of each block. A sum that has lost precision is recomputed before
    it is used to accept or reject a move. The full energy always comes from the user's function.
    """

    parts: tuple[Terms, ...]
    sums: tuple[tuple[Terms, ...], ...]
    outer: Any
    n: int = static()
    step_cost: float = static()  # The estimated cost of moving one site.
    full_cost: float = static()  # The estimated cost of one call of the user's function.
    full_numbers: int = static()  # The size of the largest array in the user's function.

    @property
    def in_waves(self) -> bool:
        return not self.sums and all(part.in_waves for part in self.parts)

    @property
    def alternates(self) -> bool:
        return self.in_waves and any(part.alternates for part in self.parts)

    @property
    def graphs(self) -> tuple[Edges, ...]:
        return tuple(one for part in self.parts for one in part.graphs) if self.in_waves else ()

    @property
    def running_sums(self) -> dict[str, tuple[int, ...]]:
        return {"sums": (4, len(self.sums))} if self.sums else {}

    @property
    def _only_part(self) -> Terms | None:
        return self.parts[0] if len(self.parts) == 1 and not self.sums else None

    @property
    def follows_stretches(self) -> bool:
        return self._only_part is not None and self._only_part.follows_stretches

    @property
    def couplings(self) -> Any:
        return self._only_part and self._only_part.couplings

    def rearranged(self, cache: Any, rows: Array, cuts: Cuts) -> Array:
        if self._only_part is not None:
            return self._only_part.rearranged(cache, rows, cuts)
        return super().rearranged(cache, rows, cuts)

    def numbers(self, d: int) -> int:
        return sum(part.numbers(d) for parts in (self.parts, *self.sums) for part in parts)

    def pays(self, d: int) -> bool:
        """Whether the terms beat the full energy. Each must be checked against all d sites."""
        cost = d * self.step_cost * (1 + (d - 1) / 8)
        return few_enough(d, self.n) and _MARGIN * cost <= self.full_cost

    def from_finite_states(self) -> Structure:
        """Skip the checks for infinities in `parts` only: an inner sum may still be infinite."""
        return evolve(self, parts=tuple(part.from_finite_states() for part in self.parts))

    def change(self, rows: Array, sites: Array, old: Array, new: Array) -> Array:
        if not self.sums:
            return _change(self.parts, rows, sites, old, new)
        return self.cached_change({"sums": self._fresh_sums(rows)}, rows, sites, old, new)[0]

    def change_apart(self, sites: Array, old: Array, new: Array, neighbours: Any) -> Array:
        changes = [part.change_apart(sites, old, new, neighbours) for part in self.parts]  # type: ignore[attr-defined]
        return sum(changes, jnp.zeros((), old.dtype))  # type: ignore[no-any-return]

    def cache(self, rows: Array) -> dict[str, Array] | None:
        if self.follows_stretches:
            return self.parts[0].cache(rows)
        return {"sums": self._fresh_sums(rows)} if self.sums else None

    def _fresh_sums(self, rows: Array) -> Array:
        """Compute four rows: the sums, their rounding errors, their sizes, and the peak sizes.

        The size of a sum is the total of the absolute values of its terms.
        """
        terms = [[part.terms(rows) for part in parts] for parts in self.sums]
        values = jnp.stack([sum(one.sum() for one in own) for own in terms])
        sizes = jnp.stack([sum(abs(one).sum() for one in own) for own in terms])
        return jnp.stack([values, jnp.zeros_like(values), sizes, sizes])

    def cached_change(
        self, cache: dict[str, Array], rows: Array, sites: Array, old: Array, new: Array
    ) -> tuple[Array, dict[str, Array]]:
        step = rows, sites, old, new
        values, errors, sizes, peaks = cache["sums"]
        changes = stored(jnp.stack([_change(parts, *step) for parts in self.sums]) + errors)
        sizes += jnp.stack([_change(tuple(map(_absolute, parts)), *step) for parts in self.sums])
        moved = values + changes
        running = stored(
            jnp.stack([moved, changes - (moved - values), sizes, jnp.maximum(peaks, sizes)])
        )
        trusted = (jnp.isfinite(running[0]) & (running[2] >= _LEAST_SHARE * running[3])).all()
        fresh = ragged_sum(~trusted, lambda _: self._fresh_sums(write(rows, sites, new)))
        sums = stored(jnp.where(trusted, running, fresh))
        change = difference(self.outer(sums[0]), self.outer(values))
        return _change(self.parts, *step) + change, {"sums": sums}


def _change(parts: tuple[Terms, ...], rows: Array, sites: Array, old: Array, new: Array) -> Array:
    changes = [part.change(rows, sites, old, new) for part in parts]
    return sum(changes[1:], changes[0]) if changes else jnp.zeros((), rows.dtype)


def _absolute(part: Terms) -> Terms:
    """The same part, with each term replaced by its absolute value."""
    return part.mapped(lambda term, _: lambda *inputs: abs(term(*inputs)))
