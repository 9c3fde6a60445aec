"""One launch for many steps: a thread is a chain, whose arrays stay in shared memory.

If fewer than 128 chains fit there, the other threads of a tile idle. They run the same code, on one
spare number each, and their output is dropped.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core import jax_internals
from jaxsa._core.tree import is_traced
from jaxsa._gpu import cards, staging, threads
from jaxsa._gpu.arithmetic import THREADS, check_type, convert
from jaxsa._gpu.memory import View, storage_type, thread_numbers

NO_GPU = "it needs an NVIDIA GPU"


def fused_loop(
    begin: Array, end: Array, step: Callable[..., Any], fixed: Any, carry: Any, rows: Any
) -> tuple[Any, Any]:
    """``carry, entry = step(i, fixed, carry, row)`` for each i from `begin` up to `end`.

    `step` is for one chain. `fixed` and `carry` lead with an axis of chains. `rows`, and the
    entries that are returned, lead with (steps, chains). Entries of other steps are undefined.

    Raises:
        Unsupported: With the reason, if the loop cannot be made a kernel.
    """
    cards.check_toolchain()

    def one(tree: Any, axes: int) -> Any:
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[axes:], leaf.dtype), tree)

    example = np.int32(0), one(fixed, 1), one(carry, 1), one(rows, 2)
    traced, (_, entry) = jax.make_jaxpr(step, return_shape=True)(*example)
    staged = staging.stage(traced)
    tables = {id(array): array for array, indexed in staged.shared() if indexed or is_traced(array)}
    operands = {
        "limits": [jnp.stack([begin, end]).astype(jnp.int32)],
        "tables": list(tables.values()),
        "fixed": jax.tree.leaves(fixed),
        "carry": jax.tree.leaves(carry),
        "rows": [jnp.moveaxis(leaf, 1, -1) for leaf in jax.tree.leaves(rows)],
    }
    for leaf in jax.tree.leaves(operands):
        check_type(leaf.dtype)
    launch = functools.partial(_launch, staged, list(tables), jax.tree.leaves(entry))
    outputs = _where_it_runs(jax.custom_batching.sequential_vmap(launch), operands)
    return jax.tree.unflatten(jax.tree.structure((carry, entry)), outputs)  # type: ignore[no-any-return]


def _where_it_runs(launch: Callable[[Any], list[Array]], operands: Any) -> list[Array]:
    """Under `jax.jit` the platform is known only when the program is lowered."""
    if jax_internals.interprets_gpu_kernels() or cards.architecture() is not None:
        return launch(operands)
    with jax_internals.assume_gpu_architecture(cards.OLDEST):
        jitted = jax.jit(launch)

        def refuse(operands: Any) -> Any:
            raising = functools.partial(
                jax_internals.raising_primitive().bind, operands["carry"][0]
            )
            message = str(staging.Unsupported(NO_GPU))
            types = jitted.eval_shape(operands)
            return [raising(shape=one.shape, dtype=one.dtype, message=message) for one in types]

        outputs: list[Array] = lax.platform_dependent(operands, cuda=jitted, default=refuse)
    return outputs


def _launch(
    staged: staging.Staged, table_ids: list[int], entries: list[Any], operands: dict[str, Any]
) -> list[Array]:
    from jax.experimental.pallas import mosaic_gpu as plgpu

    carry, steps = operands["carry"], len(operands["rows"][0])
    chains = len(carry[0])
    held = [(leaf.size // chains, storage_type(leaf.dtype)) for leaf in carry if leaf.ndim > 1]
    tile = cards.chains_per_tile([(n, kind.itemsize) for n, kind in held], cards.architecture())
    tiles = math.ceil(chains / tile)
    outputs = [(leaf.shape[1:], leaf.dtype) for leaf in carry]
    outputs += [((steps, *entry.shape), entry.dtype) for entry in entries]
    flat, structure = jax.tree.flatten(operands)

    def jaxsa_steps(*refs: Any) -> None:
        views = [View(ref, like.shape, like.dtype) for ref, like in zip(refs, flat, strict=False)]
        given, rest = jax.tree.unflatten(structure, views), refs[len(flat) :]
        tables = dict(zip(table_ids, given["tables"], strict=True))
        _Tile(tile, chains, rest[: len(outputs)]).run(staged, tables, given, rest[len(outputs) :])

    results = plgpu.kernel(
        jaxsa_steps,
        out_type=[
            jax.ShapeDtypeStruct((math.prod(shape), tiles * THREADS), storage_type(dtype))
            for shape, dtype in outputs
        ],
        scratch_types=[plgpu.SMEM((count * tile + THREADS,), kind) for count, kind in held],
        grid=(tiles,),
        grid_names=("tile",),
    )(*(jnp.ravel(leaf).astype(storage_type(leaf.dtype)) for leaf in flat))

    def unpadded(i: int) -> Array:
        shape, dtype = outputs[i]
        live = results[i].reshape(*shape, tiles, THREADS)[..., :tile].reshape(*shape, -1)
        return jnp.moveaxis(live[..., :chains], -1, int(i >= len(carry))).astype(dtype)

    return list(map(unpadded, range(len(outputs))))


class _Tile:
    """The body of the kernel."""

    def __init__(self, size: int, chains: int, outputs: Any) -> None:
        self._size, self._chains, self._outputs = size, chains, outputs
        self._number, self._thread = lax.axis_index("tile"), thread_numbers()
        self._chain = jnp.minimum(self._number * size + self._thread, chains - 1)

    def _own(self, view: View) -> View:
        """This chain's part of an array that leads with the chains."""
        shape = view.shape[1:]
        return View(view.ref, shape, view.dtype, self._chain * math.prod(shape))

    def _row(self, view: View, i: Array) -> View:
        """This chain's part of row i, in an array that ends with the chains."""
        shape = view.shape[1:-1]
        first = self._chain + i * (math.prod(shape) * self._chains)
        return View(view.ref, shape, view.dtype, first, self._chains)

    def _on_chip(self, source: View, ref: Any) -> View:
        """Neighbouring threads get neighbouring words, so they never meet in a memory bank."""
        count, live = math.prod(source.shape), convert(self._thread < self._size, np.int32)
        first = self._thread + (1 - live) * (count * self._size)
        view = View(ref, source.shape, source.dtype, first, live * self._size)
        _repeat(count, lambda k: view.write(k, source.read(k)))
        return view

    def _put(self, output: int, row: Any, value: Array) -> None:
        from jax.experimental import pallas as pl

        ref = self._outputs[output]
        ref[row, pl.ds(self._number * THREADS, THREADS)] = convert(value, ref.dtype)

    def run(self, staged: staging.Staged, tables: Any, given: dict[str, Any], scratch: Any) -> None:
        fixed = [threads.in_registers(self._own(view)) for view in given["fixed"]]
        carry, spare = list(map(self._own, given["carry"])), iter(scratch)
        arrays = {k: self._on_chip(view, next(spare)) for k, view in enumerate(carry) if view.shape}
        scalars = {k: view.read(0) for k, view in enumerate(carry) if not view.shape}

        def step(i: Array, scalars: dict[int, Array]) -> dict[int, Array]:
            state = [
                View(**vars(arrays[k])) if k in arrays else threads.from_vectors((), [scalars[k]])
                for k in range(len(carry))
            ]
            number = threads.from_vectors((), [lax.broadcast(i, (THREADS,))])
            row = [threads.in_registers(self._row(view, i)) for view in given["rows"]]
            outputs = threads.run(staged, [number, *fixed, *state, *row], tables)
            for k, view in arrays.items():
                if getattr(outputs[k], "ref", None) is not view.ref or outputs[k].stale:
                    raise staging.Unsupported("the move rewrites a whole array at every step")
            for k in range(len(carry), len(outputs)):
                entry = threads.vectors_of(outputs[k])
                for place, value in enumerate(entry):
                    self._put(k, i * len(entry) + place, value)
            return {k: threads.vectors_of(outputs[k])[0] for k in scalars}

        limits = given["limits"][0].ref
        for k, value in lax.fori_loop(limits[0], limits[1], step, scalars).items():
            self._put(k, 0, value)
        for k, view in arrays.items():
            _repeat(math.prod(view.shape), lambda i, k=k, view=view: self._put(k, i, view.read(i)))  # type: ignore[misc]


def _repeat(count: int, action: Callable[[Array], None]) -> None:
    lax.fori_loop(np.int32(0), np.int32(count), lambda k, _: action(k), None)
