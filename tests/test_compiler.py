"""A loop is compiled as one native function where it can be, and still runs where it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsa._runner import compiler
from jaxsa._runner.devices import Devices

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


@before_0_11
def test_what_xla_refuses_to_inline_is_compiled_plainly(monkeypatch):
    monkeypatch.setattr(compiler, "ONE_FUNCTION_OPTIONS", {})  # Which sends the sum to a library.
    assert not compiled(lambda x: x / (x * x).sum(0, keepdims=True))
