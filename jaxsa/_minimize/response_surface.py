"""Find the bottom of a noisy well by fitting quadratics to clouds of points around it."""

import contextlib

import numpy as np

from jaxsa._minimize.budget import Stop
from jaxsa._minimize.context import SearchContext

# These are heuristics.
_LARGEST_FULL = 12  # Above so many coordinates, the quadratic has no mixed terms.
_FIRST, _WIDEST = 0.01, 0.15  # The cloud's width, as a share of `Region.lengths`.
_RISE = 6  # A typical point of the cloud should lie so many noise levels above the bottom.
_NUMBERS = 2**22  # The most in the matrix of one fit.


def refine(context: SearchContext, evaluations: int) -> np.ndarray:
    """Return a feasible point near the best. Small clouds find the shape, and then large ones."""
    region, objective, noise = context.region, context.objective, context.budget.noise
    x, chosen = context.budget.x.copy(), np.flatnonzero(context.region.continuous)
    size, lengths = len(chosen), region.lengths(x)[chosen]
    i, j = np.triu_indices(size) if size <= _LARGEST_FULL else np.diag_indices(size)
    axes, terms = np.diag(_FIRST * lengths), 1 + size + len(i)
    least, most = max(4 * terms, evaluations // 50), _NUMBERS // terms
    with contextlib.suppress(Stop):
        for stage in range(100):
            count = min(int(least * 1.5 ** max(stage - 4, 0)), most)
            count = min(evaluations, most) if evaluations < 2 * count else count
            if not size or count < 2 * terms:
                break
            evaluations -= count
            normal, points = (
                context.random.standard_normal((count // 2, size)),
                np.tile(x, (count // 2 * 2, 1)),
            )
            points[:, chosen] += np.concatenate([normal, -normal]) @ axes
            points = np.clip(points, region.low, region.high)
            energies = objective.energies(points)
            if (kept := energies < np.inf).sum() < 2 * terms:
                axes /= 2
                continue
            z = np.linalg.solve(axes.T, (points - x)[kept][:, chosen].T).T
            matrix = np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j]])
            fitted, hessian = np.linalg.lstsq(matrix, energies[kept])[0], np.zeros((size, size))
            hessian[i, j] = fitted[1 + size :]
            bends, turn = np.linalg.eigh(hessian + hessian.T)
            # A bend that the noise could have caused must not send the point far.
            bends = np.maximum(abs(bends), 3 * noise / np.sqrt(len(z)))
            step = np.clip(-fitted[1 : 1 + size] @ turn / bends, -1.5, 1.5) @ turn.T
            for share in 0.5 ** np.arange(6):
                moved = x.copy()
                moved[chosen] += share * step @ axes
                moved = np.clip(moved, region.low, region.high)
                if objective.violations(moved[None])[0] == 0:
                    x = moved
                    break
            axes = (
                np.clip(np.sqrt(2 * _RISE * noise / size / bends), 0.1, 2.5)[:, None]
                * turn.T
                @ axes
            )
            axes /= np.maximum((abs(axes) / lengths).max(axis=1, keepdims=True) / _WIDEST, 1)
    return x
