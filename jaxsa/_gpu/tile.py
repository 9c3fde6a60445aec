"""The body of the fused kernel: 128 threads, in teams that each take one chain through its steps.

Each step first computes all that it will write, and then writes it. The members of a team wait for
each other before and after those writes. No thread ever waits for another warp.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from jaxsa._gpu import threads
from jaxsa._gpu.arithmetic import THREADS, convert, vector
from jaxsa._gpu.indexing import Patched
from jaxsa._gpu.memory import View, storage_type
from jaxsa._gpu.staging import SMALL, Staged, Unsupported
from jaxsa._gpu.teams import Lazy, Team, flat, held, unflat


class Operands(NamedTuple):
    """What the kernel reads. Each field but the first is a list of arrays."""

    limits: Any  # The first step to take, and the one after the last.
    tables: Any
    fixed: Any  # (chains, ...)
    carry: Any  # (chains, ...)
    rows: Any  # (steps, ..., chains)
    shared_rows: Any  # (steps, ...)


class Tile:
    """One block of threads. `refs` are the kernel's references to the flattened `operands`.

    In the last tile, any spare teams repeat the last chain.
    """

    def __init__(self, team_size: int, operands: Operands, refs: Operands, outputs: Any) -> None:
        self._operands = operands
        self._refs = refs
        self._outputs = outputs
        self._team = Team(team_size)
        self._teams = THREADS // team_size
        self._number = lax.axis_index("tile")
        self._chains = len(operands.carry[0])
        chain = self._number * self._teams + self._team.number
        self._chain = lax.min(chain, vector(np.int32(self._chains - 1)))

    def _reading(self, view: View, shape: tuple[int, ...]) -> Lazy:
        return self._team.lazy(shape, lambda at: view.read(flat(at, shape)))

    def _own(self, name: str) -> list[tuple[View, tuple[int, ...]]]:
        """Return a view of this chain's part of each array in the field `name`, with its shape."""
        pairs = zip(getattr(self._refs, name), getattr(self._operands, name), strict=True)
        return [
            (View(ref, like.dtype, self._chain * math.prod(like.shape[1:])), like.shape[1:])
            for ref, like in pairs
        ]

    def _row(self, i: Array) -> list[list[Array]]:
        """Read the inputs of step `i`, in their storage types."""
        found = []
        for name, chains, chain in ("rows", self._chains, self._chain), ("shared_rows", 1, 0):
            pairs = zip(getattr(self._refs, name), getattr(self._operands, name), strict=True)
            for ref, like in pairs:
                size = like.size // len(like)
                first = lax.broadcast(i * size, (THREADS,)) + chain
                view = View(ref, storage_type(like.dtype), first, chains)
                found.append([view.read(k) for k in range(size // chains)])
        return found

    def _as_arrays(self, row: list[list[Array]]) -> list[Lazy]:
        kinds = [(one.shape[1:-1], one.dtype) for one in self._operands.rows]
        kinds += [(one.shape[1:], one.dtype) for one in self._operands.shared_rows]
        return [
            held(shape, [convert(number, dtype) for number in numbers])
            for (shape, dtype), numbers in zip(kinds, row, strict=True)
        ]

    def _interleaved(self, ref: Any, dtype: Any) -> View:
        """View a buffer in which entry k of all the tile's chains is stored contiguously."""
        return View(ref, dtype, self._team.number, self._teams)

    def _output(self, k: int, *row: Array) -> View:
        return self._interleaved(self._outputs[k].at[self._number, *row], self._outputs[k].dtype)

    def _copy(self, source: View, target: View, count: int) -> None:
        def turn(i: Array, _: None) -> None:
            index = self._team.share(count, i)[0]
            target.write(index, source.read(index))

        self._team.loop(0, self._team.turns(count), turn, None, 0)

    def _writes(self, view: View, old: Lazy, new: Lazy) -> list[Callable[[], None]]:
        """Return the deferred writes that turn `old`, an array in shared memory, into `new`."""
        if new is old:
            return []
        if isinstance(new, Patched) and new.base is old:
            writes = list(new.writes)
        else:
            count = math.prod(old.shape)
            if self._team.turns(count) > SMALL:
                raise Unsupported("a step rewrites too large an array")
            places = [self._team.share(count, turn)[0] for turn in range(self._team.turns(count))]
            writes = [(place, new.at(unflat(place, old.shape))) for place in places]
        return [functools.partial(view.write, *write) for write in writes]

    def run(self, staged: Staged, table_ids: list[int], scratch: Any) -> None:
        team = self._team
        carry = self._own("carry")
        spare = iter(scratch)
        pairs = zip(table_ids, self._refs.tables, self._operands.tables, strict=True)
        tables = {key: self._reading(View(ref, one.dtype), one.shape) for key, ref, one in pairs}
        fixed = [
            team.array(shape, self._reading(view, shape).at) for view, shape in self._own("fixed")
        ]
        on_chip, in_registers = {}, {}
        for k, (view, shape) in enumerate(carry):
            if math.prod(shape) > SMALL:
                on_chip[k] = self._interleaved(next(spare), view.dtype)
                self._copy(view, on_chip[k], math.prod(shape))
            else:
                in_registers[k] = self._reading(view, shape).vectors()
        team.wait()
        begin, end = self._refs.limits[0], self._refs.limits[1]
        last = len(self._operands.rows[0]) - 1

        def step(i: Array, state: Any) -> Any:
            # Prefetch the next step's inputs, so that they arrive while this step runs.
            in_registers, row = state
            ahead = self._row(lax.min(i + 1, np.int32(last)))
            old = [
                self._reading(on_chip[k], shape) if k in on_chip else held(shape, in_registers[k])
                for k, (_, shape) in enumerate(carry)
            ]
            new = threads.run(team, staged, [*fixed, *old, *self._as_arrays(row)], tables)
            for k in range(len(carry), len(new)):
                for place, value in enumerate(new[k].vectors()):
                    self._output(k, i).write(place, value)
            in_registers = {k: new[k].vectors() for k in in_registers}
            writes = [one for k in on_chip for one in self._writes(on_chip[k], old[k], new[k])]
            if writes:
                team.wait()
                for write in writes:
                    write()
                team.wait()
            return in_registers, ahead

        first = in_registers, self._row(lax.min(begin, np.int32(last)))
        final, _ = team.loop(begin, end, step, first, 1)
        for k, values in final.items():
            for place, value in enumerate(values):
                self._output(k).write(place, value)
        for k, view in on_chip.items():
            self._copy(view, self._output(k), math.prod(carry[k][1]))
