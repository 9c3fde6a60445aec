"""A move for tours that proposes only short new links.

Of all the reversals of a good tour of n cities, only about one in n has a chance. This move picks
among a city's nearest neighbours instead, as Johnson and McGeoch advise ("The Traveling Salesman
Problem: A Case Study in Local Optimization", 1997). It does not keep detailed balance, so it is
only for `minimize`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jaxsa._core.cuts import Cuts
from jaxsa._core.domain import as_integers
from jaxsa._core.tree import node, select, static
from jaxsa._cpu.lanes.marks import copied
from jaxsa.moves._move import Move, Selection
from jaxsa.moves._permuting import below, rearranged
from jaxsa.problems._permutations import Tour
from jaxsa.problems._structure import read

_NEIGHBOURS = 20  # The nearer half of them get about 70% of the proposals.


@node
class Near(Move):
    nearest: Any  # For each city, the others in order of the distance to them.
    reverses: bool = static()  # Reversing is of little use if the distances are asymmetric.

    @classmethod
    def of(cls, tour: Tour) -> "Near":
        distances = np.asarray(tour.distances)[: tour.n, : tour.n]
        if not tour.symmetric:
            # Subtract the cost that all links out of a city share, and then the cost that all links
            # into it share. Every tour pays those, so they do not tell links apart.
            distances = np.where(np.eye(tour.n, dtype=bool), np.inf, distances)
            distances = distances - distances.min(axis=1, keepdims=True)
            distances = distances - distances.min(axis=0)
        order = np.argsort(np.where(np.eye(tour.n, dtype=bool), np.inf, distances), kind="stable")
        return cls(order[:, : min(_NEIGHBOURS, tour.n - 1)].astype(np.int32), tour.symmetric)

    def cache(self, rows: Array) -> dict[str, Array]:
        """The city at each site, and the site of each city."""
        cities = as_integers(rows[:, 0], jnp.int32)
        sites = jnp.arange(len(rows), dtype=rows.dtype)
        places = jnp.zeros_like(sites).at[cities].set(sites, mode="promise_in_bounds")
        return {"cities": cities, "places": places}

    def draw_noise(self, key: Array, shape: tuple[int, int, int], dtype: Any) -> Any:
        kind, *ranks = random.uniform(key, (3, shape[0]), jnp.float32)
        return kind, *(below(one**2, self.nearest.shape[1]) for one in ranks)

    def cuts(self, noise: Any, site: Array, cache: Any) -> Cuts:
        n = len(self.nearest)
        kind, first_rank, second_rank = noise

        def site_near(own: Array, rank: Array) -> Array:
            city = read(cache["cities"], own)
            other = read(jnp.ravel(self.nearest), city * self.nearest.shape[1] + rank)
            return as_integers(copied(read(cache["places"], other)), jnp.int32)

        # The city at `site` links to that at b, and the one before b links to that at c. The two
        # stretches between these cuts trade places, if they come in this order round the ring.
        a, b = site + 1, site_near(site, first_rank)
        c = site_near(jnp.where(b > 0, b, n) - 1, second_rank)
        ahead_b, ahead_c = (jnp.where(one < a, one - a + n, one - a) for one in (b, c))
        low, high = jnp.minimum(a, jnp.minimum(b, c)), jnp.maximum(a, jnp.maximum(b, c))
        cuts = Cuts(low, a + b + c - low - high, a + b + c - low - high, high, jnp.asarray(False))
        possible = (ahead_b > 0) & (ahead_c > ahead_b)
        if self.reverses:
            # The two cities become neighbours if the stretch between them is reversed, together
            # with either one of them. `kind` chooses which, and whether to reverse at all.
            begin = jnp.minimum(site, b) + (kind < 0.25)
            end = begin + abs(site - b)
            cuts = select(kind < 0.5, Cuts(begin, begin + 1, end - 1, end, jnp.asarray(True)), cuts)
            possible = jnp.where(kind < 0.5, (end > begin + 1) & (end < begin + n - 1), possible)
        return Cuts(*(jnp.where(possible, one, 0) for one in cuts[:4]), cuts.turns)  # type: ignore[call-arg]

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
        return True

    @property
    def uses_sigma(self) -> bool:
        return False
