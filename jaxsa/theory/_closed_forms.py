"""The cumulants of Z, and the acceptance that follows from two or three of them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc
from jax.scipy.stats import norm
from jax.typing import ArrayLike

from jaxsa._core import checks
from jaxsa._core.tree import is_traced

_FAR = 4.0  # Beyond this, the normal tail is taken from Laplace's continued fraction.
# Lower limits on the scale and the variance of Z, which avoid a division by zero.
_LEAST_SIZE, _LEAST_VARIANCE = 1e-12, 1e-24


def read_model(gradient: Any, hessian: Any, variance: Any, temperature: Any) -> tuple[Any, ...]:
    """Check the arguments, and return a (k,) gradient, a symmetric Hessian and two scalars."""
    gradient, hessian = checks.floats("gradient", gradient), checks.floats("hessian", hessian)
    variance = checks.positive("variance", variance)
    k = gradient.size
    if gradient.ndim > 1 or hessian.shape not in ((k, k), () if k == 1 else None):
        raise ValueError(
            f"gradient and hessian must have shapes (k,) and (k, k), got {gradient.shape} and "
            f"{hessian.shape}; use jax.vmap for many"
        )
    if variance.shape not in ((), (k,)):
        raise ValueError(
            f"variance must be one number or one for each of the {k} coordinates, got shape "
            f"{variance.shape}; use jax.vmap for many"
        )
    gradient, hessian = jnp.reshape(gradient, k), jnp.reshape(hessian, (k, k))
    if variance.ndim:
        sigma = jnp.sqrt(variance)
        variance = 1.0
        gradient, hessian = sigma * gradient, jnp.outer(sigma, sigma) * hessian
    temperature = checks.scalar("temperature", temperature)
    return gradient, (hessian + hessian.T) / 2, jnp.asarray(variance), jnp.asarray(temperature)


def reduced(
    gradient: Array, curvature: Array, variance: Array, temperature: Array
) -> tuple[Array, Array, Array]:
    """Return (b, A, size) such that Z = −size · (bᵀw + wᵀAw/2) for a standard normal w.

    No entry of b or A exceeds 1, so powers of them neither overflow nor vanish.
    """
    b = gradient * (jnp.sqrt(variance) / temperature)
    a = curvature * (variance / temperature)
    size = lax.stop_gradient(jnp.maximum(jnp.maximum(abs(b).max(), abs(a).max()), _LEAST_SIZE))
    return b * (1 / size), a * (1 / size), size


@jax.jit
def _cumulants(b: Array, a: Array) -> tuple[Array, Array, Array]:
    squared = jnp.matmul(a, a, precision="highest")
    skew = 3 * jnp.sum(jnp.outer(b, b) * a) + jnp.sum(squared * a)
    return -jnp.trace(a) / 2, jnp.sum(b**2) + jnp.trace(squared) / 2, -skew


def cumulants(
    gradient: ArrayLike, hessian: ArrayLike, variance: ArrayLike, temperature: ArrayLike
) -> tuple[Array, Array, Array]:
    """Return the mean, variance and third cumulant of Z = −Δf/T.

        κ1 = −s·tr(H) / 2T
        κ2 = (s·|g|² + s²·tr(H²)/2) / T²
        κ3 = −(3s²·gᵀHg + s³·tr(H³)) / T³

    Args:
        gradient: The energy's gradient g on the k moved coordinates, of shape (k,).
        hessian: Its Hessian H on the same coordinates, of shape (k, k).
        variance: The variance s of one coordinate's increment (σ²/d under a budget), or one such
            variance for each coordinate.
        temperature: The positive temperature T.

    Returns:
        The scalars (κ1, κ2, κ3).

    >>> [float(k) for k in cumulants([1.0], [[2.0]], variance=1.0, temperature=1.0)]
    [-1.0, 3.0, -14.0]
    """
    b, a, size = reduced(*read_model(gradient, hessian, variance, temperature))
    k1, k2, k3 = _cumulants(b, a)
    return k1 * size, k2 * size * size, k3 * size * size * size


def _standardised(k1: Array, k2: Array, k3: Array) -> tuple[Array, Array, Array]:
    """Return mean / sd, sd and skewness. A floor on the variance covers the case of constant Z."""
    spread = k2 > _LEAST_VARIANCE
    sd = jnp.sqrt(jnp.where(spread, k2, _LEAST_VARIANCE))
    inverse = 1 / sd
    return k1 * inverse, sd, jnp.where(spread, k3, 0) * inverse * inverse * inverse


@jax.jit
def _acceptance(a: Array, s: Array, skewness: Array) -> Array:
    """Return the Edgeworth acceptance for a Z of mean a·s and standard deviation s.

    With b = a + s, the part from Z < 0 is exp(κ1 + κ2/2)·Φ(−b), which for large b is infinity
    times zero. There it is φ(a) / (b + K), where K = 1/(b + 2/(b + 3/...)); and the terms of the
    skewness correction that cancel have been cancelled by hand.
    """
    b = a + s
    far = b > _FAR
    # Beyond these limits, the terms that use the clipped values are zero anyway.
    small_a, small_s = jnp.clip(a, -40, 40), jnp.minimum(s, 100)
    density = norm.pdf(small_a)

    near_tail = jnp.exp(jnp.where(far, 0, small_s * (a + s / 2)))
    near_tail *= erfc(jnp.clip(b, -40, _FAR) / 2**0.5) / 2
    near_skew = small_s**3 * near_tail - density * small_s * (small_s - small_a)

    far_b = jnp.where(far, b, _FAR)
    fraction = lax.fori_loop(0, 40, lambda i, k: (40 - i) / (far_b + k), jnp.zeros_like(far_b))
    ratio = jnp.minimum(s / far_b, 100)
    far_tail = density / (far_b + fraction)
    far_skew = small_a**2 * ratio - ratio**3 * far_b * fraction / (1 + fraction / far_b)

    tail = jnp.where(far, far_tail, near_tail)
    skew = jnp.where(far, density * far_skew, near_skew)
    total = erfc(-small_a / 2**0.5) / 2 + tail + skewness / 6 * skew
    return jnp.where(total > 1, 1, jnp.where(total < 0, 0, total))


def _from_cumulants(k1: Any, k2: Any, k3: Any) -> Array:
    given = [checks.floats(name, k) for name, k in (("k1", k1), ("k2", k2), ("k3", k3))]
    if not is_traced(k2):
        checks.positive("k2", k2, or_zero=True)
    return _acceptance(*_standardised(*jnp.broadcast_arrays(*given)))


def gaussian_acceptance(k1: ArrayLike, k2: ArrayLike) -> Array:
    """Return the acceptance E[min(1, e^Z)] for a normal Z of mean `k1` and variance `k2`.

    It is Φ(κ1/√κ2) + exp(κ1 + κ2/2)·Φ(−(κ1 + κ2)/√κ2). The arguments broadcast.

    >>> round(float(gaussian_acceptance(-(2.38**2) / 2, 2.38**2)), 3)
    0.234
    """
    return _from_cumulants(k1, k2, 0.0)


def edgeworth_acceptance(k1: ArrayLike, k2: ArrayLike, k3: ArrayLike) -> Array:
    """Return the acceptance from the three `cumulants` of Z, which broadcast.

    It is `gaussian_acceptance` plus the first Edgeworth term, (κ3/6)·(B + p·(κ1/κ2 − 1)), where B
    is the second term of the Gaussian form and p is the normal density of Z at 0. The series is not
    a probability, so the sum is clipped to [0, 1].
    """
    return _from_cumulants(k1, k2, k3)


def approximate(
    gradient: Array, hessian: Array, variance: Array, temperature: Array, *, skewed: bool
) -> Array:
    """The Gaussian or Edgeworth acceptance, also where the cumulants themselves would overflow."""
    b, a, size = reduced(gradient, hessian, variance, temperature)
    mean, sd, skewness = _standardised(*_cumulants(b, a))
    return _acceptance(mean, sd * size, skewness * skewed)
