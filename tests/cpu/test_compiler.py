"""A loop is compiled as one native function where it can be, and still runs where it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsa
from jaxsa._core import fallback, jax_internals
from jaxsa._cpu import compiler
from jaxsa._cpu.lanes import batching
from jaxsa._runner import devices
from jaxsa._runner.devices import Devices
from tests.support import assert_agrees, finish, normal_starts, python, spring_acceptance, springs

X = np.random.default_rng(0).uniform(size=(1, 128, 128)).astype(np.float32)
before_0_11 = pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="XLA decides by itself")


def repeated(change, scale, x):
    return lax.fori_loop(0, 3, lambda i, x: scale * change(x[0])[None], x)


def compiled(change):
    """Whether XLA made one function of it, once it is seen to give the right numbers."""
    program = Devices(1).trace(repeated, (change,), np.float32(0.5), X)()
    np.testing.assert_allclose(program(np.float32(0.5), X), repeated(change, 0.5, X), rtol=1e-4)
    return "xla_cpu_small_call" in program.as_text()


@before_0_11
def test_sums_and_scatters_are_inlined_and_library_calls_are_not():
    assert compiled(lambda x: x.at[np.array([1, 5])].add(x.sum(0)[None]))
    assert not compiled(lambda x: x @ x)
    assert not compiled(jnp.sort)


def test_an_argument_that_nothing_uses_does_not_abort_the_process():
    def constant(scale, x):
        return lax.fori_loop(0, 3, lambda i, y: scale * y + 1, jnp.zeros_like(x))

    program = Devices(1).trace(constant, (), np.float32(0.5), X)()
    np.testing.assert_array_equal(program(np.float32(0.5), X), np.full_like(X, 1.75))


@pytest.fixture
def new_process(monkeypatch):
    """Nothing is compiled yet, nothing has been refused, and no warning has been given."""
    monkeypatch.setattr(fallback, "_warned", set())
    monkeypatch.setattr(compiler, "_refused", set())
    devices._programs.cache_clear()
    yield
    devices._programs.cache_clear()


@before_0_11
def test_what_xla_refuses_to_inline_is_compiled_plainly(monkeypatch, new_process):
    monkeypatch.setattr(compiler, "ONE_FUNCTION_OPTIONS", {})  # Which sends the sum to a library.
    with pytest.warns(RuntimeWarning, match="without compiling the loop as one function"):
        assert not compiled(lambda x: x / (x * x).sum(0, keepdims=True))


def assert_samples_a_spring(n):
    grid = jaxsa.Grid(springs(n), sigma2=4, chains=64, steps=200, starts=normal_starts(64, n))
    assert_agrees(jaxsa.sweep(grid).acceptance, spring_acceptance(4))


def _raises(*args):
    raise AttributeError("gone in this JAX")


def _does_not_lower(equation, inputs, lanes):
    shape, dtype = (*equation.outvars[0].aval.shape, lanes), equation.outvars[0].aval.dtype
    return jax_internals.raising_primitive().bind(
        inputs[0].array, shape=shape, dtype=dtype, message=""
    )


FAULTS = {
    "option": (
        lambda m: m.setitem(compiler.CPU_OPTIONS, "xla_dropped", 1),
        "an option.*xla_dropped",
    ),
    "rule": (lambda m: m.setitem(batching.RULES, "mul", _raises), "lanes.*gone in this JAX"),
    "lowering": (lambda m: m.setitem(batching.RULES, "integer_pow", _does_not_lower), "lanes"),
    "mark": (lambda m: m.setattr(jax_internals, "mark_as_one_function", _raises), "one function"),
}


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize(
    "fault",
    [
        "option",
        "rule",
        "lowering",
        pytest.param("mark", marks=[before_0_11, pytest.mark.slow]),
    ],
)
def test_a_speed_up_that_fails_is_done_without_after_one_warning(fault, monkeypatch, new_process):
    break_it, message = FAULTS[fault]
    break_it(monkeypatch)
    with pytest.warns(RuntimeWarning, match=f"{message}.*JAXSA_PLAIN=1") as caught:
        assert_samples_a_spring(1)
        assert_samples_a_spring(2)
    assert len(caught) == 1


@pytest.mark.slow
def test_the_switch_keeps_clear_of_every_speed_up(monkeypatch, new_process):
    for break_it, _ in FAULTS.values():
        break_it(monkeypatch)
    monkeypatch.setenv("JAXSA_PLAIN", "1")
    assert_samples_a_spring(1)


@pytest.mark.slow
@pytest.mark.sampled
def test_jaxsa_imports_and_anneals_without_the_legacy_parts_of_jax():
    code = """
        import sys, warnings, jax, jax.extend.core, jax.interpreters.batching
        del jax.core, jax.interpreters.batching.primitive_batchers, jax.extend.core.Literal
        sys.modules["jax.core"] = sys.modules["jax.experimental.xla_metadata"] = None
        import jaxsa
        problem = jaxsa.Problem(lambda x: ((x - 2) ** 2).sum(), [0.0])
        print(jaxsa.sweep(jaxsa.Grid(problem, schedule=0, chains=32, steps=500)).best[0][0])
        print(jax.grad(lambda s: jaxsa.acceptance(problem, s))(2.0))
    """
    best, slope = map(float, finish(python(code)).split())
    assert (best, slope) == pytest.approx((2, -1 / (4 * np.pi)), abs=0.01)
