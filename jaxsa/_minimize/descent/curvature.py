"""Coordinates in which the energy curves equally in every direction, from second differences.

A fit's Hessian can span twenty orders of magnitude, far more than one set of differences can
resolve. So each measurement is made along the axes that the previous one found, with a step length
that suits each axis, and only has to correct those axes.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxsa._minimize.descent.subproblem import Subproblem
from jaxsa._minimize.state import rounding_of

# Lengths are fractions of `Region.lengths`.
_FIRST_STEP = 1e-4  # This is the fourth root of float64's precision, as suits a second difference.
_LONGEST_STEP = 1e-2  # A longer difference would no longer describe the neighbourhood.
_REACH = 0.25  # A Newton step may go this far.
_AT_BOUND = 1e-6  # A coordinate this near its bound has no room for differences on both sides.
_SIGNAL = 3e3  # A second difference should be this many times the error of an energy.
_TRIES = 6  # The most step lengths that are tried in order to reach that size.
_LEEWAY = 30  # A second difference may miss that size by about this factor.
_RESIZING = 1e-3, 1e2  # The range of the factor by which one try rescales a step.
_RETREAT = 0.03  # The factor on a step that has reached a point where the energy is undefined.
# Steps below this many times the resolution are mostly rounding, so stop shrinking.
_SHORTEST = 1e3
_FLATTEST = 1e-8  # The smallest relative curvature that one measurement can resolve.


class ScaledAxes(NamedTuple):
    """Along each row of `axes` the curvature is 1, or less where a Newton step would go too far."""

    axes: np.ndarray
    aligned: np.ndarray  # Whether row k is along coordinate k, which no other row then moves.
    fall: float  # The decrease in energy that a Newton step predicts.
    blur: float  # The rounding error of the point, measured in these axes.

    def error(self, energy: float) -> float:
        """The rounding error of an energy. In a sum of squares, the residuals cause most of it."""
        return rounding_of(energy) + self.blur * math.sqrt(abs(energy)) + self.blur * self.blur


def along_coordinates(local: Subproblem) -> ScaledAxes | None:
    """Measure the diagonal, with about 2n evaluations. Return None if the energy is flat here."""
    steps, slopes, bends = _differences(local, np.diag(_FIRST_STEP * local.lengths()), None)
    return _frame(local, steps, slopes, bends, np.ones(len(steps), bool))


def in_full(local: Subproblem, before: ScaledAxes, error: float) -> ScaledAxes | None:
    """Measure the Hessian, with about n² evaluations. A coordinate at a bound keeps its axis."""
    room = np.minimum(local.y - local.low, local.high - local.y)
    steps = _within(before.axes * math.sqrt(_SIGNAL * error), _LONGEST_STEP * local.lengths())
    walled = room < np.minimum(abs(steps).max(axis=0), _AT_BOUND * local.lengths())
    if (walled != before.aligned).any() and not before.aligned.all():
        steps = np.diag(abs(steps).max(axis=0))
    origin = local.y
    energy = local.energy
    inner = np.flatnonzero(~walled)
    limit = np.where(walled, np.inf, room / 2)
    steps, slopes, bends = _differences(local, steps, error, limit)
    if len(inner) > 1:
        i, j = np.triu_indices(len(inner), 1)
        pairs = steps[inner[i]] + steps[inner[j]]
        rises = local.energies(origin + np.concatenate([pairs, -pairs])).reshape(2, -1) - energy
        mixed = (rises.sum(axis=0) - bends[inner[i]] - bends[inner[j]]) / 2
        hessian = np.diag(bends[inner])
        hessian[i, j] = hessian[j, i] = np.where(np.isfinite(mixed), mixed, 0)
        size = np.sqrt(np.maximum(abs(bends[inner]), error))
        if np.isfinite(scaled := hessian / size / size[:, None]).all():
            curvatures, turn = np.linalg.eigh(scaled)
            steps[inner] = (turn.T / size) @ steps[inner]
            slopes[inner] = (turn.T / size) @ slopes[inner]
            bends[inner] = np.maximum(abs(curvatures), _FLATTEST)
    return _frame(local, steps, slopes, bends, walled)


def _within(steps: np.ndarray, longest: np.ndarray) -> np.ndarray:
    return np.asarray(steps / np.maximum((abs(steps) / longest).max(axis=1, keepdims=True), 1))


def _differences(
    local: Subproblem, steps: np.ndarray, error: float | None, limit: float | np.ndarray = np.inf
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rescale each row of `steps` to a suitable length for finite differences.

    Return the new steps, and the first and the second difference along each. `error` is the error
    of one energy, or None if that is not yet known.
    """
    y = local.y
    energy = local.energy
    resolution = local.resolution()
    longest = np.minimum(_LONGEST_STEP * local.lengths(), limit)
    wanted = _SIGNAL * (_LEEWAY * rounding_of(energy) if error is None else error)
    most = np.inf if error is None else 3 * _LEEWAY * wanted
    steps, todo = _within(steps, longest), np.arange(len(steps))
    slopes, bends = np.zeros((2, len(steps)))
    for left in reversed(range(_TRIES)):
        own = steps[todo]
        up, down = (((z < local.low) | (z > local.high)).any(axis=1) for z in (y + own, y - own))
        own = np.where(up[:, None], -own, own)
        steps[todo] = own
        other = np.where((up | down)[:, None], 2 * own, -own)  # At a bound, both are on one side.
        first, second = local.energies(y + np.concatenate([own, other])).reshape(2, -1) - energy
        bend = np.where(up | down, second - 2 * first, first + second)
        defined = np.isfinite(bend)
        bends[todo], slopes[todo] = np.where(defined, [bend, first - bend / 2], 0)
        longer = (
            defined & (abs(bend) <= wanted / _LEEWAY) & ((abs(own) / longest).max(axis=1) < 0.5)
        )
        shorter = ~defined | (abs(bend) > most)
        again = longer | (shorter & (abs(own) > _SHORTEST * resolution).any(axis=1))
        if not left or not again.any():
            break
        factor = np.clip(np.nan_to_num(np.sqrt(wanted / abs(bend)), nan=np.inf), *_RESIZING)
        todo = todo[again]
        steps[todo] = _within((own * np.where(defined, factor, _RETREAT)[:, None])[again], longest)
    return steps, slopes, bends


def _frame(
    local: Subproblem, steps: np.ndarray, slopes: np.ndarray, bends: np.ndarray, aligned: np.ndarray
) -> ScaledAxes | None:
    lengths = local.lengths()
    share = (abs(steps) / lengths).max(axis=1) / _REACH
    bends = np.maximum(abs(bends), abs(slopes) * share)
    if not bends.any():
        return None
    flattest = (bends / share**2)[bends > 0].min()
    bends = np.where(bends > 0, bends, flattest * share**2)
    axes = steps / np.sqrt(bends)[:, None]
    slopes = slopes / np.sqrt(bends)
    downhill = -slopes * axes.diagonal()
    pressed = np.where(downhill < 0, local.y <= local.low, local.y >= local.high) & aligned
    try:
        blur = np.linalg.inv(axes / lengths) * (local.resolution() / lengths)[:, None]
    except np.linalg.LinAlgError:
        return None
    frame = ScaledAxes(
        axes, aligned, float((slopes[~pressed] ** 2).sum() / 2), math.hypot(*blur.flat)
    )
    return frame if math.isfinite(frame.fall + frame.blur) else None
