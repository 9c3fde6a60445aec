"""`jaxsa.jit` computes what `jax.jit` does, wherever that can be used."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa._cpu import compiler
from tests.support import springs


def acceptance(sigma2, chains=64):
    return jaxsa.sweep(jaxsa.Grid(springs(3), sigma2=sigma2, chains=chains, steps=300)).acceptance


@pytest.mark.slow
def test_a_sweep_and_its_gradient(compilations):
    quick = jaxsa.jit(acceptance)
    np.testing.assert_allclose(quick(4.0), acceptance(4.0), atol=0.01)
    before = len(compilations)
    assert np.mean(np.asarray(quick(9.0))) < np.mean(np.asarray(quick(4.0)))
    assert len(compilations) == before
    inside = jaxsa.jit(jax.grad(lambda s: acceptance(s).mean()))(4.0)
    np.testing.assert_allclose(inside, jax.grad(lambda s: quick(s).mean())(4.0), rtol=1e-2)


@pytest.mark.slow
def test_a_grid_goes_in_and_a_result_comes_out():
    grid = jaxsa.Grid(springs(3), sigma2=4.0, chains=64, steps=300)
    np.testing.assert_allclose(jaxsa.jit(jaxsa.sweep)(grid).acceptance, acceptance(4.0), atol=0.01)


def test_options_keywords_unused_arguments_and_nesting():
    @jaxsa.jit(static_argnames="power")
    def total(x, unused, power=1):
        return {"sum": (x**power).sum(), "name": None} if power > 0 else jnp.sort(x)

    x = jnp.array([2.0, 1.0])
    assert total(x, 0.0, power=2)["sum"] == 5
    assert total(x, 0.0, 0).tolist() == [1, 2]
    assert jax.jit(lambda x: total(x, x)["sum"])(x) == 3
    assert jax.vmap(lambda x: total(x, x)["sum"])(x[None]).tolist() == [3]
    assert jax.grad(lambda a: jaxsa.jit(lambda x: (a * x).sum())(x))(1.0) == 3
    assert jaxsa.jit(lambda: 3)() == 3
    assert jaxsa.jit(lambda x: x)(x).tolist() == [2, 1]
    with pytest.raises(TypeError, match="takes a function"):
        jaxsa.jit(3)


def test_the_options_reach_the_compiler(monkeypatch):
    monkeypatch.setattr(compiler, "accepted_options", lambda _: {"no_such_option": 1})
    with pytest.raises(Exception, match="no_such_option"):
        jaxsa.jit(lambda x: x + 1)(1.0)
