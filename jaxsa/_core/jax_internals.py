"""Access to JAX's private modules, to the form of a jaxpr, and to Mosaic's own operations.

Look here first when a new JAX breaks something. Nothing in this file runs on import.
"""

import functools
import linecache
import os
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

_NEWEST_TESTED = (0, 12)


def in_same_trace(value: Any, tracer: Any) -> bool:
    """Whether a value is traced by the very transformation that made `tracer`."""
    return is_tracer(value) and value._trace is tracer._trace  # noqa: SLF001


def is_tracer(value: Any) -> bool:
    """Recognise a tracer by its class name, since only the legacy `jax.core` exports the class."""
    return any(
        (one.__module__[:4], one.__name__) == ("jax.", "Tracer") for one in type(value).__mro__
    )


def is_transforming() -> bool:
    """Whether this runs under any transformation, `jax.grad` and `jax.vmap` included."""
    from jax.extend.core import find_top_trace

    return type(find_top_trace(())).__name__ != "EvalTrace"


def is_staging() -> bool:
    """Whether this runs under `jax.jit` or the like. Unlike an operation, it compiles nothing."""
    from jax.extend.core import find_top_trace

    trace = find_top_trace(())
    while trace is not None and type(trace).__name__ != "DynamicJaxprTrace":
        trace = getattr(trace, "parent_trace", None)
    return trace is not None


def open_jaxpr(jaxpr: Any) -> tuple[Any, list[Any]]:
    """A jaxpr's equations and variables, and the values of its constants.

    JAX 0.10 wraps a jaxpr in a `ClosedJaxpr` to attach constants. Later versions have one class.
    """
    inner = jaxpr.jaxpr if type(jaxpr).__name__ == "ClosedJaxpr" else jaxpr
    return inner, list(getattr(jaxpr, "consts", ()))


def close_jaxpr(jaxpr: Any, constants: Sequence[Any]) -> Any:
    """The inverse of `open_jaxpr`."""
    if hasattr(jaxpr, "with_consts"):
        return jaxpr.with_consts(constants)
    from jax.extend.core import ClosedJaxpr

    return ClosedJaxpr(jaxpr, constants)


