"""A stretch of any schedule as an array, so that one compiled program serves every schedule."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core.cache import bounded_jit
from jaxsa._core.tree import node, to_host
from jaxsa.schedules._schedules import Schedule

# A table is filled in pieces of this many steps, up to the end of the run. It begins one piece
# early, since a meeting of cooperating chains needs the temperature of the step before.
_PIECE = 256


@node
class Table(Schedule):
    """A schedule that looks up precomputed `temperatures`, which begin at step `first`."""

    first: Any
    temperatures: Any

    @classmethod
    def blank(cls, width: int) -> "Table":
        return cls(np.int32(0), np.zeros(_PIECE + width, jnp.result_type(float)))

    @classmethod
    def of(cls, schedule: Schedule, begin: int, width: int, steps: Any) -> "Table":
        first = np.int32(begin - _PIECE)
        return cls(first, np.asarray(_tabulate(_PIECE + width, to_host(schedule), first, steps)))

    def _at(self, step: Array, steps: Any) -> Any:
        return self.temperatures.at[step - self.first].get(mode="clip", wrap_negative_indices=False)


def _temperatures(count: int, schedule: Schedule, first: Array, steps: Array) -> Array:
    def fill(i: Array, table: Array) -> Array:
        piece = schedule(first + i * _PIECE + jnp.arange(_PIECE, dtype=jnp.int32), steps)
        return lax.dynamic_update_slice_in_dim(table, piece, i * _PIECE, 0)

    pieces = jnp.minimum(steps // _PIECE - first // _PIECE + 1, count // _PIECE)
    table: Array = lax.fori_loop(jnp.int32(0), pieces, fill, jnp.zeros(count, float))
    return table


_tabulate = bounded_jit(_temperatures, 1)
