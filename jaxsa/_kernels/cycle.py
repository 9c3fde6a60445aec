"""The fixed order in which `Grid(order="cyclic")` visits the sites."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core.edges import Edges, colours_of


@dataclasses.dataclass(frozen=True)
class Cycle:
    """Step t moves the sites at positions t·d, …, t·d + d − 1 of the cycle, modulo n.

    The cycle takes the sites colour by colour, and those of one colour in their own order. The
    colours are those of the `graphs`; or even and odd, if it is `alternating`; or else there is
    just one. It leaves out the `frozen` sites, and n counts the others.
    """

    n: int
    alternating: bool
    frozen: tuple[int, ...] = ()
    graphs: tuple[Edges, ...] = ()

    @property
    def is_listed(self) -> bool:
        """Whether the order must be looked up, since no formula gives it."""
        return bool(self.frozen or self.graphs)

    @functools.cached_property
    def _colour_of_site(self) -> np.ndarray:
        """The frozen sites have a colour of their own, after all others."""
        sites = np.arange(self.n + len(self.frozen))
        colours = colours_of(self.graphs).copy() if self.graphs else sites % (1 + self.alternating)
        colours[list(self.frozen)] = len(sites)
        return colours

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The site at each position, followed by the frozen sites."""
        return np.argsort(self._colour_of_site, kind="stable").astype(np.int32)

    @functools.cached_property
    def places(self) -> np.ndarray:
        """The place of each site in `order`."""
        return np.argsort(self.order).astype(np.int32)

    def positions(self) -> Any:
        """The position of every site in the cycle, or −1 if it is frozen."""
        if not self.is_listed:
            return self.position(jnp.arange(self.n, dtype=jnp.int32))
        return np.where(self.places < self.n, self.places, -1)

    @functools.cached_property
    def colours(self) -> tuple[int, ...]:
        """The lengths of the stretches of the cycle within which no sites are neighbours."""
        counts = np.unique(self._colour_of_site[self.order[: self.n]], return_counts=True)[1]
        return tuple(counts.tolist())

    def site(self, position: Any) -> Any:
        if self.is_listed:
            return jnp.asarray(self.order[: self.n])[position]
        if not self.alternating:
            return position
        return 2 * position - (position >= self.colours[0]) * (2 * self.colours[0] - 1)

    def position(self, site: Any) -> Any:
        if self.is_listed:
            return jnp.asarray(self.positions())[site]
        return site // 2 + site % 2 * self.colours[0] if self.alternating else site

    def times(self, a: Any, b: Any) -> Array:
        """a · b modulo n, for a below n, without overflow."""
        a, b = (jnp.asarray(factor).astype(jnp.uint32) for factor in (a, b))
        n = np.uint32(self.n)
        if self.n <= 2**16:
            return (a * (b % n) % n).astype(jnp.int32)
        product = jnp.zeros_like(a * b)
        b = b % n
        for bit in reversed(range(self.n.bit_length())):  # Double and add.
            product = (2 * product % n + a * (b >> bit & 1)) % n
        return product.astype(jnp.int32)
