"""Acceptance predicted from the gradient and Hessian of the energy.

Under a second-order model, a Gaussian increment ξ on the moved coordinates gives

    Z = −Δf/T = −(gᵀξ + ξᵀHξ/2) / T,

and the acceptance is E[min(1, e^Z)]. Everything here works under `jit`, `vmap` and `grad`.
"""

from jaxsa.theory._closed_forms import cumulants, edgeworth_acceptance, gaussian_acceptance
from jaxsa.theory._predict import Prediction, predict
from jaxsa.theory._quadratic import quadratic_acceptance

__all__ = [
    "Prediction",
    "cumulants",
    "edgeworth_acceptance",
    "gaussian_acceptance",
    "predict",
    "quadratic_acceptance",
]
