"""Moves within a permutation. A step draws one site as usual, and the move draws another."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jaxsa._core.cuts import Cuts
from jaxsa._core.domain import as_integers
from jaxsa._core.space import Space
from jaxsa._core.tree import evolve, node, static
from jaxsa._cpu.lanes.marks import stored
from jaxsa.moves._move import Move, Selection


def rearranged(move: Move, noise: Any, selection: Selection) -> tuple[Array, Array]:
    """The proposal of a move that `only_rearranges`."""
    rows = selection.values
    cache = move.cache(rows) if selection.cache is None else selection.cache
    cuts = move.cuts(noise, selection.drawn_site, cache)
    x = rows[:, 0]
    # Store the cuts, or XLA would compute them again for every site.
    cuts = Cuts(*(as_integers(stored(one.astype(x.dtype)), one.dtype) for one in cuts))

    def at(sites: Array) -> Array:
        return x.at[sites].get(mode="promise_in_bounds", wrap_negative_indices=False)

    if move.moves_stretches:
        new = at(cuts.sources(len(x)))
    else:  # Reading two values is far cheaper than reading all from new places.
        site = jnp.arange(len(x), dtype=jnp.int32)
        new = jnp.where(site == cuts.last, stored(at(cuts.begin)), x)
        new = jnp.where(site == cuts.begin, stored(at(cuts.last)), new)
    return new[:, None], jnp.zeros((), rows.dtype)


def below(uniform: Array, limit: Any) -> Array:
    """Turn a uniform number in [0, 1) into an integer below `limit`."""
    return jnp.minimum((uniform * limit).astype(jnp.int32), limit - 1)


def has_gaps(space: Space) -> bool:
    """Whether a frozen site lies between two others of a permutation that can move."""
    return any(np.diff(own).max(initial=1) > 1 for own in _movable_parts(space))


def _movable_parts(space: Space) -> list[np.ndarray]:
    movable, parts = space.movable, space.discrete_parts
    ranges = [sites for domain, sites in parts if domain.is_permutation]
    return [movable[(movable >= sites.start) & (movable < sites.stop)] for sites in ranges]


@node
class Permuting(Move):
    """Given the drawn site, each proposal is as likely as the one that undoes it."""

    action: str = static()  # "swap", "reverse" or "shift".
    # `fitted` fills in these tables. `order` lists the movable sites. For each site, `first` and
    # `count` give the range of `order` that holds its permutation, and `places` gives its own index
    # there. A single permutation with no frozen sites needs only `count`.
    first: Any = 0
    count: Any = None
    places: Any = None
    order: Any = None

    def fitted(self, space: Space, dtype: Any) -> Move:
        if self.action != "swap" and has_gaps(space):
            raise ValueError(
                f"{self.action} moves whole stretches, and a site that must stay still lies within "
                "the permutation: use jaxsa.moves.swap(), or hold still only sites at its ends"
            )
        parts = _movable_parts(space)
        if space.is_permutation and not space.frozen:
            return Permuting(self.action, np.int32(0), np.int32(space.sites))
        first, count, places = np.zeros((3, space.sites), np.int32)
        order = np.concatenate([*parts, [0]]).astype(np.int32)
        places[order[:-1]] = np.arange(len(order) - 1)
        for own in (own for own in parts if len(own)):
            first[own], count[own] = places[own[0]], len(own)
        return evolve(self, first=first, count=count, places=places, order=order)

    def draw_noise(self, key: Array, shape: tuple[int, int, int], dtype: Any) -> Any:
        # All actions draw alike, so that a mixture of them draws only once.
        return tuple(random.uniform(key, (2, shape[0]), jnp.float32))

    def _partner(self, uniform: Array, site: Array) -> Array:
        """Any other movable site of the same permutation, or the site itself if there is none."""
        if self.order is None:
            other = below(uniform, self.count - 1)
            return other + (other >= site)
        tables = self.first, self.count, self.places
        first, count, place = (jnp.asarray(table)[site] for table in tables)
        other = first + below(uniform, jnp.maximum(count - 1, 1))
        return jnp.where(count > 1, jnp.asarray(self.order)[other + (other >= place)], site)

    def cuts(self, noise: Any, site: Array, cache: Any) -> Cuts:
        partner = self._partner(noise[0], site)
        begin, last = jnp.minimum(site, partner), jnp.maximum(site, partner)
        if self.action != "shift":
            middle = jnp.minimum(begin + 1, last)
            return Cuts(begin, middle, last, last + 1, jnp.asarray(self.action == "reverse"))
        forwards = noise[1] < 0.5
        uniform = 2 * noise[1] - (noise[1] >= 0.5)  # What is left of the draw is uniform again.
        length = jnp.minimum(1 / (1 - uniform), last - begin).astype(jnp.int32)
        middle = jnp.where(forwards, begin + length, last + 1 - length)
        return Cuts(begin, middle, middle, last + 1, jnp.asarray(False))

    def make_proposal(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        return rearranged(self, noise, selection)

    @property
    def moves_other_sites(self) -> bool:
        return True

    @property
    def only_rearranges(self) -> bool:
        return True

    @property
    def moves_stretches(self) -> bool:
        return self.action != "swap"

    @property
    def uses_sigma(self) -> bool:
        return False


def reverse() -> Move:
    """Reverse the stretch of a permutation between two sites. For a tour, this is 2-opt."""
    return Permuting("reverse")


def shift() -> Move:
    """Take a few items out of a permutation, and put them back elsewhere in the same order.

    Half of the time it is one item, and it is k or more with probability 1/k.
    """
    return Permuting("shift")
