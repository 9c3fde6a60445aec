"""Annealing of a compiled energy. The engine is imported and compiled only when its turn comes."""

from typing import Any

import numpy as np

from jaxsa._minimize.context import SearchContext
from jaxsa._minimize.methods.anneal import Annealing, Stage
from jaxsa._minimize.methods.deferred import Deferred
from jaxsa._minimize.methods.local import LocalSearch
from jaxsa._minimize.scales import Scales

_CPU_CHAINS, _ACCELERATOR_CHAINS = 16, 256  # These are heuristics.


class CompiledAnnealing(Annealing):
    share = 1

    def __init__(self, context: SearchContext, local: LocalSearch) -> None:
        on_cpu = context.compiled.workers.devices.on_cpu
        super().__init__(context, local, _CPU_CHAINS if on_cpu else _ACCELERATOR_CHAINS)
        self._deferred = Deferred(context, self._build, at_once=self.asked_for)

    @staticmethod
    def suits(context: SearchContext, local: LocalSearch) -> bool:
        return context.can_compile

    def is_ready(self, scales: Scales) -> bool:
        return self._deferred.get() is not None

    def _build(self, context: SearchContext) -> Any:
        from jaxsa._minimize.methods.anneal.kernels import Kernels

        self.count = self.affordable_chains()
        self._kernels = Kernels(context, self.count)
        return self._kernels

    def new_chains(self, x: np.ndarray, energy: np.ndarray) -> Any:
        return self._kernels.new_chains(x, energy)

    def cost(self, steps: int) -> int:
        return self._kernels.cost(steps)

    def walk(self, chains: Any, stage: Stage) -> Any:
        return self._kernels.walk(chains, stage)
