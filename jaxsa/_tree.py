"""Frozen dataclasses that are JAX pytrees."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any, TypeGuard, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as part of the compiled program: changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclasses.dataclass(frozen=True, eq=False)
class _ByIdentity:
    """Lets an unhashable value, such as a callable that holds arrays, key JAX's caches."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _wrap(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


def _unwrap(value: Hashable) -> Any:
    return value.value if isinstance(value, _ByIdentity) else value


def assign(instance: T, **fields: Any) -> T:
    """Set fields of a frozen instance that is still being built."""
    vars(instance).update(fields)
    return instance


def evolve(instance: T, **changes: Any) -> T:
    """Copy with changes, without running the constructor's validation."""
    return assign(object.__new__(type(instance)), **{**vars(instance), **changes})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def node(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree.

    JAX rebuilds trees around tracers and placeholders, so rebuilding skips ``__init__``, which
    is then free to validate.
    """
    cls = dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    dynamic = [field.name for field in fields if field.name not in fixed]
    keys = [jax.tree_util.GetAttrKey(name) for name in dynamic]

    def flatten(instance: T) -> tuple[list[Any], Hashable]:
        values = vars(instance)
        return [values[name] for name in dynamic], tuple(_wrap(values[name]) for name in fixed)

    def flatten_with_keys(instance: T) -> tuple[list[tuple[Any, Any]], Hashable]:
        children, rest = flatten(instance)
        return list(zip(keys, children, strict=True)), rest

    def unflatten(rest: Any, children: Iterable[Any]) -> T:
        values = zip(dynamic + fixed, [*children, *map(_unwrap, rest)], strict=True)
        return assign(object.__new__(cls), **dict(values))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def is_traced(tree: Any) -> bool:
    """Whether any leaf is inside a JAX transformation, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(leaf: Any) -> TypeGuard[jax.Array]:
    return isinstance(leaf, jax.Array) and jax.numpy.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def to_host(tree: T) -> T:
    """With NumPy arrays for leaves, but for random keys, which NumPy cannot hold."""
    fetched: T = jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), tree)
    return fetched


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` with one scalar condition over two trees of the same structure."""
    chosen: T = jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), if_true, if_false)
    return chosen


def move_axis(tree: T, source: int, destination: int) -> T:
    moved: T = jax.tree.map(lambda leaf: jax.numpy.moveaxis(leaf, source, destination), tree)
    return moved
