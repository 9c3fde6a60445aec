"""Find the bottom of a noisy well by fitting quadratics to clouds of points around it."""

import contextlib

import numpy as np

from jaxsa._minimize.context import Context
from jaxsa._minimize.state import Stop

_LARGEST_FULL = 12  # With more coordinates, the mixed terms would take too many points to fit.
# The cloud's first and largest width, as fractions of `Region.lengths`.
_FIRST, _WIDEST = 0.01, 0.15
_RISE = 6  # A typical point of the cloud should lie this many noise levels above the bottom.
_NUMBERS = 2**22  # The most entries in the matrix of one fit.
_SMALL_CLOUDS = 4  # The clouds stay small until after this stage, while they find the well's shape.
_GROWTH = 1.5  # Each later cloud has this many times as many points as the one before.
# A small cloud has this many points for each term of the quadratic, or this fraction of all the
# evaluations if that is more.
_POINTS_PER_TERM, _SMALL_SHARE = 4, 0.02
_STEP_SHARES = 0.5 ** np.arange(6)  # A step is halved until it is feasible.
_RESHAPING = 0.1, 2.5  # The least and the most that one fit may scale an axis of the cloud by.
_LONGEST_STEP = 1.5  # The fit is trusted within this many widths of the cloud.


def locate(context: Context, evaluations: int) -> np.ndarray:
    """Return a feasible point near the best, which the fits say is lower."""
    region, noise = context.region, context.state.noise
    x = context.state.best.x
    chosen = np.flatnonzero(region.continuous)
    size = len(chosen)
    lengths = region.lengths(x)[chosen]
    i, j = np.triu_indices(size) if size <= _LARGEST_FULL else np.diag_indices(size)
    axes = np.diag(_FIRST * lengths)
    terms = 1 + size + len(i)
    count = max(_POINTS_PER_TERM * terms, int(_SMALL_SHARE * evaluations))
    stage = 0

    def shifted(offsets: np.ndarray) -> np.ndarray:
        points = np.tile(x, (len(offsets), 1))
        points[:, chosen] += offsets @ axes
        return np.clip(points, region.low, region.high)

    with contextlib.suppress(Stop):
        while size and noise and min(evaluations, _NUMBERS // terms) >= 2 * terms:
            count = int(count * _GROWTH) if stage > _SMALL_CLOUDS else count
            count = min(evaluations if evaluations < 2 * count else count, _NUMBERS // terms)
            evaluations = evaluations - count
            stage = stage + 1
            normal = context.random.standard_normal((count // 2, size))
            points = shifted(np.concatenate([normal, -normal]))
            energies = context.objective.energies(points)
            if (kept := energies < np.inf).sum() < 2 * terms:
                axes /= 2
                continue
            z = np.linalg.solve(axes.T, (points - x)[kept][:, chosen].T).T
            matrix = np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j]])
            fitted = np.linalg.lstsq(matrix, energies[kept])[0]
            hessian = np.zeros((size, size))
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
