"""jaxsa as a sampler for dimod's binary quadratic models."""

import importlib.util
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from jaxsa import problems, schedules
from jaxsa._core import checks
from jaxsa._engine.grid import Grid
from jaxsa._runner.sweep import sweep

_BASES: Any = ()  # Without dimod the class still exists, so that `from jaxsa import *` works.
if importlib.util.find_spec("dimod") is not None:
    import dimod

    _BASES = dimod.Sampler, dimod.Initialized

_PARAMETERS = "num_reads", "num_sweeps", "beta_range", "seed", "initial_states"
# The default final temperature is so low that about one read in this many has an excited spin.
_READS_FOR_AN_EXCITATION = 100


class DimodSampler(*_BASES):  # type: ignore[misc]
    """A `dimod.Sampler` that anneals all reads at once. It needs ``pip install 'jaxsa[dimod]'``.

    `sample_ising` and `sample_qubo` take the same options as `sample`.
    """

    def __init__(self) -> None:
        if not _BASES:
            raise ImportError("jaxsa.DimodSampler needs dimod: pip install 'jaxsa[dimod]'")

    @property
    def parameters(self) -> dict[str, list[str]]:
        return {name: [] for name in (*_PARAMETERS, "initial_states_generator")}

    @property
    def properties(self) -> dict[str, Any]:
        return {}

    def sample(
        self,
        bqm: Any,
        *,
        num_reads: int | None = None,
        num_sweeps: int = 1000,
        beta_range: Any = None,
        seed: int | None = None,
        initial_states: Any = None,
        initial_states_generator: str = "random",
        **unknown: Any,
    ) -> Any:
        """Anneal a model whose variables have any labels.

        Args:
            bqm: A `dimod.BinaryQuadraticModel`, of spins or bits.
            num_reads: The number of chains; by default that of `initial_states`, or 1.
            num_sweeps: How often each variable is visited.
            beta_range: The first and the last inverse temperature, between which it rises by equal
                factors. By default they follow from the model's biases.
            seed: A whole number below 2³², or None for different samples each time.
            initial_states: Where chains start, in any form that `dimod.as_samples` takes.
            initial_states_generator: What fills up too few of those: "random", "tile" or "none".
            **unknown: Other options are dropped with a warning, as is usual in dimod.

        Returns:
            A `dimod.SampleSet` of each chain's last state. Its `info` has the "beta_range".
        """
        self.remove_unknown_kwargs(**unknown)
        sweeps = checks.integer("num_sweeps", num_sweeps, low=0)
        seed = int(np.random.default_rng().integers(2**32)) if seed is None else seed
        seed = checks.integer("seed", seed, low=0, high=2**32 - 1)
        if initial_states is None:
            labels = list(bqm.variables)
            shape = checks.integer("num_reads", 1 if num_reads is None else num_reads), len(labels)
            values = np.random.default_rng(seed).integers(2, size=shape)
        else:
            given = initial_states, initial_states_generator, num_reads, seed
            first = self.parse_initial_states(bqm, *given).initial_states
            labels, values = list(first.variables), first.record.sample
        spins = np.where(values > 0, 1, -1)
        in_spins = bqm.change_vartype(dimod.SPIN, inplace=False)
        fields, (i, j, couplings), _ = in_spins.to_numpy_vectors(labels)
        fields, couplings = fields.astype(float), couplings.astype(float)
        if not np.isfinite(np.append(fields, couplings)).all():
            raise ValueError("the model has a bias that is NaN or infinite")
        betas = _read_betas(beta_range, fields, i, j, couplings)
        if labels and sweeps:
            upper = np.minimum(i, j), np.maximum(i, j)
            problem = problems.ising(coo_array((couplings, upper), (len(labels),) * 2), fields)
            steps = sweeps * len(labels)
            schedule = schedules.geometric(*1 / betas)
            options = {"chains": len(spins), "starts": spins, "seed": seed, "order": "cyclic"}
            grid = Grid(problem, schedule=schedule, steps=steps, generator="fast", **options)  # type: ignore[arg-type]
            spins = sweep(grid, progress=False).x[0, 0]
        values = (spins if bqm.vartype is dimod.SPIN else spins > 0).astype(np.int8)
        info = {"beta_range": betas.tolist()}
        return dimod.SampleSet.from_samples_bqm((values, labels), bqm, info=info)


def _read_betas(given: Any, fields: Any, i: Any, j: Any, couplings: Any) -> np.ndarray:
    """Return the first and the last inverse temperature, as given or else from the biases.

    By default the temperature falls from the largest typical energy change of a flip to well below
    the smallest bias.
    """
    if given is not None:
        if (betas := checks.positive("beta_range", given)).shape != (2,):
            raise ValueError(f"beta_range must be two numbers, the first and last, got {given!r}")
        return np.asarray(betas)
    biases = abs(np.append(fields, couplings))
    n = len(fields)
    if not biases.any():
        return np.ones(2)
    squares = fields**2 + np.bincount(i, couplings**2, n) + np.bincount(j, couplings**2, n)
    last = np.log(_READS_FOR_AN_EXCITATION * n) / (2 * biases[biases > 0].min())
    return np.array([1 / (2 * np.sqrt(squares.max())), last])
