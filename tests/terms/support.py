"""Find the terms of a function, and compare the changes that they give with the function."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsa
from jaxsa._engine import admission
from jaxsa.problems._discovery import analyse


def discovery_of(energy, x0, **options):
    """What the analysis finds, whether or not it would be faster, and the problem."""
    problem = jaxsa.Problem(energy, x0, **options)
    grid = admission.traced(jaxsa.Grid(problem)).grid
    traced = grid.problem.energy
    unknown = (False,) * len(jax.tree.leaves(traced))
    return analyse(traced, problem.space, grid.dtype, unknown), problem


def largest_error(structure, problem, d, spread=0.2):
    """Of the change, as a share of the energies, over moves that take in every site.

    Half of the moves take consecutive sites, which tend to share terms.
    """
    random, (n, size) = np.random.default_rng(0), problem.space.rows
    near = (np.arange(n)[:, None] + np.arange(d)) % n
    sites = np.concatenate([near, [random.choice(n, d, replace=False) for _ in range(n)]])
    rows = problem.start_rows + spread * random.uniform(-1, 1, (n, size))
    new = rows[sites] + spread * random.uniform(-1, 1, (*sites.shape, size))

    def both(rows, sites, new):
        after = problem.energy_of_rows(rows.at[sites].set(new))
        return structure.change(rows, sites, rows[sites], new), after, problem.energy_of_rows(rows)

    each = jax.jit(jax.vmap(both, (None, 0, 0)))
    change, after, before = map(np.asarray, each(jnp.asarray(rows), sites.astype(np.int32), new))
    assert np.isfinite(before).all()
    finite = np.isfinite(after)
    assert finite.any()
    assert not (change[~finite] < np.inf).any()
    errors = abs(change - (after - before)) / (1 + abs(before) + abs(after))
    return errors[finite].max()
