"""The fixed order in which `Grid(order="cyclic")` visits the sites."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclasses.dataclass(frozen=True)
class Cycle:
    """Step t moves the sites at positions t·d, …, t·d + d − 1 of the cycle, modulo n.

    The cycle is 0, 1, 2, … or, if it is `alternating`, the even sites and then the odd ones. It
    leaves out the `frozen` sites, and n counts the others.
    """

    n: int
    alternating: bool
    frozen: tuple[int, ...] = ()

    @property
    def _order(self) -> np.ndarray:
        """The site at each position."""
        whole = Cycle(self.n + len(self.frozen), self.alternating)
        sites: np.ndarray = whole.site(np.arange(whole.n))
        return sites[~np.isin(sites, self.frozen)].astype(np.int32)

    def positions(self) -> Any:
        """That of every site, or −1 if it is frozen."""
        if not self.frozen:
            return self.position(jnp.arange(self.n, dtype=jnp.int32))
        positions = np.full(self.n + len(self.frozen), -1, np.int32)
        positions[self._order] = np.arange(self.n)
        return positions

    @property
    def colours(self) -> tuple[int, ...]:
        """The lengths of the stretches of the cycle within which no sites are neighbours."""
        return ((self.n + 1) // 2, self.n // 2) if self.alternating else (self.n,)

    def site(self, position: Any) -> Any:
        if self.frozen:
            return jnp.asarray(self._order)[position]
        if not self.alternating:
            return position
        return 2 * position - (position >= self.colours[0]) * (2 * self.colours[0] - 1)

    def position(self, site: Any) -> Any:
        if self.frozen:
            return jnp.asarray(self.positions())[site]
        return site // 2 + site % 2 * self.colours[0] if self.alternating else site

    def times(self, a: Any, b: Any) -> Array:
        """a · b modulo n, for a below n, without overflow."""
        a, b = (jnp.asarray(factor).astype(jnp.uint32) for factor in (a, b))
        n = np.uint32(self.n)
        if self.n <= 2**16:
            return (a * (b % n) % n).astype(jnp.int32)
        product, b = jnp.zeros_like(a * b), b % n
        for bit in reversed(range(self.n.bit_length())):  # Double and add.
            product = (2 * product % n + a * (b >> bit & 1)) % n
        return product.astype(jnp.int32)
