"""A float64 function gives nearly the same in float32, whatever it is made of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsa._tracing import single_precision
from jaxsa._tracing.single_precision import in_float32

pytestmark = pytest.mark.usefixtures("float64")
X, DATA = np.linspace(0.3, 1.9, 6), np.random.default_rng(0).normal(size=(6, 6))


def needs_float64(x):
    assert x.dtype == np.float64
    return np.sin(x)


FUNCTIONS = {
    "data": lambda x: jax.nn.softplus(DATA @ x)[np.array([0, 3, 3])].sum(),
    "gradient": jax.grad(lambda x: jnp.exp(jnp.sort(x)[np.array([1, 1, 4])]).sum()),
    "scan": lambda x: lax.scan(lambda total, one: (total + one**3, total), 0.1, x)[1],
    "while": lambda x: lax.while_loop(lambda y: y.sum() < 50, lambda y: 1.7 * y + x, x),
    "cond": lambda x: lax.cond(x[0] > 0, jnp.log, lambda y: y * DATA[0], x),
    "complex": lambda x: abs(jnp.fft.fft(jnp.exp(1j * x))),
    "matrix": lambda x: jnp.linalg.eigvalsh(DATA @ DATA.T + jnp.diag(x)),
    "random": lambda x: x + jax.random.uniform(jax.random.key(0), (6,)),
    "callback": lambda x: jax.pure_callback(needs_float64, jax.typeof(X), x),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_result_is_that_of_float32_in_the_usual_type(name):
    function = FUNCTIONS[name]
    found, exact = jax.jit(lambda x: (in_float32(function, x), function(x)))(X)
    assert found.dtype == np.float64 and (found == np.float32(found)).all()
    np.testing.assert_allclose(found, exact, rtol=2e-5)


def test_the_arithmetic_is_in_float32_within_loops_too():
    def lost(x):
        return lax.fori_loop(0, 3, lambda _, total: total + jax.jit(jnp.add)(x, 1) - 1, 0.0)

    assert lost(1e-9) > 0 and in_float32(lost, 1e-9) == 0


def test_what_cannot_be_converted_runs_as_it_is(monkeypatch):
    monkeypatch.setattr(single_precision, "_param", None)
    assert in_float32(jnp.sum, X) == jnp.sum(X)
