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

from jaxsa._core import checks, fallback
from jaxsa._core.cache import KEPT, bind
from jaxsa._core.tree import to_host
from jaxsa._cpu import compiler
from jaxsa._runner import machine
from jaxsa._tracing.user_function import host_device, is_x64

T = TypeVar("T")

_SHARED, _TILED = PartitionSpec(), PartitionSpec("tiles")
_SMALL_BYTES = 4096


@functools.lru_cache(maxsize=KEPT)
def _programs(*key: Any) -> list[Any]:
    """A list that holds the compiled program for this key, once there is one."""
    return []


def _jit(mesh: Mesh | None, whole: Callable[..., Any], options: dict[str, Any] | None) -> Any:
    if mesh is None:
        return jax.jit(whole, compiler_options=options)
    if mesh.size == 1:  # Nothing is shared out, so the arguments need no axis of tiles.
        return jax.jit(whole, in_shardings=NamedSharding(mesh, _SHARED), compiler_options=options)
    specs = _SHARED, _TILED
    mapped = jax.shard_map(whole, mesh=mesh, in_specs=specs, out_specs=_TILED, check_vma=False)
    shardings = tuple(NamedSharding(mesh, spec) for spec in specs)
    return jax.jit(mapped, in_shardings=shardings, compiler_options=options)


def _put_if_large(leaf: Any) -> Any:
    """A compiled call copies a small array itself, in far less time than `device_put` takes."""
    is_small = isinstance(leaf, np.ndarray | np.generic) and leaf.nbytes <= _SMALL_BYTES
    return leaf if is_small else jax.device_put(leaf)


def read_devices(devices: Any) -> list[Any]:
    if devices is None:
        return jax.devices()
    if not isinstance(devices, Sequence | jax.Device):
        return jax.devices()[: checks.integer("devices", devices, high=jax.device_count())]
    listed = checks.axis("devices", devices)
    if not all(isinstance(one, jax.Device) for one in listed) or len(set(listed)) < len(listed):
        raise TypeError(f"devices must be a count, or distinct jax.devices(), got {devices!r}")
    return listed


class Devices:
    """The devices that a sweep runs on, and the transfers to and from them.

    `devices` is None for all, a count, or a list. `one_each` keeps one device in each process, as a
    NumPy energy requires.
    """

    def __init__(self, devices: Any, *, one_each: bool = False) -> None:
        beside_host = one_each and devices is None and jax.process_count() == 1
        chosen = [host_device()] if beside_host else read_devices(devices)
        firsts = {one.process_index: one for one in reversed(chosen)}
        if firsts.keys() not in ({jax.process_index()}, set(range(jax.process_count()))):
            raise ValueError("devices must be this process's own, or include some of every process")
        self.listed = list(firsts.values())[::-1] if one_each else chosen
        self.count = len(self.listed)
        self.on_cpu = chosen[0].platform == "cpu"
        self.many_hosts = len(firsts) > 1
        self.leads = not self.many_hosts or jax.process_index() == 0
        plain = self.listed == jax.local_devices()[:1] and jax.device_count() == 1
        self._mesh = None if plain else Mesh(np.array(self.listed), ("tiles",))

    def memory(self) -> float:
        """The bytes that one device may hold; unlimited where it is the host's own memory."""
        own = [one for one in self.listed if one.process_index == jax.process_index()]
        least = min((one.memory_stats() or {}).get("bytes_limit", np.inf) for one in own)
        megabytes = self.gather(min(least / 2**20, 2**30)).min()
        return np.inf if megabytes == 2**30 else float(megabytes) * 2**20

    def trace(
        self, function: Callable[..., Any], fixed: tuple[Any, ...], shared: Any, tiles: Any
    ) -> Callable[[], Any]:
        """Trace ``function(*fixed, shared, tiles)``, with the first axis of `tiles` shared out.

        Returns what compiles it, which any thread may call.
        """
        arguments = shared, self.put_tiles(tiles)
        leaves, structure = jax.tree.flatten(arguments)
        settings = is_x64(), fallback.plain_requested(), jax.config.jax_default_device  # type: ignore[attr-defined]
        kept = _programs(function, fixed, structure, *map(jax.typeof, leaves), self._mesh, settings)
        if kept:
            return lambda: kept[0]
        jit = functools.partial(_jit, self._mesh)
        bound = bind(function, fixed)
        if self.on_cpu:
            compile_it = compiler.prepare(jit, bound, *arguments)
        else:
            compile_it = jit(bound, None).trace(*arguments).lower().compile

        def compile_and_keep() -> Any:
            program = compile_it()
            if self.on_cpu and (sizes := program.memory_analysis()) is not None:
                remedy = "It comes from the arrays that the energy makes for each chain."
                machine.check_memory("one compiled call", sizes.temp_size_in_bytes, remedy)
            kept.append(program)
            return program

        return compile_and_keep

    def put_shared(self, tree: T) -> T:
        if self.many_hosts:  # Each process passes its own copy.
            return to_host(tree)
        if self.on_cpu and self._mesh is None:
            return jax.tree.map(_put_if_large, tree)  # type: ignore[no-any-return]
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
            return to_host(tree) if self.on_cpu else jax.device_get(tree)

        def get(leaf: Any) -> Any:
            spread = isinstance(leaf, jax.Array)
            return multihost_utils.process_allgather(leaf, tiled=True) if spread else leaf

        return jax.tree.map(get, tree)

    def gather(self, *values: float) -> np.ndarray:
        """Every process's values, as (process, value). They are sent as 32-bit integers."""
        own = np.array(values).astype(np.int32)
        return multihost_utils.process_allgather(own) if self.many_hosts else own[None]
