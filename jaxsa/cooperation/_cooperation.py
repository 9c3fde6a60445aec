"""What the chains of a team do when they meet."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsa._core import checks
from jaxsa._core.metropolis import accepts, difference
from jaxsa._core.tree import is_traced, node, static


class Meeting(NamedTuple):
    """The inputs of one exchange within a team, as JAX or NumPy arrays."""

    energy: Any  # (team,)
    exponential: Any  # (team,) draws of Exp(1).
    before: Any  # The temperature since the last meeting.
    now: Any  # The temperature from here on.
    number: Any  # How many meetings came before.


class Trade(NamedTuple):
    """The outcome of an exchange, for each chain of the team."""

    source: Any  # The index of the chain whose state it takes.
    offered: Any  # Whether it counts towards the denominator of `Result.exchange_rate`.
    taken: Any  # Whether it counts towards the numerator.


class Cooperation(abc.ABC):
    """A way for chains to trade states. Build one with `population` or `replica_exchange`.

    Attributes:
        every: The number of steps between meetings.
    """

    every: int

    @abc.abstractmethod
    def team_size(self, chains: int) -> int:
        """Return how many of a cell's `chains` form one team."""

    @abc.abstractmethod
    def meet(self, meeting: Meeting, xp: Any = jnp) -> Trade:
        """Decide whose state each chain of a team takes. `xp` is `jax.numpy` or `numpy`."""

    @property
    def heat_factors(self) -> Any:
        """The factor on the temperature of each chain in a team, or None if they all share it."""
        return None

    @property
    def holds_temperature(self) -> bool:
        """True if the temperature must stay constant between meetings."""
        return False


@node
class Population(Cooperation):
    size: int | None = static()
    every: int = static()

    def team_size(self, chains: int) -> int:
        return self.size or chains

    def meet(self, meeting: Meeting, xp: Any = jnp) -> Trade:
        energy = meeting.energy
        own = xp.arange(len(meeting.energy))
        finite = xp.isfinite(energy)
        # Cooling to T = 0 keeps only the lowest states. Once T is 0, all finite states weigh the
        # same.
        cooling = xp.where(meeting.before > 0, 1 / meeting.now - 1 / meeting.before, 0)
        signed = xp.where(finite, xp.where(cooling < 0, -energy, energy), xp.inf)
        above = signed - signed.min()
        weights = xp.where(finite, xp.where(above == 0, 1, xp.exp(-abs(cooling) * above)), 0)
        edges = xp.cumsum(weights)
        # Systematic resampling: one uniform draw places evenly spaced pointers.
        pointers = (own - xp.expm1(-meeting.exponential[0])) * (edges[-1] / len(own))
        last = xp.where(weights > 0, own, 0).max()
        source = xp.minimum(xp.searchsorted(edges, pointers, side="right"), last)
        source = xp.where((weights == weights[0]).all(), own, source)
        kept = source[xp.minimum(xp.searchsorted(source, own), len(own) - 1)] == own
        return Trade(source, xp.ones_like(kept), ~kept)

    @property
    def holds_temperature(self) -> bool:
        return True


@node
class ReplicaExchange(Cooperation):
    ladder: Any
    every: int = static()

    def team_size(self, chains: int) -> int:
        return len(self.ladder)

    def meet(self, meeting: Meeting, xp: Any = jnp) -> Trade:
        energy = meeting.energy
        own = xp.arange(len(meeting.energy))
        coldness = (1 / self.ladder).astype(energy.dtype)
        change = difference(xp.roll(energy, -1), energy, xp) * (coldness - xp.roll(coldness, -1))
        offered = (own % 2 == meeting.number % 2) & (own < len(own) - 1)
        taken = offered & accepts(change, meeting.now, meeting.exponential, 0)
        return Trade(own + taken - xp.roll(taken, 1), offered, taken)

    @property
    def heat_factors(self) -> Any:
        return self.ladder


def _read_every(every: Any) -> int:
    steps = checks.integer("every", every, high=2**30)
    if steps & (steps - 1):
        below = 1 << (steps.bit_length() - 1)
        raise ValueError(
            f"every must be a power of two, as the blocks of steps are: got {steps}, try {below} "
            f"or {2 * below}"
        )
    return steps


def population(size: int | None = None, *, every: int = 64) -> Cooperation:
    """Population annealing: as T falls, low states are copied and high ones dropped.

    The temperature is held between meetings, at the schedule's value for the last of those
    steps. A meeting resamples with weights exp(−(1/T_next − 1/T_last)·f). The first one comes
    before step 0, and takes the schedule's first value as T_last. A population that starts at
    equilibrium at that temperature then keeps to the Boltzmann law, even across barriers that no
    chain can cross any more, with a bias of order 1/size.

    Args:
        size: The chains in a population; by default all of a cell's. Several populations in a
            cell give standard errors, and can run on several cores.
        every: The steps between meetings, a power of two.
    """
    return Population(size if size is None else checks.integer("size", size, 2), _read_every(every))


def replica_exchange(ladder: Any, *, every: int = 64) -> Cooperation:
    """Parallel tempering: chain c runs at T · ladder[c % len(ladder)], and its σ² grows alike.

    At a meeting the even pairs of neighbours, or in turn the odd pairs, swap states with
    probability min(1, exp((1/Tᵢ − 1/Tⱼ)(fᵢ − fⱼ))). Each chain keeps its temperature and samples
    the Boltzmann law at it, so ``result.x[:, :, ::len(ladder)]`` are the coldest.

    Args:
        ladder: Rising factors on the schedule's temperature, such as ``np.geomspace(1, 20, 8)``.
        every: The steps between meetings, a power of two.
    """
    factors = checks.positive("ladder", ladder)
    rising = factors.ndim == 1 and (is_traced(factors) or (np.diff(factors) > 0).all())
    if not rising or len(factors) < 2:
        raise ValueError(
            "ladder must be two or more rising factors on the temperature, such as [1, 2, 4], "
            f"got {ladder!r}"
        )
    return ReplicaExchange(factors, _read_every(every))


def check_cooperation(cooperation: Any, chains: int) -> Cooperation | None:
    if cooperation is None:
        return None
    if not isinstance(cooperation, Cooperation):
        raise TypeError(
            "cooperation must be jaxsa.cooperation.population() or "
            f"jaxsa.cooperation.replica_exchange(ladder), got {cooperation!r}"
        )
    if chains % (team := cooperation.team_size(chains)):
        raise ValueError(
            f"chains={chains} cannot form teams of {team}: use chains={-(-chains // team) * team}"
        )
    return cooperation
