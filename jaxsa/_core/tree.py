"""Frozen dataclasses that are JAX pytrees."""

import collections
import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, TypeGuard, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxsa._core.jax_internals import is_tracer

T = TypeVar("T")
_NODES: set[type] = set()


def static(**options: Any) -> Any:
    """Mark a field as part of the compiled program: changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


def derived(**options: Any) -> Any:
    """Mark a static field that follows from the others, so that stored settings leave it out."""
    return dataclasses.field(metadata={"static": True, "derived": True}, **options)


def user_function(**options: Any) -> Any:
    """Mark a field that is static while it holds a user's function, and not once it is traced."""
    return dataclasses.field(metadata={"function": True}, **options)


def trace_key_field() -> Any:
    """Mark a static field. While it is None, every flattening takes it from `new_trace_key`."""
    return dataclasses.field(metadata={"static": True, "trace_key": True})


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


def assign(instance: T, /, **fields: Any) -> T:
    """Set fields of a frozen instance that is still being built."""
    vars(instance).update(fields)
    return instance


def evolve(instance: T, /, **changes: Any) -> T:
    """Copy with changes, without running the constructor's validation."""
    return assign(object.__new__(type(instance)), **{**vars(instance), **changes})


@dataclass_transform(
    frozen_default=True,
    field_specifiers=(static, derived, user_function, trace_key_field, dataclasses.field),
)
def node(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree.

    JAX rebuilds trees around tracers and placeholders, so rebuilding skips ``__init__``, which
    is then free to validate.
    """
    cls = dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]

    def marked(mark: str) -> list[str]:
        return [field.name for field in fields if field.metadata.get(mark)]

    fixed, functions, trace_keys = marked("static"), marked("function"), marked("trace_key")
    dynamic = [field.name for field in fields if field.name not in fixed]
    keys = [jax.tree_util.GetAttrKey(name) for name in dynamic]

    def flatten(instance: Any) -> tuple[list[Any], Hashable]:
        values = vars(instance)
        if trace_keys:
            values = values | {
                name: values[name] or instance.new_trace_key() for name in trace_keys
            }
        plain = {name: values[name] for name in functions if type(values[name]) not in _NODES}
        held = tuple((name, _wrap(value)) for name, value in plain.items())
        children = [None if name in plain else values[name] for name in dynamic]
        return children, (*((name, _wrap(values[name])) for name in fixed), *held)

    def flatten_with_keys(instance: T) -> tuple[list[tuple[Any, Any]], Hashable]:
        children, rest = flatten(instance)
        return list(zip(keys, children, strict=True)), rest

    def unflatten(rest: Any, children: Iterable[Any]) -> T:
        values = dict(zip(dynamic, children, strict=True)) | {k: _unwrap(v) for k, v in rest}
        return assign(object.__new__(cls), **values)

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    _NODES.add(cls)
    return cls


def is_traced(tree: Any) -> bool:
    """Whether any leaf is inside a JAX transformation, so that its value cannot be read."""
    return any(map(is_tracer, jax.tree.leaves(tree)))


def sorted_dicts(tree: Any) -> Iterator[dict[Any, Any]]:
    """The dicts whose keys JAX sorts, in the order in which it visits them."""

    def is_sorted(part: Any) -> bool:
        return type(part) in (dict, collections.defaultdict)

    for part in filter(is_sorted, jax.tree.leaves(tree, is_leaf=is_sorted)):
        yield part
        yield from sorted_dicts([part[key] for key in sorted(part)])


def key_order(tree: Any) -> tuple[tuple[Any, ...], ...]:
    """The keys of every dict in a pytree, as they were written."""
    return tuple(map(tuple, sorted_dicts(tree)))


def in_key_order(tree: T, order: tuple[tuple[Any, ...], ...]) -> T:
    """Put a `key_order` back, in place, into a pytree that JAX has just built."""
    for part, keys in zip(list(sorted_dicts(tree)) if order else (), order, strict=False):
        for key in keys if part.keys() == set(keys) else ():
            part[key] = part.pop(key)
    return tree


def map_in_order(function: Callable[[Any], Any], tree: Any, **options: Any) -> Any:
    """`jax.tree.map`, but dicts keep the order of their keys."""
    return in_key_order(jax.tree.map(function, tree, **options), key_order(tree))


def is_key(leaf: Any) -> TypeGuard[jax.Array]:
    return isinstance(leaf, jax.Array) and jax.numpy.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def to_host(tree: T) -> T:
    """The tree with NumPy arrays for leaves, except for random keys, which NumPy cannot hold."""
    fetched: T = jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), tree)
    return fetched


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` with one scalar condition over two trees of the same structure."""
    chosen: T = jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), if_true, if_false)
    return chosen


def move_axis(tree: T, source: int, destination: int) -> T:
    moved: T = jax.tree.map(lambda leaf: jax.numpy.moveaxis(leaf, source, destination), tree)
    return moved
