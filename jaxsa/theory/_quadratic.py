"""The exact acceptance under the quadratic model, where Z is a generalised chi-square.

In the Hessian's eigenbasis Z = −Σ (bᵢwᵢ + λᵢwᵢ²/2), with cumulant generating function

    K(t) = Σ t²bᵢ² / 2(1 + tλᵢ) − log(1 + tλᵢ) / 2.

The acceptance is P(Z + E > 0) for E ~ Exp(1), and Gil-Pelaez's inversion gives it as

    1/2 + (1/π) Im ∫ exp(K(t)) dt / t(1 − t),   from 0 up the imaginary axis.

On that axis the integrand oscillates and decays slowly. All its singularities are real, so the
contour can be deformed. At each height it bends to the side where the oscillation turns into decay.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsa.theory._closed_forms import read_model, reduced

# The heights of the contour's corners, about a factor of 2 apart, in units of 1 / (the size of Z).
_HEIGHTS = np.geomspace(1e-9, 1e13, 74)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


def _path(b: Array, eigenvalues: Array) -> tuple[Array, Array, Array]:
    """Quadrature nodes and weights along the path, and its end."""
    t = 1j * jnp.asarray(_HEIGHTS, b.dtype)[:, None]
    stretch = t * eigenvalues[None]
    inverse = 1 / (1 + stretch)
    slope = (t * b[None]) ** 2 * inverse * (1 + inverse) / 2 - stretch * inverse / 2  # t·K′(t)
    corners = t[:, 0] - 0.5 * t[:, 0].imag * jnp.tanh(slope.imag.sum(axis=1))
    middle, half = (corners[1:] + corners[:-1])[:, None] / 2, jnp.diff(corners)[:, None] / 2
    nodes, weights = (jnp.asarray(rule, b.dtype)[None] for rule in (_NODES, _WEIGHTS))
    return (middle + half * nodes).ravel(), (half * weights).ravel(), corners[-1]


def _in_eigenbasis(
    gradient: Array, eigenvalues: Array, coupling: Array | None, variance: Array, temperature: Array
) -> Array:
    """Compute the acceptance from the gradient and the eigenvalues in the Hessian's eigenbasis.

    `coupling` is the off-diagonal part of the Hessian. Its value is zero in this basis, and it is
    passed only so that derivatives can be taken with respect to it.
    """
    b, curvature, size = reduced(gradient, eigenvalues, variance, temperature)
    # If Z is small, the factor 1 − t sets the scale of the integrand, so the contour is left
    # unscaled.
    if_small = jnp.minimum(size, 1)
    b = b * if_small
    curvature = curvature * if_small
    size = jnp.maximum(size, 1)
    nodes, weights, end = lax.stop_gradient(_path(b, curvature))
    # The last node stands for the rest of the path, along which K no longer changes.
    t = jnp.append(nodes, end)[:, None]
    weights = jnp.append(weights / nodes / (1 - nodes / size), jnp.log1p(-size / end))
    stretch = t * curvature[None]
    pull = t * b[None] / (1 + stretch)
    exponent = jnp.sum(t * b[None] * pull - jnp.log1p(stretch), axis=1) / 2
    if coupling is not None:
        pulled = jnp.matmul(pull, coupling * (variance / temperature / size), precision="highest")
        exponent -= t[:, 0] * jnp.sum(pulled * pull, axis=1) / 2
    negligible = exponent.real < -80  # Such terms are close to underflow in float32.
    terms = jnp.where(negligible, 0, jnp.exp(jnp.where(negligible, 0, exponent))) * weights
    return 0.5 + terms.imag.sum() / jnp.pi


@jax.custom_jvp
def _exact(gradient: Array, hessian: Array, variance: Array, temperature: Array) -> Array:
    eigenvalues, basis = jnp.linalg.eigh(hessian)
    return _in_eigenbasis(_rotate(basis, gradient), eigenvalues, None, variance, temperature)


def _rotate(basis: Array, array: Array) -> Array:
    return jnp.matmul(basis.T, array, precision="highest")


@_exact.defjvp
def _exact_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Hold the basis fixed, since the derivative of eigenvectors is NaN at repeated eigenvalues."""
    gradient, hessian, *rest = primals
    gradient_dot, hessian_dot, *rest_dot = tangents
    eigenvalues, basis = jnp.linalg.eigh(hessian)
    rotated = _rotate(basis, _rotate(basis, hessian_dot).T)
    diagonal = jnp.diagonal(rotated)
    point = _rotate(basis, gradient), eigenvalues, jnp.zeros_like(hessian), *rest
    change = _rotate(basis, gradient_dot), diagonal, rotated - jnp.diag(diagonal), *rest_dot
    value, slopes = jax.value_and_grad(lambda point: _in_eigenbasis(*point))(point)
    return value, sum(jnp.sum(a * b) for a, b in zip(slopes, change, strict=True))  # type: ignore[return-value]


@jax.jit
def exact(gradient: Array, hessian: Array, variance: Array, temperature: Array) -> Array:
    value = _exact(gradient, hessian, variance, temperature)
    return value + lax.stop_gradient(jnp.clip(value, 0, 1) - value)


def quadratic_acceptance(
    gradient: ArrayLike, hessian: ArrayLike, variance: ArrayLike, temperature: ArrayLike
) -> Array:
    """Return the acceptance E[min(1, e^Z)], exactly under the quadratic model of the energy.

    The arguments are those of `cumulants`. The Hessian may be indefinite or singular. The absolute
    error is about 10⁻⁶.

    >>> round(float(quadratic_acceptance([0.0], [[1.0]], variance=3.0, temperature=1.0)), 4)
    0.5
    """
    return exact(*read_model(gradient, hessian, variance, temperature))
