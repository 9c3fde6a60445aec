"""The map between a user's state (an array or a pytree) and rows of sites."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsa._core import checks
from jaxsa._core.domain import Domain, as_integers
from jaxsa._core.tree import in_key_order, is_traced, key_order, map_in_order


def _is_list_of_numbers(value: Any) -> bool:
    return type(value) in (list, tuple, range) and all(
        np.isscalar(item) or _is_list_of_numbers(item) for item in value
    )


def as_state(name: str, value: Any) -> Any:
    """A pytree of float arrays. Lists of numbers become arrays, as they would in NumPy."""
    return map_in_order(lambda leaf: checks.floats(name, leaf), value, is_leaf=_is_list_of_numbers)


def without_booleans(value: Any) -> Any:
    """A discrete state with 0 and 1 in place of False and True."""

    def converted(leaf: Any) -> Any:
        is_array = hasattr(leaf, "dtype") or isinstance(leaf, bool)
        is_flat_list = type(leaf) in (list, tuple) and all(map(np.isscalar, leaf))
        array = np.asarray(leaf) if (is_array or is_flat_list) and not is_traced(leaf) else leaf
        return array * 1 if getattr(array, "dtype", None) == np.bool_ else leaf

    return map_in_order(converted, value, is_leaf=_is_list_of_numbers)


def kinds_of(species: Any) -> np.ndarray:
    """For each site, the place of its label among the sorted, distinct labels."""
    return np.unique(species, return_inverse=True)[1].astype(np.int32)


@dataclasses.dataclass(frozen=True)
class Space:
    """The shape of a state. Its coordinates, in ravel order, fall into consecutive sites."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    site_size: int
    order: Any  # The user's order of the keys of dicts. Coordinates follow the sorted keys.
    species: tuple[Any, ...] | None = None  # A label for each site.
    frozen: tuple[int, ...] = ()  # The sites that never move.
    # Empty if all sites are continuous. Otherwise the domain of each leaf, or None for such a leaf.
    domains: tuple[Domain | None, ...] = ()

    @classmethod
    def of(cls, state: Any, site_size: int) -> "Space":
        leaves, tree = jax.tree.flatten(state)
        space = cls(tree, tuple(tuple(leaf.shape) for leaf in leaves), site_size, key_order(state))
        if space.size == 0:
            raise ValueError("the state is empty: x0 or bounds must have at least one coordinate")
        if space.size % site_size:
            raise ValueError(
                f"site_size={site_size} does not divide the {space.size} coordinates of the state"
            )
        return space

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def sites(self) -> int:
        return self.size // self.site_size

    @property
    def rows(self) -> tuple[int, int]:
        return self.sites, self.site_size

    @property
    def movable(self) -> np.ndarray:
        """The sites that are not frozen."""
        return np.delete(np.arange(self.sites, dtype=np.int32), list(self.frozen))

    @property
    def discrete_parts(self) -> list[tuple[Domain, slice]]:
        """Each discrete leaf's domain, and its sites."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes]).tolist()
        pairs = zip(self.domains, ends, strict=False)
        return [(one, slice(end - one.size, end)) for one, end in pairs if one is not None]

    @functools.cached_property
    def discrete_sites(self) -> np.ndarray:
        """True for each site that is discrete."""
        flags = np.zeros(self.sites, bool)
        for _, sites in self.discrete_parts:
            flags[sites] = True
        return flags

    @property
    def is_discrete(self) -> bool:
        """Whether no site is continuous."""
        return bool(self.domains) and None not in self.domains

    @property
    def is_permutation(self) -> bool:
        """Whether the whole state is one permutation."""
        return len(self.domains) == 1 and self.discrete_parts[0][0].is_permutation

    def with_samples(self, rows: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A copy of (state, sites, site_size) rows, with random values at the discrete sites."""
        rows = np.array(rows)
        for domain, sites in self.discrete_parts:
            rows[:, sites, 0] = [domain.sample(random) for _ in rows]
        return rows

    def read_state(self, name: str, value: Any) -> Any:
        """One state or many, as the user gave them, as rows of floats."""
        value = without_booleans(value) if self.domains else value
        return self.to_rows(as_state(name, value), name)

    def typed(self, state: Any) -> Any:
        """The state with integers in its discrete leaves."""
        if not self.domains:
            return state
        pairs = zip(jax.tree.leaves(state), self.domains, strict=True)
        leaves = [leaf if domain is None else as_integers(leaf) for leaf, domain in pairs]
        return in_key_order(self.tree.unflatten(leaves), self.order)

    def allows(self, rows: Any, take: Callable[[Any], Any]) -> Any:
        """Whether proposed rows are in their domains. `take` picks theirs out of all sites."""
        allowed = jnp.asarray(True)
        for domain, sites in self.discrete_parts:
            elsewhere = np.ones(self.sites, bool)
            elsewhere[sites] = False
            allowed &= (domain.allows(rows[:, 0]) | (elsewhere.any() and take(elsewhere))).all()
            if domain.is_permutation:  # Its moves see all sites, so `rows` is the whole state.
                allowed &= domain.has_no_repeats(rows[sites, 0])
        return allowed

    def check_domains(self, name: str, rows: np.ndarray) -> None:
        """Refuse states, of shape (..., sites, site_size), that are not in their domains."""
        flat = rows.reshape(-1, self.size)
        for domain, sites in self.discrete_parts:
            if (fault := domain.fault(flat[:, sites])) is not None:
                row, site, text = fault[0], sites.start + fault[1], fault[2]
                where = f"{name} (start {row})" if len(flat) > 1 else name
                raise ValueError(f"{where}: {self.label(site)} is {flat[row, site]:g}, {text}")

    def to_rows(self, state: Any, name: str = "the state") -> Any:
        """The state as an array of shape (..., sites, site_size), with any leading axes kept."""
        leaves, tree = jax.tree.flatten(state)
        shapes = [leaf.shape for leaf in leaves]
        lead = shapes[0][: max(len(shapes[0]) - len(self.shapes[0]), 0)] if shapes else ()
        if tree != self.tree or shapes != [lead + shape for shape in self.shapes]:
            raise ValueError(
                f"{name} has shape {jax.tree.unflatten(tree, shapes)}, but one state of this "
                f"problem has shape {self.tree.unflatten(self.shapes)}"
            )
        flat = [leaf.reshape(*lead, math.prod(leaf.shape[len(lead) :])) for leaf in leaves]
        join = jnp.concatenate if is_traced(flat) else np.concatenate
        return (flat[0] if len(flat) == 1 else join(flat, axis=-1)).reshape(*lead, *self.rows)

    def from_rows(self, rows: Any) -> Any:
        """The inverse of `to_rows`."""
        lead = rows.shape[:-2]
        flat = rows.reshape(*lead, self.size)
        leaves, begin = [], 0
        for shape in self.shapes:
            leaves.append(flat[..., begin : begin + math.prod(shape)].reshape((*lead, *shape)))
            begin += math.prod(shape)
        return self.typed(in_key_order(self.tree.unflatten(leaves), self.order))

    def in_order(self, state: Any) -> Any:
        """A state that has been through JAX, with the keys of its dicts in the user's order."""
        return in_key_order(jax.tree.map(lambda leaf: leaf, state), self.order)

    def per_coordinate(self, name: str, value: Any) -> Any:
        """One number for all coordinates, or rows from a state-shaped or flat array."""
        if hasattr(value, "shape") and value.shape == ():
            return value
        if hasattr(value, "shape") and value.shape in ((self.size,), self.rows):
            return value.reshape(self.rows)
        rows = self.to_rows(value, name)
        if rows.ndim != 2:
            raise ValueError(f"{name} needs one value for each of the {self.size} coordinates")
        return rows

    def label(self, coordinate: int) -> str:
        """A coordinate as a user would index it: ``coordinate 4 (x[1, 1])``."""
        offset = coordinate
        numbered = self.tree.unflatten(range(len(self.shapes)))
        for path, i in jax.tree.leaves_with_path(numbered):
            shape = self.shapes[i]
            if offset < math.prod(shape):
                index = str([int(k) for k in np.unravel_index(offset, shape)]) if shape else ""
                return f"coordinate {coordinate} (x{jax.tree_util.keystr(path)}{index})"
            offset -= math.prod(shape)
        raise IndexError(coordinate)
