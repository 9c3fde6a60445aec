"""Standard test functions, each with minimum 0. Options are those of `jaxsa.Problem`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsa._core import checks
from jaxsa.problems._builders import chained, separable
from jaxsa.problems._problem import Problem
from jaxsa.problems._starts import UniformStart, with_start


def _defaults(
    name: str, n: int, half_side: float, options: dict[str, Any], *, boxed: bool = True
) -> dict[str, Any]:
    n = checks.integer("n", n)
    box = {"bounds": (-half_side, half_side)} if boxed else {}
    options = {"name": f"{name}({n})", "minimum": 0.0, **box, **options}
    return with_start(UniformStart((n,), half_side), options)


def _rosenbrock(x: Array, following: Array) -> Array:
    return 100 * (following - x**2) ** 2 + (1 - x) ** 2


def rosenbrock(n: int, **options: Any) -> Problem:
    """Σ 100(xᵢ₊₁ − xᵢ²)² + (1 − xᵢ)². Unbounded; starts in ±2.048; least at xᵢ = 1."""
    return chained(_rosenbrock, n, **_defaults("rosenbrock", n, 2.048, options, boxed=False))


def _hyperellipsoid(x: Array, i: Array) -> Array:
    return (i + 1) * x**2


def hyperellipsoid(n: int, **options: Any) -> Problem:
    """Σ i·xᵢ², for i = 1..n. Unbounded; starts in ±5.12; least at 0."""
    options = _defaults("hyperellipsoid", n, 5.12, options, boxed=False)
    return separable(_hyperellipsoid, n, indexed=True, **options)


def _rastrigin(x: Array) -> Array:
    return x**2 + 20 * jnp.sin(jnp.pi * x) ** 2  # Equal to 10 − 10 cos 2πx, without cancellation.


def rastrigin(n: int, **options: Any) -> Problem:
    """Σ xᵢ² + 10 − 10 cos 2πxᵢ, in the box ±5.12; least at 0."""
    return separable(_rastrigin, n, **_defaults("rastrigin", n, 5.12, options))


def _schwefel(x: Array) -> Array:
    return 418.9828872724338 - x * jnp.sin(jnp.sqrt(jnp.abs(x)))


def schwefel(n: int, **options: Any) -> Problem:
    """Σ 418.98289 − xᵢ sin √|xᵢ|, in the box ±500; least there at xᵢ = 420.96875."""
    return separable(_schwefel, n, **_defaults("schwefel", n, 500.0, options))


def _ackley(x: Array) -> Array:
    ripple = -2 * jnp.mean(jnp.sin(jnp.pi * x) ** 2)
    return -20 * jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(x**2))) - jnp.e * jnp.expm1(ripple)


def ackley(n: int, **options: Any) -> Problem:
    """20 + e − 20 exp(−0.2 √mean xᵢ²) − exp(mean cos 2πxᵢ), in the box ±32.768; least at 0."""
    return Problem(_ackley, shape=n, **_defaults("ackley", n, 32.768, options))


def _griewank(x: Array) -> Array:
    index = jnp.arange(1, x.size + 1, dtype=jnp.result_type(x, float))
    return jnp.sum(x**2) / 4000 + (1 - jnp.prod(jnp.cos(x / jnp.sqrt(index))))


def griewank(n: int, **options: Any) -> Problem:
    """1 + Σ xᵢ²/4000 − Π cos(xᵢ/√i), in the box ±600; least at 0."""
    return Problem(_griewank, shape=n, **_defaults("griewank", n, 600.0, options))
