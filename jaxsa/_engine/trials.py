"""The trials of a user's `change` and joint move, and what becomes an error or a warning."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsa._core.jax_internals import is_staging
from jaxsa._core.tree import is_traced, to_host
from jaxsa._engine import change_check, joint_check
from jaxsa._kernels.state import Model

# Near a start such as all zeros, small moves change the energy too little for a fault to show
# above its rounding. So `change` is also tried with moves that are this many times as long.
_LARGER = 16
_ADVICE = 'It must be for all {} sites moving at once; kernel="indexed" runs without it'


class Trial(NamedTuple):
    """The parts of a traced grid that decide its proposals."""

    model: Model
    start: Any  # The rows of one chain's start, or None if the problem gives it.
    sigma2: Any
    d: tuple[int, ...]
    variance: str
    dtype: str

    def sigmas(self, d: int) -> np.ndarray:
        """The smallest and the largest standard deviation of an increment at this d."""
        variances = np.asarray(self.sigma2) / (d if self.variance == "budget" else 1)
        return np.unique(np.sqrt([variances.min(), variances.max()])).astype(self.dtype)


def on_real_numbers() -> contextlib.AbstractContextManager[Any]:
    """A context in which trials run on concrete values, even under the user's own `jax.jit`."""
    return jax.ensure_compile_time_eval() if is_staging() else contextlib.nullcontext()


def _change_faults(trial: Trial, factor: int = 1) -> Iterator[str]:
    model, traced = trial.model, trial.model.problem.traced_changes
    if not (traced or model.move.gives_change) or is_traced(trial):
        return
    if model.move.moves_other_sites:
        with on_real_numbers():
            sigma = trial.sigmas(1)[0]
            fault = factor == 1 and change_check.disagreement(model, 1, trial.start, sigma)
        yield from [f"{fault}. It must be the new energy minus the old"] if fault else []
        return
    assert traced is not None
    for d in sorted(set(trial.d)):
        if (max(d, 2) if model.move.swaps else d) in traced:
            for sigma in trial.sigmas(d) if factor == 1 else factor * trial.sigmas(d)[-1:]:
                with on_real_numbers():
                    fault = change_check.disagreement(model, d, trial.start, sigma)
                if fault is not None:
                    yield f"{fault}. {_ADVICE.format(max(d, 2) if model.move.swaps else d)}"


def check_change(trial: Trial) -> None:
    """Raise a ValueError if `change` is wrong for moves of the grid's own, from its start."""
    for fault in _change_faults(trial):
        raise ValueError(f"change disagrees with the energy: {fault}")


def doubts_of_larger_moves(trial: Trial) -> list[str]:
    """A `change` that is wrong only for larger moves may still be right wherever the run goes."""
    for fault in _change_faults(trial, _LARGER):
        return [f"With moves {_LARGER} times as long, change disagrees with the energy: {fault}."]
    return []


def doubts_near(trial: Trial, rows: np.ndarray) -> list[str]:
    """Try `change` again from a state that the run has reached."""
    for fault in _change_faults(trial._replace(start=rows)):
        return [f"Near the best state, change disagrees with the energy: {fault}."]
    return []


def check_joint_moves(trial: Trial) -> list[str]:
    """Raise a ValueError if the mask spoils a joint move, and return warnings if it may."""
    if not is_traced(trial):
        with on_real_numbers():
            joint_check.check_permutations(trial.model, trial.start, trial.sigmas(1)[-1])
    moves = list(joint_check.joint_parts(trial.model.move))
    if not moves or is_traced(trial):
        return []
    model = to_host(trial.model)
    doubts = []
    for d in sorted(set(trial.d)):
        for move in moves:
            with on_real_numbers():
                found = joint_check.cut_short(model, move, d, trial.start, trial.sigmas(d)[-1])
            if found is not None and found.fatal:
                raise ValueError(found.text)
            doubts += [found.text] if found else []
    return doubts[:1]
