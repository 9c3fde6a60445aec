"""Split the value of a function into a sum of terms, and perhaps a function of a few other sums.

The split works down from the value, through additions and constant factors, until it meets
elements that are not sums. One that reads a few sites is a term. One that reads many, such as the
square of a total, is part of the outer function, and its own operands are split in turn.
"""

import dataclasses
import heapq
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsa._terms.elements import (
    COORDINATE,
    LONG_SUM,
    SUM,
    Constant,
    Elements,
    Ids,
    Kind,
    Origin,
    ScalarOperation,
    conversion,
    summands_of,
)
from jaxsa._terms.obstacle import OWN_CHANGE, Obstacle
from jaxsa._terms.reading import Reading

MOST_SUMS = 8  # The most sums that the outer function may take. Every step updates them all.
_MOST_OUTER = 200  # The most operations in the outer function.
# An element that reads more than about this many sites is called wide, and cannot be a term.
_WIDE = 27
_ADDITIONS = ("add", "add_any", "sub", SUM, LONG_SUM)
_FLOATS = np.dtype("float32"), np.dtype("float64")
# Sums are split only in these types. In others, splitting would change how they round or overflow.
_PLAIN_TYPES = *_FLOATS, np.dtype("int32"), np.dtype("int64")


@dataclasses.dataclass(frozen=True)
class WeightedBatch:
    """The sum of ``weight * factor * element`` over some elements of one kind."""

    kind: Kind
    rows: np.ndarray
    weights: np.ndarray  # In float64.
    origin: Origin  # The origin of the weights.
    factors: Ids | None = None  # The factors that are not known numbers, so cannot be weights.


class Split(NamedTuple):
    """The value is the sum of the `terms`, plus the element `outer`, plus a constant."""

    terms: list[WeightedBatch]
    sums: list[list[WeightedBatch]]
    outer: Ids | None  # Its coordinates are the `sums`.


def split(reading: Reading, site_size: int, dtype: Any) -> Split:
    splitter = _Splitter(reading.elements, site_size, dtype)
    terms, wide = splitter.expand(reading.value)
    outer = splitter.added(splitter.outer_parts(wide)) if wide else None
    return Split([one for one in terms if one.kind.varies], splitter.sums, outer)


