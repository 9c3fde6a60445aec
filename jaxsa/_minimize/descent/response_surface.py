"""Find the bottom of a noisy well by fitting quadratics to clouds of points around it."""

import contextlib

import numpy as np

from jaxsa._minimize.context import Context
from jaxsa._minimize.state import Stop

_LARGEST_FULL = 12  # With more coordinates, the mixed terms would take too many points to fit.
_FIRST, _WIDEST = 0.01, 0.15  # The cloud's width, as a share of `Region.lengths`.
_RISE = 6  # A typical point of the cloud should lie so many noise levels above the bottom.
_NUMBERS = 2**22  # The matrix of one fit holds at most so many.
_SMALL_CLOUDS, _GROWTH = 4, 1.5  # A few small clouds find the shape, and then they grow.
_POINTS_PER_TERM, _SMALL_SHARE = 4, 0.02  # A small cloud's points: per term, or of all, if more.
_STEP_SHARES = 0.5 ** np.arange(6)  # A step is halved until it is feasible.
_RESHAPING = 0.1, 2.5  # The least and the most that one fit may scale an axis of the cloud by.
_LONGEST_STEP = 1.5  # The fit is trusted within this many widths of the cloud.


def locate(context: Context, evaluations: int) -> np.ndarray:
    """Return a feasible point near the best, which the fits say is lower."""
    region, noise = context.region, context.state.noise
    x, chosen = context.state.best.x, np.flatnonzero(region.continuous)
    size, lengths = len(chosen), region.lengths(x)[chosen]
    i, j = np.triu_indices(size) if size <= _LARGEST_FULL else np.diag_indices(size)
    axes, terms = np.diag(_FIRST * lengths), 1 + size + len(i)
    count, stage = max(_POINTS_PER_TERM * terms, int(_SMALL_SHARE * evaluations)), 0

    def shifted(offsets: np.ndarray) -> np.ndarray:
        points = np.tile(x, (len(offsets), 1))
        points[:, chosen] += offsets @ axes
        return np.clip(points, region.low, region.high)

    with contextlib.suppress(Stop):
        while size and noise and min(evaluations, _NUMBERS // terms) >= 2 * terms:
            count = int(count * _GROWTH) if stage > _SMALL_CLOUDS else count
            count = min(evaluations if evaluations < 2 * count else count, _NUMBERS // terms)
            evaluations, stage = evaluations - count, stage + 1
            normal = context.random.standard_normal((count // 2, size))
            points = shifted(np.concatenate([normal, -normal]))
            energies = context.objective.energies(points)
            if (kept := energies < np.inf).sum() < 2 * terms:
                axes /= 2
                continue
            z = np.linalg.solve(axes.T, (points - x)[kept][:, chosen].T).T
            matrix = np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j]])
            fitted, hessian = np.linalg.lstsq(matrix, energies[kept])[0], np.zeros((size, size))
            hessian[i, j] = fitted[1 + size :]
            curvatures, turn = np.linalg.eigh(hessian + hessian.T)
            # A curvature that the noise could have caused must not send the point far.
            curvatures = np.maximum(abs(curvatures), 3 * noise / np.sqrt(len(z)))
            step = np.clip(-fitted[1 : 1 + size] @ turn / curvatures, -_LONGEST_STEP, _LONGEST_STEP)
            tried = shifted(np.outer(_STEP_SHARES, step @ turn.T))
            x = next(iter(tried[context.constraints.violations(tried) == 0]), x)
            widths = np.clip(np.sqrt(2 * _RISE * noise / size / curvatures), *_RESHAPING)
            axes = widths[:, None] * turn.T @ axes
            axes /= np.maximum((abs(axes) / lengths).max(axis=1, keepdims=True) / _WIDEST, 1)
    return x
