"""Data that differ from one instance of a problem to the next."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsa._core.jax_internals import in_same_trace
from jaxsa._core.tree import is_traced, map_in_order, node

T = TypeVar("T")


@node
class Each:
    """Marks a value in a pytree as having a leading axis of instances."""

    values: Any

    def __repr__(self) -> str:
        return f"each(array of shape {np.shape(self.values)})"


def each(values: Any) -> Any:
    """Mark data as having a row for each instance of a problem.

    Use it in `args`, and for `x0`, `minimum`, the `data` of a graph or the `target` of a grid. The
    energy gets one row at a time, and results gain a leading axis of instances.

    Args:
        values: An array whose first axis runs over the instances, a list with an item for each
            instance, or a dict of those. All instances must have the same shapes.

    >>> import jaxsa
    >>> centres = jaxsa.each([1.0, 2.0, 3.0])
    >>> problem = jaxsa.Problem(lambda x, a: (x - a) @ (x - a), x0=[0.0], args=(centres,))
    >>> problem.instances, problem([1.0]).tolist()
    (3, [0.0, 1.0, 4.0])
    """
    if isinstance(values, dict):
        return {key: each(own) for key, own in values.items()}
    if isinstance(values, Each):
        return values
    if isinstance(values, list | tuple) and values and all(type(one) is dict for one in values):
        if any(one.keys() != values[0].keys() for one in values):
            raise ValueError("each needs the same keys in the dict of every instance")
        return each({key: [one[key] for one in values] for key in values[0]})
    array = jnp.asarray(values) if is_traced(values) else _as_array(values)
    if not array.ndim or not len(array):
        raise ValueError(f"each needs a row for at least one instance, got shape {array.shape}")
    return Each(array)


def _as_array(values: Any) -> np.ndarray:
    rows = values if isinstance(values, list | tuple) else [values]
    if any(map(np.ma.is_masked, rows)):
        raise ValueError(
            "each got a masked array, and JAX would ignore the mask: fill the gaps, and pass "
            "weights of 0 and 1 as another each(...)"
        )
    if isinstance(values, np.ndarray) and values.dtype == object and values.ndim:
        rows = values = values.tolist()
    shapes = [np.shape(row) for row in rows]
    for i in [i for i, shape in enumerate(shapes) if shape != shapes[0]][:1]:
        raise ValueError(
            f"each needs instances of one shape, but instance 0 has shape {shapes[0]} and instance "
            f"{i} has shape {shapes[i]}: pad them to one length, and pass weights of 0 and 1 as "
            "another each(...)"
        )
    array = np.array(values)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"each takes numbers, got values of type {array.dtype}")
    return array


def is_each(part: Any) -> bool:
    return isinstance(part, Each)


def marked(tree: Any) -> list[Any]:
    """The values of every `Each` in a pytree."""
    return [part.values for part in jax.tree.leaves(tree, is_leaf=is_each) if is_each(part)]


def unmarked(tree: T, values: Sequence[Any]) -> T:
    """The pytree with these values in place of its `Each`, in the order of `marked`."""
    rest = iter(values)
    filled: T = jax.tree.map(
        lambda part: next(rest) if is_each(part) else part, tree, is_leaf=is_each
    )
    return filled


def count_instances(tree: Any) -> int | None:
    """How many instances a pytree holds, or None if it has no `Each`."""
    counts = list(dict.fromkeys(len(leaf) for leaf in jax.tree.leaves(marked(tree))))
    if len(counts) > 1:
        raise ValueError(
            f"every each(...) needs the same number of instances, got {counts[0]:,} in one and "
            f"{counts[1]:,} in another"
        )
    return counts[0] if counts else None


def pick(tree: T, index: Any) -> T:
    """The pytree as it is for one instance."""

    def picked(part: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[index], part.values) if is_each(part) else part

    return map_in_order(picked, tree, is_leaf=is_each) if marked(tree) else tree


def map_marked(function: Callable[[Any], Any], tree: T) -> T:
    """Apply a function to the arrays of every `Each`, and keep the marks."""
    mapped: T = jax.tree.map(
        lambda part: jax.tree.map(function, part) if is_each(part) else part, tree, is_leaf=is_each
    )
    return mapped


def first_finite(tree: Any) -> int:
    """The first instance whose data are all finite, which stands for the others in checks."""
    leaves = jax.tree.leaves(marked(tree))
    if is_traced(leaves):
        return 0
    finite = [np.isfinite(leaf).reshape(len(leaf), -1).all(axis=1) for leaf in leaves]
    return int(np.argmax(np.all(finite, axis=0)))


def for_each(function: Callable[[Any], T], tree: Any) -> T:
    """Call a function once, as if on every instance. Only outputs that differ become `Each`."""
    outline: list[Any] = []

    def call(own: list[Any]) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(unmarked(tree, own)))
        varies = [in_same_trace(leaf, jax.tree.leaves(own)[0]) for leaf in leaves]
        outline.extend([structure, leaves, varies])
        return [leaf for leaf, differs in zip(leaves, varies, strict=True) if differs]

    stacked = iter(jax.vmap(call)(marked(tree)))
    structure, leaves, varies = outline
    parts = zip(leaves, varies, strict=True)
    whole: T = structure.unflatten(Each(next(stacked)) if own else leaf for leaf, own in parts)
    return whole