def _site_signatures(elements: Elements, site_size: int) -> list[np.ndarray]:
    """For each element, a 64-bit hash of the set of sites that it reads.

    Many sites share each bit, so the signatures are approximate. They only guide where to split,
    and the value is exact wherever the split falls.
    """
    signatures: list[np.ndarray] = []
    for kind in elements.kinds:
        own = np.zeros(kind.count, np.uint64)
        if kind.name == COORDINATE:
            bits = np.random.default_rng(0).permutation(kind.count // site_size) % 64
            own = np.uint64(1) << bits.astype(np.uint64).repeat(site_size)
        elif kind.name == LONG_SUM:
            summands, counts = summands_of(kind, np.arange(kind.count))
            each = np.empty(len(summands), np.uint64)
            for inner, chosen, rows in elements.by_kind(summands):
                each[chosen] = signatures[inner.number][rows]
            own = np.bitwise_or.reduceat(each, np.cumsum(counts) - counts)
        for k, operand in enumerate(kind.operands):
            own |= signatures[operand.number][kind.table[:, k]]
        signatures.append(own)
    return signatures


class _Splitter:
    def __init__(self, elements: Elements, site_size: int, dtype: Any) -> None:
        self._elements = elements
        self._dtype = dtype
        self._signatures = _site_signatures(elements, site_size)
        self.sums: list[list[WeightedBatch]] = []
        self._sum_ids = elements.coordinates(MOST_SUMS, dtype)
        self._in_outer: dict[int, Ids] = {}

    def _signature(self, kind: Kind, rows: np.ndarray) -> np.ndarray:
        return self._signatures[kind.number][rows]

    def _reach(self, kind: Kind, rows: np.ndarray) -> int:
        """Estimate the largest number of sites that any one of these elements reads."""
        return int(np.bitwise_count(self._signature(kind, rows)).max())

    def _is_wide(self, batch: WeightedBatch) -> bool:
        return batch.kind.name == LONG_SUM or self._reach(batch.kind, batch.rows) > _WIDE

    def _is_scaled_sum(self, batch: WeightedBatch) -> bool:
        kind = batch.kind
        scaled = kind.name in ("mul", "div") and not all(one.varies for one in kind.operands)
        return scaled and len(batch.rows) == 1 and self._is_wide(batch)

    def expand(
        self, element: Ids, *, inside: bool = False
    ) -> tuple[list[WeightedBatch], list[WeightedBatch]]:
        """One element as a sum of terms, and of wide elements that are not sums themselves.

        The highest kinds go first, so that all elements of a kind are handled together.

        `inside` means that the element is an operand of the outer function. A constant factor on a
        whole sum is then not distributed over its terms. This keeps a count exact, as it is in the
        user's function, so comparing a fraction such as ``mean(x > 0)`` with a threshold gives the
        same answer even at a tie.
        """
        waiting: dict[tuple[int, bool], list[WeightedBatch]] = {}
        queue: list[tuple[int, bool]] = []
        ends: dict[tuple[bool, Kind], list[WeightedBatch]] = {}
        new = list(self._by_kind(element, np.ones(1), Origin.COMPILED, None))
        while new or queue:
            for one in new:
                if (key := (-one.kind.number, one.factors is None)) not in waiting:
                    heapq.heappush(queue, key)
                waiting.setdefault(key, []).append(one)
            batch = _joined(waiting.pop(heapq.heappop(queue)))
            new = [] if inside and self._is_scaled_sum(batch) else list(self._parts(batch))
            if not new:
                wide = self._is_wide(batch)
                for one in self._multiplied_out(batch):
                    ends.setdefault((wide, one.kind), []).append(one)
        terms = [_without_zeros(_joined(own)) for (wide, _), own in ends.items() if not wide]
        wides = [_joined(own) for (wide, _), own in ends.items() if wide]
        return [one for one in terms if len(one.rows)], wides

    def _by_kind(
        self, ids: Ids, weights: np.ndarray, origin: Origin, factors: Ids | None
    ) -> Iterator[WeightedBatch]:
        for kind, chosen, rows in self._elements.by_kind(ids):
            own = None if factors is None else factors[chosen]
            yield WeightedBatch(kind, rows, weights[chosen], origin, own)

    def _multiplied_out(self, batch: WeightedBatch) -> Iterator[WeightedBatch]:
        """Finished terms, in which the weights hold every factor that is a known number."""
        ids = batch.kind.ids(batch.rows)
        if batch.factors is not None:
            ids = self._elements.product(batch.factors, ids, self._dtype)
        for one in self._by_kind(ids, batch.weights, batch.origin, None):
            yield _without_known_factors(self._elements, one)

    def _parts(self, batch: WeightedBatch) -> Iterator[WeightedBatch]:
        """Yield the summands of these elements, or nothing if they should not be split."""
        kind = batch.kind
        if not kind.varies or any(one.dtype not in _PLAIN_TYPES for one in (kind, *kind.operands)):
            return
        if kind.name == LONG_SUM:
            self._elements.spend(kind.table[batch.rows, 1].sum())
            summands, counts = summands_of(kind, batch.rows)
            factors = None if batch.factors is None else batch.factors.repeat(counts)
            yield from self._by_kind(summands, batch.weights.repeat(counts), batch.origin, factors)
            return
        operands = [
            dataclasses.replace(batch, kind=operand, rows=kind.table[batch.rows, k])
            for k, operand in enumerate(kind.operands)
        ]
        if kind.name == "neg" or (
            kind.name in _ADDITIONS and self._is_worth_splitting(batch, operands)
        ):
            if kind.name in ("neg", "sub"):
                operands[-1] = dataclasses.replace(operands[-1], weights=-batch.weights)
            yield from operands
        elif kind.name == "convert_element_type":
            if kind.dtype.kind == "f" or np.can_cast(operands[0].kind.dtype, kind.dtype):
                yield operands[0]
        elif kind.name == "div" and kind.dtype.kind == "f" and not operands[1].kind.varies:
            yield self._scaled(operands[0], operands[1], divide=True)
        elif kind.name == "mul" and len(operands) == 2:
            for inner, factor in operands, operands[::-1]:
                if not factor.kind.varies or self._distributes(factor, inner):
                    yield self._scaled(inner, factor, divide=False)
                    return

    def _is_worth_splitting(self, batch: WeightedBatch, operands: list[WeightedBatch]) -> bool:
        """Whether to split a sum. Summands on the same one or two sites stay in one term."""
        varying = [one for one in operands if one.kind.varies]
        if self._reach(batch.kind, batch.rows) > 2:
            return True
        if len(varying) == 1:  # Splitting x − c would lose precision if both are large.
            others = (one for one in operands if not one.kind.varies)
            return all(one.kind.is_known and not one.kind.table[one.rows].any() for one in others)
        whole = self._signature(batch.kind, batch.rows)
        return not any((self._signature(one.kind, one.rows) == whole).all() for one in varying)

    def _distributes(self, factor: WeightedBatch, inner: WeightedBatch) -> bool:
        """Whether to multiply out ``factor * inner``, as in the rows of a quadratic form."""
        own, other = (self._reach(one.kind, one.rows) for one in (factor, inner))
        if other > _WIDE or inner.kind.name == LONG_SUM:
            return own <= _WIDE and factor.kind.name != LONG_SUM
        if own > 1 or inner.kind.name not in _ADDITIONS:
            return False
        beyond = self._signature(inner.kind, inner.rows) & ~self._signature(
            factor.kind, factor.rows
        )
        return inner.kind.name == SUM or bool(np.bitwise_count(beyond).max() > 1)

    def _scaled(self, inner: WeightedBatch, by: WeightedBatch, *, divide: bool) -> WeightedBatch:
        if by.kind.is_known:
            values = by.kind.table[by.rows].astype(float)
            with np.errstate(all="ignore"):
                weights = inner.weights / values if divide else inner.weights * values
            return dataclasses.replace(
                inner, weights=weights, origin=max(inner.origin, by.kind.origin)
            )
        factors = by.kind.ids(by.rows)
        if divide:
            inverse = ScalarOperation("inverse", by.kind.dtype, (), lambda value: 1 / value)
            factors = self._elements.apply(inverse, factors)
        if inner.factors is not None:
            factors = self._elements.product(inner.factors, factors, self._dtype)
        return dataclasses.replace(inner, factors=factors)

    def outer_parts(self, wide: list[WeightedBatch]) -> list[Ids]:
        """Wide elements with their weights, computed from the sums instead of from the state."""
        parts = []
        for batch in wide:
            if len(batch.rows) > MOST_SUMS or batch.kind.name == LONG_SUM:
                raise _too_many_sums(batch)
            for row, weight in zip(batch.rows, batch.weights, strict=True):
                pairs = zip(batch.kind.operands, batch.kind.table[row], strict=True)
                operands = [self._from_sums(kind, own, batch) for kind, own in pairs]
                part = self._elements.apply(batch.kind.operation, *operands)
                if weight != 1 or batch.origin != Origin.COMPILED:
                    scale = Constant(np.asarray(weight, self._dtype), batch.origin)
                    part = self._elements.product(part, scale, self._dtype)
                parts.append(part)
        return parts

    def _from_sums(self, kind: Kind, row: int, user: WeightedBatch) -> Ids:
        """An operand of the wide element `user`, computed from the sums."""
        element = kind.ids(np.array([row]))
        if not kind.varies:
            return element
        if (key := int(element[0])) not in self._in_outer:
            self._in_outer[key] = element  # It counts towards the limit while it is worked out.
            terms, wide = self.expand(element, inside=True)
            too_many = len(self._in_outer) > _MOST_OUTER or kind.dtype.kind == "c"
            parts = [] if too_many else self.outer_parts(wide)
            if too_many or (any(one.kind.varies for one in terms) and len(self.sums) == MOST_SUMS):
                raise _too_many_sums(user)
            parts += self._sum_of(terms)
            whole = parts[0] if len(parts) == 1 else self.added(parts)
            self._in_outer[key] = self._elements.apply(conversion(kind.dtype), whole)
        return self._in_outer[key]

    def _sum_of(self, terms: list[WeightedBatch]) -> list[Ids]:
        """Register the terms as a new inner sum, and return the elements that add up to it.

        Terms that are known numbers are folded into one constant. If none of the other terms
        depends on the state, no sum is registered.
        """
        known = [one for one in terms if one.kind.is_known]
        parts = []
        if known:
            offset = sum(one.weights @ one.kind.table[one.rows] for one in known)
            origin = max(max(one.origin, one.kind.origin) for one in known)
            parts.append(self._elements.ids(Constant(np.full(1, offset, self._dtype), origin)))
        others = [one for one in terms if not one.kind.is_known]
        if any(one.kind.varies for one in others):
            parts.append(self._sum_ids[len(self.sums), None])
            self.sums.append(others)
        else:
            for one in others:
                weights = Constant(one.weights.astype(self._dtype), one.origin)
                parts.append(self._elements.product(one.kind.ids(one.rows), weights, self._dtype))
        return parts

    def added(self, parts: list[Ids]) -> Ids:
        summands = np.concatenate([np.empty(0, np.int64), *parts])
        floats = self._elements.apply(conversion(self._dtype), summands)
        return self._elements.sums(floats, np.array([len(floats)]), self._dtype)


def _without_known_factors(
    elements: Elements, batch: WeightedBatch, depth: int = 3
) -> WeightedBatch:
    """Move the known factors of a product, such as J in (J·x)·y, into the weights."""
    kind = batch.kind
    if not (depth and kind.varies and kind.name in ("mul", "neg") and kind.dtype in _FLOATS):
        return batch
    weights = -batch.weights if kind.name == "neg" else batch.weights
    origin = batch.origin
    rest = []
    for k, operand in enumerate(kind.operands):
        own = WeightedBatch(operand, kind.table[batch.rows, k], weights, origin)
        if operand.is_known:
            with np.errstate(all="ignore"):
                weights, origin = weights * operand.table[own.rows], max(origin, operand.origin)
        else:
            rest.append(_without_known_factors(elements, own, depth - 1))
            weights, origin = rest[-1].weights, rest[-1].origin
    if weights is batch.weights:
        return batch
    ids = [one.kind.ids(one.rows) for one in rest]
    product = ids[0] if len(ids) == 1 else elements.apply(kind.operation, *ids)
    ((kind, _, rows),) = elements.by_kind(product)
    return WeightedBatch(kind, rows, weights, origin)


def _too_many_sums(batch: WeightedBatch) -> Obstacle:
    return Obstacle(
        f"`{batch.kind.name}` acts on numbers that each depend on more than about {_WIDE} sites, "
        f"and jaxsa follows at most {MOST_SUMS} real sums into such a function",
        "write a sum of squares of `A @ x` as a quadratic form, and a variance as "
        "`mean(x**2) - mean(x)**2`; use jaxsa.problems.embedded_atom for a function of each "
        f"particle's density; or {OWN_CHANGE}",
        batch.kind.operation.locate(),
    )


def _joined(batches: list[WeightedBatch]) -> WeightedBatch:
    """Concatenate batches of one kind. Without factors, repeated elements add their weights."""
    rows = np.concatenate([one.rows for one in batches])
    weights = np.concatenate([one.weights for one in batches])
    factors = None
    if batches[0].factors is not None:
        factors = np.concatenate([one.factors for one in batches])  # type: ignore[misc]
    elif (np.diff(rows) <= 0).any():
        rows, places = np.unique(rows, return_inverse=True)
        weights = np.bincount(places, weights)
    return WeightedBatch(
        batches[0].kind, rows, weights, max(one.origin for one in batches), factors
    )


def _without_zeros(batch: WeightedBatch) -> WeightedBatch:
    """Drop terms of zero weight if they are always finite, since zero times infinity is NaN.

    If `args` makes every weight zero, the terms are kept, so that making them nonzero again does
    not trigger a recompilation.
    """
    kept = batch.weights != 0
    if not batch.kind.finite or (batch.origin != Origin.COMPILED and not kept.any()):
        return batch
    return dataclasses.replace(batch, rows=batch.rows[kept], weights=batch.weights[kept])
