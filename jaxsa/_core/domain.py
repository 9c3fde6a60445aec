"""The integers that a discrete part of a state can take.

The engine holds them as floats, in the same rows as continuous sites. They become integers on their
way to a user's function, and in results.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core.tree import is_traced


def as_integers(values: Any, dtype: Any = int) -> Any:
    """Convert floats that hold integers, of magnitude below 2²², to an integer type.

    XLA's own conversion tests for NaN and overflow, with branches wherever it feeds an index.
    Adding a large power of two instead leaves the number in the low bits of the float.
    """
    if not is_traced(values) or values.dtype not in ("float32", "float64"):
        return values.astype(dtype)
    offset = np.asarray(1.5 * 2.0 ** np.finfo(values.dtype).nmant, values.dtype)
    bits = np.dtype(f"int{8 * offset.itemsize}")
    shifted = lax.bitcast_convert_type(lax.stop_gradient(values) + offset, bits)
    return (shifted - offset.view(bits)).astype(dtype)


@dataclasses.dataclass(frozen=True)
class Domain:
    """The values of a discrete array. Build one with `jaxsa.domains`.

    Attributes:
        kind: "spins", "bits", "choices" or "permutation".
        shape: The shape of the array.
        count: How many values one site can take.
    """

    kind: str
    shape: tuple[int, ...]
    count: int

    def __repr__(self) -> str:
        shape = self.shape[0] if len(self.shape) == 1 else self.shape
        count = f", {self.count}" if self.kind == "choices" else ""
        return f"{self.kind}({shape}{count})"

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_permutation(self) -> bool:
        return self.kind == "permutation"

    @property
    def low(self) -> int:
        """The values are low, low + stride, low + 2 · stride, and so on."""
        return -1 if self.kind == "spins" else 0

    @property
    def stride(self) -> int:
        return 2 if self.kind == "spins" else 1

    @property
    def high(self) -> int:
        return self.low + self.stride * (self.count - 1)

    def draw(self, key: Array) -> Array:
        """A uniform state, in JAX."""
        if self.is_permutation:
            return jax.random.permutation(key, jnp.arange(self.count, dtype=jnp.int32))
        return self.low + self.stride * jax.random.randint(key, self.shape, 0, self.count, "int32")

    def sample(self, random: np.random.Generator) -> np.ndarray:
        """A uniform state, flat and in NumPy."""
        if self.is_permutation:
            return random.permutation(self.count)
        return self.low + self.stride * random.integers(self.count, size=self.size)

    def neighbour(self, values: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A flat state with one site changed, or in a permutation with two sites swapped."""
        near, site = values.copy(), random.integers(self.size)
        if self.is_permutation:
            pair = [site, (site + random.integers(1, max(self.size, 2))) % self.size]
            near[pair] = values[pair[::-1]]
        else:
            index = (values[site] - self.low) // self.stride + random.integers(1, self.count)
            near[site] = self.low + self.stride * (index % self.count)
        return near

    def allows(self, values: Any, xp: Any = jnp) -> Any:
        """Whether each value is one that a site can take."""
        index = (values - self.low) / self.stride
        return (index == xp.floor(index)) & (index >= 0) & (index < self.count)

    def has_no_repeats(self, values: Array) -> Array:
        """Whether allowed values are a permutation."""
        seen = jnp.zeros(self.count, values.dtype).at[values.astype(jnp.int32)].set(1, mode="clip")
        return seen.sum() == self.count

    def fault(self, values: np.ndarray) -> tuple[int, int, str] | None:
        """The first wrong number in rows of flat states: its row, its site and what is wrong."""
        for row, site in np.argwhere(~self.allows(values, np))[:1]:
            allowed = f"the whole numbers from 0 to {self.high}"
            allowed = f"{self.low} and {self.high}" if self.count == 2 else allowed
            return row, site, f"but {self!r} takes only {allowed}"
        if self.is_permutation:
            for row, place in np.argwhere(np.diff(np.sort(values, axis=1), axis=1) == 0)[:1]:
                site = np.flatnonzero(values[row] == np.sort(values[row])[place])[1]
                return row, site, f"for the second time, but {self!r} holds each number once"
        return None
