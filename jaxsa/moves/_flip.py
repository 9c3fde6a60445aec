"""New values for spins, bits and choices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jaxsa._core.space import Space
from jaxsa._core.tree import node, static
from jaxsa.moves._move import Move, Selection


@node
class Flip(Move):
    # Once it is fitted, these are the domain's: one number for all sites, or a row for each.
    low: Any = None
    stride: Any = None
    count: Any = None
    is_binary: bool = static(default=False)

    def fitted(self, space: Space, dtype: Any) -> Move:
        columns = np.tile([0, 1, 2], (space.sites, 1))
        for domain, sites in space.discrete_parts:
            if not domain.is_permutation:
                columns[sites] = domain.low, domain.stride, domain.count
        parts = (one[0] if (one == one[0]).all() else one[:, None] for one in columns.T)
        return Flip(*(one.astype(dtype) for one in parts), bool((columns[:, 2] == 2).all()))  # type: ignore[call-arg]

    def draw_noise(self, key: Array, shape: tuple[int, int, int], dtype: Any) -> Any:
        """Draw the jump to a new value, and the number that decides whether a site stays.

        Binary sites need no jump, and a single site never stays, so those parts may be None. The
        numbers for the jump are exactly symmetric about zero.
        """
        steps, rows, _ = shape
        value_key, stay_key = random.split(key)

        def uniform(key: Array, low: float) -> Array:
            return random.uniform(key, (rows, steps), jnp.float32, low, 1).T[..., None]

        value = None if self.is_binary else uniform(value_key, -1 + 2**-24)
        return value, None if rows == 1 else uniform(stay_key, 0)

    def make_proposal(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        value, stay = noise
        old = selection.values
        low, stride, count = map(selection.take, (self.low, self.stride, self.count))
        if value is None:
            new = 2 * low + stride - old
        else:  # The values form a ring, round which a jump is as likely in either direction.
            jump = 1 + jnp.minimum(jnp.floor(abs(value) * (count - 1)), count - 2)
            new = old + stride * jnp.where(value < 0, count - jump, jump)
            new = jnp.where(new >= low + stride * count, new - stride * count, new)
        if stay is not None:
            d = selection.keep(jnp.ones(len(old), old.dtype)).sum()
            new = jnp.where((d > 1) & (2 * d * stay < 1), old, new)
        return new, jnp.zeros((), old.dtype)

    @property
    def uses_sigma(self) -> bool:
        return False


def flip() -> Move:
    """Flip each chosen spin or bit, or give a choice any other value: the default for those.

    With d > 1, each of the d sites is left as it is with probability 1/(2d). Flips that always came
    in pairs, or in the same groups, could never reach most states.
    """
    return Flip()