def run_jaxpr(jaxpr: Any, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    from jax.extend.core import jaxpr_as_fun

    return list(jaxpr_as_fun(close_jaxpr(jaxpr, constants))(*inputs))


def run_equation(equation: Any, inputs: Iterable[Any]) -> list[Any]:
    primitive = equation.primitive
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def written_out(equation: Any) -> Any:
    """The jaxpr behind an operation that newer versions of JAX keep whole; None for any other."""
    if equation.primitive.name != "call_hi_primitive":
        return None
    types = [jax.ShapeDtypeStruct(one.aval.shape, one.aval.dtype) for one in equation.invars]
    operation = equation.params["_prim"]
    return jax.make_jaxpr(lambda *flat: operation.expand(*operation.in_tree.unflatten(flat)))(
        *types
    )


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def is_literal(atom: Any) -> bool:
    """Whether an input of an equation is a number written into it, and not a variable."""
    return hasattr(atom, "val")


def is_mutable(atom: Any) -> bool:
    """Whether a variable is an array reference, such as `jax.new_ref` makes."""
    return hasattr(atom.aval, "inner_aval")


def inner_jaxprs(value: Any) -> Iterator[Any]:
    """The jaxprs in an equation's parameters, such as the body of a loop."""
    if is_jaxpr(value):
        yield value
    elif isinstance(value, tuple | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from inner_jaxprs(part)


def all_equations(jaxpr: Any) -> Iterator[Any]:
    """The equations of a jaxpr and of every jaxpr inside it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation.params):
            yield from all_equations(inner)


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many inputs of a scan are fixed, and how many carried, in any version of JAX."""
    inner = open_jaxpr(equation.params["jaxpr"])[0]

    def whole(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = whole(equation.outvars, inner.outvars)
    return whole(equation.invars, inner.invars) - carried, carried


def is_from_jax(jaxpr: Any) -> bool:
    """Whether the jaxpr is of one of JAX's own functions, such as `jnp.where`."""
    source = getattr(open_jaxpr(jaxpr)[0].debug_info, "func_src_info", None) or ""
    return jax.__path__[0] + os.sep in source


def source_line(equation: Any) -> str:
    """The file and the line that made an equation, with the text of the line if it can be read."""
    from jax._src.source_info_util import user_frame

    if (frame := user_frame(equation.source_info.traceback)) is None:
        return ""
    text = linecache.getline(frame.file_name, frame.start_line).strip()
    return f"{os.path.basename(frame.file_name)}, line {frame.start_line}" + (text and f": {text}")


def rebuild_jaxpr(
    jaxpr: Any, on_value: Callable[[Any], Any], on_params: Callable[[Any], dict[str, Any]]
) -> Any:
    """A copy, at every depth, with new constants and literals, and new parameters."""

    def atom(one: Any) -> Any:
        return type(one)(on_value(one.val), one.aval) if is_literal(one) else one

    def param(value: Any) -> Any:
        if is_jaxpr(value):
            return rebuild_jaxpr(value, on_value, on_params)
        if isinstance(value, tuple) and any(inner_jaxprs(value)):
            return getattr(value, "_make", tuple)(map(param, value))
        return value

    def equation(one: Any) -> Any:
        params = {name: param(value) for name, value in on_params(one).items()}
        return one.replace(invars=list(map(atom, one.invars)), params=params)

    inner, constants = open_jaxpr(jaxpr)
    copy = inner.replace(
        eqns=list(map(equation, inner.eqns)), outvars=list(map(atom, inner.outvars))
    )
    return close_jaxpr(copy, list(map(on_value, constants))) if hasattr(jaxpr, "consts") else copy


def forget_conversions(converted: Sequence[np.ndarray]) -> bool:
    """Make JAX convert afresh the NumPy arrays that these were made from. True if it had any.

    JAX remembers the converted copy of a NumPy array by the array's identity alone, for as long
    as any trace holds the copy. Meanwhile it ignores writes to the array and changes of the x64
    setting. `jax.clear_caches` cures that, but costs the user all their compiled functions, so
    on tested versions only the entries in question are dropped, by calling their own clean-up.
    """
    entries = [ref for one in converted for ref in weakref.getweakrefs(one) if ref.__callback__]
    if entries and jax.__version_info__[:2] > _NEWEST_TESTED:
        jax.clear_caches()
    else:
        for entry in entries:
            entry.__callback__(entry)
    return bool(entries)


def mark_as_one_function(outputs: Any) -> Any:
    """Ask XLA's CPU compiler to emit the call that made `outputs` as one native function."""
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")


def interprets_gpu_kernels() -> bool:
    """Whether Pallas's `force_gpu_interpret_mode` or `set_gpu_interpret_mode` is in force."""
    from jax._src import config

    setting = getattr(config, "pallas_tpu_interpret_mode_context_manager", None)
    return type(getattr(setting, "value", None)).__name__ == "InterpretGPUParams"


def assume_gpu_architecture(capability: str) -> Any:
    """A context for tracing a Mosaic GPU kernel with no GPU present.

    Mosaic would assume compute capability 9.0, and LLVM then ends the process on an older target.
    """
    card = type("Card", (jax.sharding.AbstractDevice,), {"compute_capability": capability})
    mesh = jax.sharding.get_abstract_mesh()
    return jax.sharding.use_abstract_mesh(mesh.update(abstract_device=card("any", None, "gpu")))


def load_by_thread(ref: Any, index: Any, signed: bool | None) -> Any:
    """``ref[index]``, inside `inline_mgpu`."""
    from jaxlib.mlir import ir
    from jaxlib.mlir.dialects import arith, memref

    def load(own: Any, _: Any) -> Any:
        return memref.load(ref, [arith.index_cast(ir.IndexType.get(), own)])

    return index.foreach(load, create_array=True, is_signed=signed)


def store_by_thread(ref: Any, index: Any, value: Any) -> None:
    """``ref[index] = value``, inside `inline_mgpu`, for vectors of one number a thread."""
    from jaxlib.mlir import ir
    from jaxlib.mlir.dialects import arith, memref

    places = []
    index.foreach(lambda own, _: places.append(arith.index_cast(ir.IndexType.get(), own)))
    value.foreach(lambda own, _: memref.store(own, ref, places))


def shuffle(value: Any, distance: int, signed: bool | None) -> Any:
    """The value of the thread whose number differs by XOR `distance`, inside `inline_mgpu`."""
    from jax.experimental.mosaic.gpu import utils

    def exchange(own: Any, _: Any) -> Any:
        return utils.shfl_bfly(own, distance)

    return value.foreach(exchange, create_array=True, is_signed=signed)


def as_scalar(counts: Any) -> Any:
    """Each thread's own signed integer as a scalar, inside `inline_mgpu`."""
    own = []
    counts.foreach(lambda number, _: own.append(number))
    return type(counts).splat(own[0], (), is_signed=True)


def warp_barrier() -> None:
    from jax.experimental.mosaic.gpu import utils

    utils.warp_barrier()


def new_primitive(
    name: str, run: Callable[..., Any], output_type: Callable[..., Any], batch: Callable[..., Any]
) -> Any:
    """An operation with one output, which compiles as `run` and has its own rule for `jax.vmap`."""
    from jax.extend.core import Primitive
    from jax.interpreters import batching, mlir

    primitive = Primitive(name)

    def batch_if_mapped(_: Any, inputs: Any, axes: Any, **parameters: Any) -> Any:
        if all(axis is None for axis in axes):
            return primitive.bind(*inputs, **parameters), None
        return batch(inputs, axes, **parameters)

    primitive.def_impl(run)
    primitive.def_abstract_eval(output_type)
    mlir.register_lowering(primitive, mlir.lower_fun(run, multiple_results=False))
    batching.fancy_primitive_batchers[primitive] = batch_if_mapped
    return primitive


@functools.cache
def raising_primitive() -> Any:
    """An operation that raises its `message` if its output is ever used, and is free if not.

    It is linear in its one input, so it can stand for a tangent.
    """
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    def refuse(*arguments: Any, message: str, **parameters: Any) -> Any:
        raise NotImplementedError(message)

    def transpose(cotangent: Any, tangent: Any, **parameters: Any) -> Any:
        return [None] if isinstance(cotangent, ad.Zero) else refuse(**parameters)

    def batch(axis: Any, arguments: Any, axes: Any, *, shape: Any, **rest: Any) -> Any:
        if axes[0] is None:
            return primitive.bind(*arguments, shape=shape, **rest), None
        return primitive.bind(*arguments, shape=(axis.size, *shape), **rest), 0

    primitive = Primitive("unknown_derivative")
    primitive.def_impl(refuse)
    primitive.def_abstract_eval(
        lambda _, *, shape, dtype, message: jax.typeof(jax.ShapeDtypeStruct(shape, dtype))
    )
    mlir.register_lowering(primitive, refuse)
    ad.primitive_transposes[primitive] = transpose
    batching.fancy_primitive_batchers[primitive] = batch
    return primitive
