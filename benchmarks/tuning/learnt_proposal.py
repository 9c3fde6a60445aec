"""A learnt proposal against the best isotropic one, on a correlated Gaussian.

The Gaussian has 8 coordinates, with the correlation 0.9^|i − j|. The proposal is a Gaussian whose
mean is linear in the state and whose covariance is free, trained by Adam on the logarithm of the
jump distance. A second proposal learns the covariance alone, and so stays a random walk.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsa
from benchmarks.common import describe, header, row
from jaxsa import moves

N, CHAINS = 8, 8192
COVARIANCE = 0.9 ** abs(np.arange(N)[:, None] - np.arange(N))
PRECISION = np.linalg.inv(COVARIANCE)
PROBLEM = jaxsa.Problem(lambda x: x @ PRECISION @ x / 2, x0=np.zeros(N))


def parts(p, x):
    """The mean of the proposal, and the triangular root of its precision."""
    root = jnp.tril(p["lower"], -1) + jnp.eye(N)
    return x + (p["pull"] @ x if "pull" in p else 0), jnp.exp(p["log_scale"])[:, None] * root


def sample(p, key, x):
    mean, root = parts(p, x)
    return mean + jnp.linalg.inv(root) @ jax.random.normal(key, x.shape)


def log_density(p, new, x):
    mean, root = parts(p, x)
    return p["log_scale"].sum() - jnp.sum((root @ (new - mean)) ** 2) / 2


def trained(parameters, iterations):
    def loss(p, seed):
        move = moves.parametric(sample, log_density, p)
        return -jnp.log(
            jaxsa.jump_distance(PROBLEM, 1.0, move=move, seed=seed, steps=200, burn_in=400)
        )

    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, iterations))
    state, slope = optimiser.init(parameters), jax.jit(jax.grad(loss))
    for seed in range(iterations):
        step, state = optimiser.update(slope(parameters, seed), state)
        parameters = optax.apply_updates(parameters, step)
    return moves.parametric(sample, log_density, parameters)


def measured(**options):
    """From the origin, so that the last states test the law; the jumps come from a second run."""
    grid = jaxsa.Grid(PROBLEM, chains=CHAINS, steps=3000, seed=10_000, **options)
    x = jaxsa.sweep(grid, progress=False).x[0, 0]
    jumps = jaxsa.sweep(
        grid.replace(starts=x, steps=500, seed=10_001), progress=False
    ).jump_distance
    products = x[:, :, None] * x[:, None, :]
    errors = abs(products.mean(axis=0) - COVARIANCE) / (products.std(axis=0) / CHAINS**0.5)
    return jumps.mean(), jumps.std() / CHAINS**0.5, errors.max()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=200)
    iterations = parser.parse_args().iterations
    describe()
    grid = jaxsa.Grid(PROBLEM, d=[1, 2, 4, 8], sigma2=np.geomspace(0.1, 10, 13), steps=5000)
    jumps = jaxsa.sweep(grid, progress=False).jump_distance.mean(axis=-1)
    i, j = np.unravel_index(jumps.argmax(), jumps.shape)
    walk = {"lower": np.zeros((N, N)), "log_scale": np.ones(N)}
    rows = {
        f"isotropic, d = {grid.d[i]}": measured(d=grid.d[i], sigma2=grid.sigma2[j]),
        "learnt covariance": measured(move=trained(walk, iterations)),
        "learnt covariance and mean": measured(
            move=trained(walk | {"pull": np.zeros((N, N))}, iterations)
        ),
    }
    header("Proposal", "Jump distance", "Ratio", "Largest error of a covariance, in errors")
    for name, (jump, _, worst) in rows.items():
        row(
            name.capitalize(),
            f"{jump:.3g}",
            f"{jump / next(iter(rows.values()))[0]:.0f}×",
            f"{worst:.1f}",
        )
