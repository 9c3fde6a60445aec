"""Chains of one cell that trade states: give one of these as ``Grid(cooperation=...)``.

Consecutive chains form a team, which meets after every so many steps. Teams are independent of
each other, and the chains of a team are not.

>>> import jaxsa
>>> ladder = jaxsa.cooperation.replica_exchange([1, 2, 4, 8])
>>> jaxsa.Grid(jaxsa.problems.rastrigin(5), cooperation=ladder, chains=32).shape
(1, 1, 32)
"""

from jaxsa.cooperation._cooperation import Cooperation, population, replica_exchange

__all__ = ["Cooperation", "population", "replica_exchange"]
