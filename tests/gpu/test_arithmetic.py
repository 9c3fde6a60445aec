"""The operations that the fused kernel writes out itself give what JAX's own do."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsa._gpu import arithmetic

pytestmark = pytest.mark.unoptimized
EDGES = [0, 1, 0.5, 1.5, 2.5, 2, 3, 1e-7, 1e-20, 0.3, 7.7, 30, 2**24 + 2, np.inf]
VALUES = np.resize([*EDGES, *np.negative(EDGES), np.nan], arithmetic.THREADS)
UNARY = "ceil cosh exp2 expm1 floor is_finite log1p logistic sign sinh square tan"


@pytest.mark.parametrize("name", UNARY.split())
def test_a_function_of_one_number(name, dtype):
    x = jnp.asarray(VALUES, dtype)
    np.testing.assert_allclose(arithmetic.RULES[name](x), getattr(lax, name)(x), rtol=3e-6)


@pytest.mark.parametrize("method", lax.RoundingMethod)
def test_rounding(method):
    x = jnp.asarray(VALUES, "float32")
    np.testing.assert_array_equal(arithmetic.RULES["round"](x, method), lax.round(x, method))


@pytest.mark.parametrize("y", [0, 1, -1, 2, -3, 0.5, -1.5, 65, 66, np.inf])
def test_powers_whether_or_not_the_exponent_is_known(y):
    x, y = jnp.asarray(VALUES, "float32"), np.float32(y)
    for exponent in y, arithmetic.vector(y):
        np.testing.assert_allclose(arithmetic.power(x, exponent), x**y, rtol=2e-5, atol=1e-37)


@pytest.mark.parametrize("y", [0.73, -2.0, np.inf])
def test_remainders(y):
    x, y = jnp.asarray(np.where(abs(VALUES) == 2**24 + 2, 5, VALUES), "float32"), np.float32(y)
    found = arithmetic.RULES["rem"](x, arithmetic.vector(y))
    np.testing.assert_allclose(found, lax.rem(x, y), atol=2e-6)
