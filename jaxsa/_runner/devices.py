"""The devices of a sweep, in this process and in others.

Tiles are shared out along one mesh axis, and never talk to each other. Every process runs the
same host loop on the same data, and they agree on whatever depends on a clock or a signal.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsa import _checks
from jaxsa._runner import compiler
from jaxsa._tree import to_host

T = TypeVar("T")

_SHARED, _TILED = PartitionSpec(), PartitionSpec("tiles")


@functools.lru_cache(maxsize=256)
def _bound(function: Callable[..., Any], fixed: Any) -> Any:
    def bound(shared: Any, tiles: Any) -> Any:
        return function(*fixed, shared, tiles)

    bound.__name__ = function.__name__
    return jax.jit(bound)


@functools.lru_cache(maxsize=256)
def _jitted(bound: Any, mesh: Mesh | None, on_cpu: bool, as_one: bool) -> Any:
    def whole(shared: Any, tiles: Any) -> Any:
        return compiler.as_one_function(bound, shared, tiles) if as_one else bound(shared, tiles)

    whole.__name__ = bound.__name__
    extra = compiler.ONE_FUNCTION_OPTIONS if as_one else {}
    options = {**compiler.CPU_OPTIONS, **extra} if on_cpu else None
    if mesh is None:
        return jax.jit(whole, compiler_options=options)
    specs = _SHARED, _TILED
    mapped = jax.shard_map(whole, mesh=mesh, in_specs=specs, out_specs=_TILED, check_vma=False)
    shardings = tuple(NamedSharding(mesh, spec) for spec in specs)
    return jax.jit(mapped, in_shardings=shardings, compiler_options=options)


def _read(devices: Any) -> list[Any]:
    if devices is None:
        return jax.devices()
    if not isinstance(devices, Sequence | jax.Device):
        return jax.devices()[: _checks.integer("devices", devices, high=jax.device_count())]
    listed = _checks.axis("devices", devices)
    if not all(isinstance(one, jax.Device) for one in listed) or len(set(listed)) < len(listed):
        raise TypeError(f"devices must be a count, or distinct jax.devices(), got {devices!r}")
    return listed


class Devices:
    """`devices` is None for all, a count, or a list. `one_each` keeps one for each process."""

    def __init__(self, devices: Any, *, one_each: bool = False) -> None:
        chosen = _read(devices)
        firsts = {one.process_index: one for one in reversed(chosen)}
        if firsts.keys() not in ({jax.process_index()}, set(range(jax.process_count()))):
            raise ValueError("devices must be this process's own, or include some of every process")
        self._all = list(firsts.values())[::-1] if one_each else chosen
        self.count, self.on_cpu = len(self._all), chosen[0].platform == "cpu"
        self.many_hosts = len(firsts) > 1
        self.leads = not self.many_hosts or jax.process_index() == 0
        plain = self._all == jax.local_devices()[:1] and jax.device_count() == 1
        self._mesh = None if plain else Mesh(np.array(self._all), ("tiles",))

    def memory(self) -> float:
        """The bytes that one device may hold; unlimited where it is the host's own memory."""
        own = [one for one in self._all if one.process_index == jax.process_index()]
        least = min((one.memory_stats() or {}).get("bytes_limit", np.inf) for one in own)
        megabytes = self.gather(min(least / 2**20, 2**30)).min()
        return np.inf if megabytes == 2**30 else float(megabytes) * 2**20

    def trace(
        self, function: Callable[..., Any], fixed: tuple[Any, ...], shared: Any, tiles: Any
    ) -> Callable[[], Any]:
        """Trace ``function(*fixed, shared, tiles)``, with the first axis of `tiles` shared out.

        Returns what compiles it, which any thread may call.
        """
        bound, arguments = _bound(function, fixed), (shared, self.put_tiles(tiles))
        plain = _jitted(bound, self._mesh, self.on_cpu, False).trace(*arguments)
        if not (self.on_cpu and compiler.can_be_one_function(plain.jaxpr)):
            return plain.lower().compile  # type: ignore[no-any-return]
        as_one = _jitted(bound, self._mesh, True, True).lower(*arguments)

        def compile_either() -> Any:
            try:
                return as_one.compile()
            except jax.errors.JaxRuntimeError:  # XLA_FLAGS can send an operation to a library.
                return plain.lower().compile()

        return compile_either

    def put_shared(self, tree: T) -> T:
        if self.many_hosts:  # Each process passes its own copy.
            return to_host(tree)
        return jax.device_put(tree, self._mesh and NamedSharding(self._mesh, _SHARED))

    def put_tiles(self, tree: T) -> T:
        """A compiled call takes NumPy arrays as they are, unless they must span processes."""
        if not self.many_hosts:
            return tree
        assert self._mesh is not None
        sharding = NamedSharding(self._mesh, _TILED)

        def put(leaf: Any) -> Any:
            if isinstance(leaf, jax.Array):
                return leaf
            return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

        return jax.tree.map(put, tree)

    def get(self, tree: T) -> T:
        """All tiles, as NumPy arrays, in every process."""
        if not self.many_hosts:
            return jax.device_get(tree)

        def get(leaf: Any) -> Any:
            spread = isinstance(leaf, jax.Array)
            return multihost_utils.process_allgather(leaf, tiled=True) if spread else leaf

        return jax.tree.map(get, tree)

    def gather(self, *values: float) -> np.ndarray:
        """Every process's values, as (process, value). Whole numbers up to 2³¹ keep exactly."""
        own = np.array(values).astype(np.int32)
        return multihost_utils.process_allgather(own) if self.many_hosts else own[None]
