"""One description for every rearrangement of a permutation: swaps, reversals and shifts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Cuts(NamedTuple):
    """Three stretches of sites in a row, of which the first and the last trade places.

    They are [begin, middle), [middle, last) and [last, end), and any of them may be empty. In a
    swap the outer two are single sites. A reversal is a swap that also reverses the middle.
    A shift has no middle.
    """

    begin: Any
    middle: Any
    last: Any
    end: Any
    turns: Any  # Whether the middle stretch is reversed.

    def sources(self, n: int) -> Array:
        """For each of n sites, the site whose value it takes."""
        site = jnp.arange(n, dtype=jnp.int32)
        new_middle = self.begin + self.end - self.last
        new_last = new_middle + self.last - self.middle
        along = site - new_middle
        of_middle = jnp.where(self.turns, self.last - 1 - along, self.middle + along)
        source = jnp.where(site < new_last, of_middle, site - new_last + self.begin)
        source = jnp.where(site < new_middle, site - self.begin + self.last, source)
        return jnp.where((site < self.begin) | (site >= self.end), site, source)
