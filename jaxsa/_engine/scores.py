"""Derivatives of equilibrium statistics, gathered by a move that watches another.

Let h be a step's acceptance probability, alone or times its squared jump. The stationary law does
not depend on the proposal. So for any number θ of a proposal with the density q,

    ∂E[h]/∂θ = Cov(h, ∂log q/∂θ) + E[∂h/∂θ],

where both states are held fixed, and h depends on θ only through the Hastings term. That needs no
derivative of the energy, so it holds at walls and jumps. The stationary law does depend on T:

    ∂E[h]/∂T = E[∂h/∂T] + Cov(h, f) / T².
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core.space import Space
from jaxsa._core.tree import evolve, node, static
from jaxsa._engine.watching import Watching
from jaxsa.moves._move import Outcome, Selection

STATISTICS = ("acceptance", "jump_distance")
_ROWS = ("one", *STATISTICS)


@node
class Scored(Watching):
    """Sums (1, acceptance, jump) times each of some columns, under the key "row*column".

    The columns of the `moving` numbers are named by their paths. They have only the rows of 1 and
    of `statistic`.
    """

    in_sigma: bool = static(default=True)
    in_temperature: bool = static(default=False)
    per_coordinate: bool = static(default=False)
    statistic: str = static(default="acceptance")
    metric: Any = None  # Rows that divide the shift, to measure jumps in other units.

    def init_memory(self, space: Space, dtype: Any) -> Any:
        if self.adapts:
            raise NotImplementedError(
                "an adaptive move forgets the sigma2 that it starts from, and has no exact "
                "equilibrium: differentiate the move inside, or use jaxsa.tune or jaxsa.expected"
            )
        columns = ["one", "score", *(["energy", "warming"] if self.in_temperature else [])]
        sums = {f"{row}*{column}": np.zeros((), dtype) for row in _ROWS for column in columns}
        for path, zeros in self.zeros(dtype).items():
            sums |= {f"one*{path}": zeros, f"{self.statistic}*{path}": zeros}
        if self.per_coordinate:
            sums["sites"] = np.zeros((space.sites, 3, 1 + space.site_size), dtype)
        return {
            **super().init_memory(space, dtype),
            "recent": sums,
            "total": sums,
            "zero": np.zeros((), dtype),
        }

    def update_memory(self, memory: Any, noise: Any, selection: Selection, outcome: Outcome) -> Any:
        log_chance, power = self.log_chance(outcome)
        shift = outcome.shift
        chance = jnp.exp(log_chance)
        if self.metric is not None:
            shift = shift / selection.take(self.metric)
        rows = [jnp.ones_like(chance), chance, jnp.where(chance > 0, chance * jnp.sum(shift**2), 0)]
        score: Array = jnp.zeros_like(shift)
        if self.in_sigma or self.per_coordinate:
            score = self.score_of_sigma(noise, selection)
        columns: dict[str, Any] = {"one": 1, "score": score.sum()}
        if self.in_temperature:
            columns["energy"] = jnp.nan_to_num(outcome.energy - memory["zero"], posinf=0, neginf=0)
            columns["warming"] = jnp.where(power > 0, power * outcome.change, 0)
        sums = dict(memory["recent"])
        for name, row in zip(_ROWS, rows, strict=True):
            for column, value in columns.items():
                sums[f"{name}*{column}"] += row * value
        for name, of_ratio in ("one", 0), (self.statistic, power):
            for path, slope in self.gradient(noise, selection, of_ratio).items():
                sums[f"{name}*{path}"] += (rows[_ROWS.index(name)] * slope).astype(chance.dtype)
        if self.per_coordinate:
            own = jnp.concatenate([jnp.ones_like(score[:, :1]), score], axis=1)
            products = jnp.stack(rows)[None, :, None] * own[:, None, :]
            sums["sites"] = selection.add(sums["sites"], products)
        return {**super().update_memory(memory, noise, selection, outcome), "recent": sums}

    def close_block(self, memory: Any) -> Any:
        """Add the block's sums to the totals. Summing by blocks loses less to rounding."""
        recent = jax.tree.map(jnp.zeros_like, memory["recent"])
        return {**super().close_block(memory), "recent": recent, "total": sums_of(memory)}


def sums_of(memory: Any) -> dict[str, Any]:
    return {name: total + memory["recent"][name] for name, total in memory["total"].items()}


def restarted(chains: Any, xp: Any = jnp) -> Any:
    """Chains whose sums start afresh, with energies measured from their present mean."""
    finite = xp.isfinite(chains.energy)
    mean = xp.where(finite, chains.energy, 0).sum() / xp.maximum(finite.sum(), 1)
    sums = jax.tree.map(xp.zeros_like, chains.memory["recent"])
    zero = xp.full_like(chains.energy, mean)
    return evolve(chains, memory={**chains.memory, "recent": sums, "total": sums, "zero": zero})


def covariance(sums: dict[str, Any], statistic: str, column: str) -> Any:
    """Each chain's share of Cov(statistic, column), about the means over the last axis."""
    count = sums["one*one"]
    own, other = sums[f"{statistic}*one"] / count, sums[f"one*{column}"] / count
    mean = own.mean(axis=-1, keepdims=True)
    return sums[f"{statistic}*{column}"] / count - mean * other


def site_covariance(sites: Any, statistic: str) -> tuple[Any, Any]:
    """From "sites" summed over chains: Σ (h − mean h)·score by coordinate, and Σ h by site."""
    ones, own = sites[:, 0], sites[:, _ROWS.index(statistic)]
    mean = own[:, :1] / (ones[:, :1] + (ones[:, :1] == 0))
    return own[:, 1:] - mean * ones[:, 1:], own[:, :1]
