"""Embedded-atom energies: pairs, and a function of the density that each atom sits in."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core.cache import bounded_jit
from jaxsa._core.lattice import Lattice
from jaxsa._core.ragged import ragged_sum
from jaxsa._core.tree import evolve, is_traced, node, static, user_function
from jaxsa._cpu.lanes.marks import stored, total
from jaxsa._tracing.user_function import is_x64
from jaxsa.problems._pairwise import LARGEST_WHOLE, STRIP, Pairwise, padded
from jaxsa.problems._structure import each, read, write

# A running density is recomputed once it falls below this fraction of its peak, by which point
# cancellation has cost four bits. A larger fraction is more accurate, but recomputes more often.
_LEAST_SHARE = 1 / 16


@node
class EmbeddedAtom(Pairwise):
    """Σ_{i<j} term(r²ᵢⱼ) + Σᵢ embedding(ρᵢ), with ρᵢ = Σ_{j≠i} density(r²ᵢⱼ).

    A move changes every ρ, so the local kernel keeps them as running sums, which are recomputed at
    the start of each block. A sum that has lost precision is recomputed before it is used to
    accept or reject a move.
    """

    density: Callable[..., Any] = user_function(default=None)
    embedding: Callable[..., Any] = user_function(default=None)
    mutual: bool = static(default=True)  # Whether two atoms give each other the same density.

    def mapped(self, change: Callable[[Any, Any], Any]) -> Self:
        changed = evolve(super().mapped(change), density=change(self.density, self.examples))
        x64 = is_x64()

        def examples(states: np.ndarray) -> Iterator[tuple[Any, ...]]:
            """Yield example inputs for the embedding, with real densities where possible.

            The states that are used for tracing are all zeros, so ones stand in for their
            densities.
            """
            rows = states.reshape(len(states), self.n, self.site_size)
            found = np.ones(rows.shape[:2], rows.dtype)
            if states.any() and not is_traced(changed):
                bare = evolve(changed, term=None, embedding=None)
                with jax.enable_x64(x64):
                    found = np.asarray(_densities_of(bare, rows))
            for site in sorted({int(found[0].argmin()), int(found[0].argmax())}):
                yield found[:, site], *self._indices(rows, site)

        return evolve(changed, embedding=change(self.embedding, examples))

    def with_lattice(self, lattice: Lattice | None) -> Self:
        if lattice is not None and any(lattice.periodic) and self.cutoff is None:
            raise ValueError(
                "an embedded-atom energy in a periodic box needs a cutoff: give cutoff=..."
            )
        return super().with_lattice(lattice)

    def in_python(self, x: np.ndarray, *args: Any) -> float:
        rows = x.reshape(1, self.n, self.site_size)
        energy = super().in_python(x, *args)
        for i in range(self.n):
            squared, others = self.neighbours(rows, i, np.delete(np.arange(self.n), i))
            near = [*zip(squared[0], others, strict=True), *((one, i) for one in self.own_images)]
            parts = (
                self.density(one, *(kind[0] for kind in self._indices(rows, i, j)), *args)
                for one, j in near
            )
            own = [kind[0] for kind in self._indices(rows, i)]
            energy += float(self.embedding(sum(parts, np.float64(0)), *own, *args))
        return energy

    def dimer(self, squared: Array, *keys: Array) -> Array:
        energy = super().dimer(squared, *keys)
        for order in keys, keys[::-1]:
            density = each(self.density, squared, *order, depth=0)
            energy += each(self.embedding, density, *order[:1], depth=0)
        return energy

    def energy(self, rows: Array) -> Array:
        return super().energy(rows) + total(self._embedded(self.densities(rows)))

    def densities(self, rows: Array) -> Array:
        sites = jnp.arange(self.n, dtype=jnp.int32)
        if self.n <= LARGEST_WHOLE:
            return self._densities_at(sites, rows, rows)
        strips = jnp.pad(sites, (0, -self.n % STRIP)).reshape(-1, STRIP)
        found: Array = lax.map(lambda own: self._densities_at(own, read(rows, own), rows), strips)
        return found.ravel()[: self.n]

    def _densities_at(self, sites: Array, points: Array, rows: Array) -> Array:
        """The densities that `sites` would have at `points`.

        The sum runs over the leading axis, which vectorises when the chains are in lanes.
        """
        j, i = jnp.arange(self.n, dtype=jnp.int32)[:, None], sites[None]
        squared = jnp.where(i != j, self.squared(rows, points), 1)
        return self._with_own(jnp.where(i != j, self.given(squared, i, j), 0).sum(axis=0), sites)

    def _with_own(self, density: Array, sites: Array) -> Array:
        """Add what these atoms get from their own images."""
        if not len(self.own_images):
            return density
        return density + self._with_own_images(self.given, sites, density.dtype)

    def given(self, squared: Array, to: Array, by: Array) -> Array:
        """The density that atoms get from others at these squared distances."""
        return self._cut(self.density, squared, self._kinds(to, by))

    def embedded(self, density: Array, atoms: Array) -> Array:
        """The embedding energy of some atoms at these densities."""
        return each(self.embedding, density, *self._kinds(atoms))

    def _embedded(self, density: Array) -> Array:
        return self.embedded(density, jnp.arange(self.n, dtype=jnp.int32))

    @property
    def running_sums(self) -> dict[str, tuple[int, ...]]:
        return {"density": (self.n,), "peak": (self.n,)}

    def cache(self, rows: Array) -> dict[str, Array]:
        density = self.densities(rows)
        return {"density": density, "peak": abs(density)}

    def change(self, rows: Array, sites: Array, old: Array, new: Array) -> Array:
        return self.cached_change(self.cache(rows), rows, sites, old, new)[0]

    def cached_change(
        self, cache: dict[str, Array], rows: Array, sites: Array, old: Array, new: Array
    ) -> tuple[Array, dict[str, Array]]:
        i, j = sites[:, None], jnp.arange(self.n, dtype=jnp.int32)[None]
        resting = self._resting(sites, j)
        own, gained = self.exchanged(sites, old, new, j, rows, resting)
        moved = jnp.where(i == j, own[:, None], 0).sum(axis=0)
        density = stored(jnp.where(resting[0], cache["density"] + gained, moved))
        drifted = resting[0] & self.has_drifted(density, cache["peak"])
        density = self._mended(density, drifted, rows, sites, new)
        peak = jnp.maximum(jnp.where(resting[0] & ~drifted, cache["peak"], 0), abs(density))
        change = total(self._minus(self._embedded(density), self._embedded(cache["density"])))
        return super().change(rows, sites, old, new) + change, {"density": density, "peak": peak}

    def exchanged(
        self, sites: Array, old: Array, new: Array, j: Array, others: Array, resting: Array
    ) -> tuple[Array, Array]:
        """The new densities of the moved `sites`, and what atoms j at `others` gain by the move.

        j and `resting` have shape (1, m). Among the atoms j, only those marked as `resting`
        contribute to the densities of the moved atoms.
        """
        i = sites[:, None]
        before = self.squared(old, others)
        after = self.squared(new, others)
        taken = self.given(after, i, j)
        if self.mutual:
            given = taken
            lost = self.given(before, i, j)
        else:
            given = self.given(after, j, i)
            lost = self.given(before, j, i)
        own = self._with_own(jnp.stack([total(row) for row in jnp.where(resting, taken, 0)]), sites)
        if len(sites) > 1:
            own += jnp.where(i != i.T, self.given(self.squared(new, new), i, i.T), 0).sum(axis=1)
        return own, (given - lost).sum(axis=0)

    _mends_all_at_once = False

    def for_threads(self) -> Self:
        return evolve(self, _mends_all_at_once=True)

    @staticmethod
    def has_drifted(density: Array, peak: Array) -> Array:
        return ~(abs(density) >= _LEAST_SHARE * peak) | ~jnp.isfinite(density)

    def _mended(
        self, density: Array, drifted: Array, rows: Array, sites: Array, new: Array
    ) -> Array:
        """Recompute the densities that have drifted, as when two atoms part or one evaporates."""
        if self._mends_all_at_once:
            atoms = jnp.arange(self.n, dtype=jnp.int32)
            trial = write(rows, sites, new)
            exact = ragged_sum(drifted.any(), lambda _: self._densities_at(atoms, trial, trial))
            return jnp.where(drifted, exact, density)

        def mend(state: tuple[Array, Array]) -> tuple[Array, Array]:
            site = jnp.argmax(state[1]).astype(jnp.int32)[None]
            trial = write(rows, sites, new)
            chosen = jnp.arange(self.n, dtype=jnp.int32) == site
            exact = self._densities_at(site, read(trial, site), trial)
            return jnp.where(chosen, exact, state[0]), state[1] & ~chosen

        return lax.while_loop(lambda state: state[1].any(), mend, (density, drifted))[0]

    def energy_and_gradient(self, rows: Array) -> tuple[Array, Array]:
        if self.images is not None:
            return super().energy_and_gradient(rows)
        rows = rows - rows.mean(axis=0, keepdims=True)
        columns = padded(rows)
        ones = jnp.ones(self.n, rows.dtype)
        squared = self.squared(rows, columns)
        i, j = (index.astype(jnp.int32) for index in jnp.indices(squared.shape))
        pairs, slopes = self._with_slopes(self.pair_energies, squared, i, j, i != j)
        given, outward = self._with_slopes(self.given, squared, j, i, i != j)
        inward = outward if self.mutual else self._with_slopes(self.given, squared, i, j, i != j)[1]
        energy, pull = jax.jvp(self._embedded, ((ones @ given)[: self.n],), (ones,))
        # √ρ has an infinite slope at an isolated atom.
        pull = jnp.where(jnp.isfinite(pull), pull, 0)
        slopes += pull[:, None] * inward + padded(pull[:, None]).T * outward
        gradient = jnp.stack(self._pulls(rows, columns, slopes), axis=1)[: self.n]
        return (energy + (ones @ pairs)[: self.n] / 2).sum(), gradient


@bounded_jit
def _densities_of(energy: EmbeddedAtom, states: Array) -> Any:
    return lax.map(energy.densities, states)
