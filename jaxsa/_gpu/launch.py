"""One launch for many steps. A team of threads takes a chain, whose arrays stay on the chip."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsa._core import jax_internals
from jaxsa._gpu import cards, staging
from jaxsa._gpu.arithmetic import THREADS, check_type
from jaxsa._gpu.memory import storage_type
from jaxsa._gpu.staging import SMALL
from jaxsa._gpu.tile import Operands, Tile

NO_GPU = "it needs an NVIDIA GPU"


def fused_loop(
    limits: Any, step: Callable[..., Any], fixed: Any, carry: Any, rows: Any, shared_rows: Any
) -> tuple[Any, Any]:
    """Run ``carry, entry = step(fixed, carry, row, shared_row)`` for the rows between two limits.

    `step` is for one chain. `fixed` and `carry` lead with an axis of chains, and `shared_rows` with
    one of steps. `rows`, and the entries that are returned, lead with (steps, chains). Entries of
    other steps are undefined.

    Raises:
        Unsupported: With the reason, if the loop cannot be made a kernel.
    """
    cards.check_toolchain()

    def without_leading(tree: Any, axes: int) -> Any:
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[axes:], leaf.dtype), tree)

    example = (
        without_leading(fixed, 1),
        without_leading(carry, 1),
        without_leading(rows, 2),
        without_leading(shared_rows, 1),
    )
    traced, (_, entry) = jax.make_jaxpr(step, return_shape=True)(*example)
    staged = staging.stage(traced)
    tables = {id(array): array for array in staged.tables()}
    operands = Operands(
        limits=jnp.stack(limits).astype(jnp.int32),
        tables=list(tables.values()),
        fixed=jax.tree.leaves(fixed),
        carry=jax.tree.leaves(carry),
        rows=[jnp.moveaxis(leaf, 1, -1) for leaf in jax.tree.leaves(rows)],
        shared_rows=jax.tree.leaves(shared_rows),
    )
    for leaf in jax.tree.leaves(operands):
        check_type(leaf.dtype)
        if leaf.size >= 2**31:
            raise staging.Unsupported("an array is too large for its addresses of 32 bits")
    launch = functools.partial(_launch, staged, list(tables), jax.tree.leaves(entry))
    outputs = _launch_if_cuda(jax.custom_batching.sequential_vmap(launch), operands)
    return jax.tree.unflatten(jax.tree.structure((carry, entry)), outputs)  # type: ignore[no-any-return]


def _launch_if_cuda(launch: Callable[[Any], list[Array]], operands: Any) -> list[Array]:
    """Launch the kernel, or fail when the program is lowered for a platform other than CUDA.

    Under `jax.jit` the platform is not known any earlier.
    """
    if jax_internals.interprets_gpu_kernels() or cards.architecture() is not None:
        return launch(operands)
    with jax_internals.assume_gpu_architecture(cards.OLDEST):
        jitted = jax.jit(launch)

        def refuse(operands: Any) -> Any:
            raising = functools.partial(jax_internals.raising_primitive().bind, operands.carry[0])
            message = str(staging.Unsupported(NO_GPU))
            types = jitted.eval_shape(operands)
            return [raising(shape=one.shape, dtype=one.dtype, message=message) for one in types]

        outputs: list[Array] = lax.platform_dependent(operands, cuda=jitted, default=refuse)
    return outputs


def _launch(
    staged: staging.Staged, table_ids: list[int], entries: list[Any], operands: Operands
) -> list[Array]:
    from jax.experimental.pallas import mosaic_gpu as plgpu

    carry = operands.carry
    steps = len(operands.rows[0])
    chains = len(carry[0])
    sizes = [(leaf.size // chains, storage_type(leaf.dtype)) for leaf in carry]
    on_chip = [(count, kind) for count, kind in sizes if count > SMALL]
    needed = sum(count * kind.itemsize for count, kind in on_chip)
    team = cards.team_size(staged.longest_sum(), needed, cards.architecture())
    teams = THREADS // team
    tiles = math.ceil(chains / teams)
    outputs: list[Any] = [((), leaf.shape[1:], leaf.dtype) for leaf in carry]
    outputs += [((steps,), entry.shape, entry.dtype) for entry in entries]
    flat, structure = jax.tree.flatten(operands)

    def jaxsa_steps(*refs: Any) -> None:
        given = jax.tree.unflatten(structure, refs[: len(flat)])
        rest = refs[len(flat) :]
        output_refs, scratch = rest[: len(outputs)], rest[len(outputs) :]
        Tile(team, operands, given, output_refs).run(staged, table_ids, scratch)

    results = plgpu.kernel(
        jaxsa_steps,
        out_type=[
            jax.ShapeDtypeStruct((tiles, *rows, math.prod(shape) * teams), storage_type(dtype))
            for rows, shape, dtype in outputs
        ],
        scratch_types=[plgpu.SMEM((count * teams,), kind) for count, kind in on_chip],
        grid=(tiles,),
        grid_names=("tile",),
        # No warp reads what another writes, and a team waits for its own members where it must.
        compiler_params=plgpu.CompilerParams(unsafe_no_auto_barriers=True),
    )(*(jnp.ravel(leaf).astype(storage_type(leaf.dtype)) for leaf in flat))

    def by_chain(result: Array, rows: tuple[int, ...], shape: tuple[int, ...], dtype: Any) -> Array:
        own = jnp.moveaxis(result.reshape(tiles, *rows, -1, teams), (0, -1), (-3, -2))
        return (
            own.reshape(*rows, tiles * teams, -1)[..., :chains, :]
            .reshape(*rows, chains, *shape)
            .astype(dtype)
        )

    return [by_chain(result, *kind) for result, kind in zip(results, outputs, strict=True)]
