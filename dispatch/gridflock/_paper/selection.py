"""The paper's ways to choose which constraints d(W) <= f(W) to keep.

All of them rank a set W by its most energy, demand(W) + f(W). Divided by the size of W that is
the paper's maximum average total demand.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from math import comb
from typing import NoReturn

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._model.cuts import Sets, prefixes
from gridflock._paper import subsets
from gridflock._problem import Problem

MOST_SLOTS_AS_CONSTRAINTS = 16
MOST_SLOTS_ENUMERATED = 24
MOST_STEPS = 2e11  # items times subsets: about half a minute
MOST_ENTRIES = 5e7  # items times slots, held densely
MOST_DENSE_STEPS = 1e10  # items times slots squared
MOST_CANDIDATES = 200_000  # sets listed one by one
MOST_TIES = 16
_TIE = 1e-12  # relative to the most energy of the set being searched
_BLOCK = 1 << 21


def refuse(method: str, reason: str) -> NoReturn:
    raise ValueError(f"method {method!r} cannot finish at this size: {reason}; use method='exact'")


def items(problem: Problem, method: str) -> tuple[Floats, Floats]:
    """Capacities (M, T) and energies (M,) of the table's cells, or else of the devices."""
    table = problem._table()
    count = len(problem.fleet)
    if table is not None:
        length = table.stop - table.first
        window = np.repeat(np.arange(len(length)), length)
        takes = np.arange(len(window)) - np.repeat(np.cumsum(length) - length, length) + 1
        weight = table.weight[table.base[window] + takes]
        window, takes, weight = window[weight > 0], takes[weight > 0], weight[weight > 0]
        count = min(count, len(weight))
    if count * problem.slots**2 > MOST_DENSE_STEPS or count * problem.slots > MOST_ENTRIES:
        refuse(method, f"it ranks {problem.slots} slots for each of {count:,} devices or cells")
    if table is None or count == len(problem.fleet):
        wanting = problem.deliverable_kwh > 0
        return problem.capacity_kwh()[wanting], problem.deliverable_kwh[wanting]
    slot = np.arange(problem.slots)
    inside = (table.first[window, None] <= slot) & (slot < table.stop[window, None])
    return inside * weight[:, None], takes * weight


def _priced_demand(problem: Problem, fleet_kwh: float) -> Floats:
    """Only the order of prices matters, so a dearer slot acts as one of far higher demand."""
    demand: Floats = (problem.demand_kw - problem.demand_kw.min()) * problem.slot_hours
    if problem.price is None:
        return demand
    rank = np.unique(problem.price, return_inverse=True)[1]
    return np.asarray(demand + (demand.max() + fleet_kwh) * rank)


@dataclass(frozen=True)
class Search:
    """A fleet and a demand on the slots in which some device is present; all values in kWh."""

    method: str
    horizon: int
    slots: Ints
    capacity: Floats
    energy: Floats
    demand: Floats
    room: Floats

    @classmethod
    def of(cls, problem: Problem, method: str, *others: Problem) -> "Search":
        """The fleet of `problem`, merged with those of `others`, against its demand."""
        parts = [items(each, method) for each in (problem, *others)]
        capacity, energy = map(np.concatenate, zip(*parts, strict=True))
        slots = np.flatnonzero(capacity.any(axis=0))
        demand = _priced_demand(problem, energy.sum())[slots]
        room = problem.room_kwh[slots]
        return cls(method, problem.slots, slots, capacity[:, slots], energy, demand, room)

    def __len__(self) -> int:
        return len(self.slots)

    def within(self, kept: Bools) -> "Search":
        return replace(
            self,
            slots=self.slots[kept],
            capacity=self.capacity[:, kept],
            demand=self.demand[kept],
            room=self.room[kept],
        )

    def absorbable(self, sets: Bools) -> Floats:
        """f of each row."""
        rows = max(1, _BLOCK // max(1, len(self.energy)))
        values = np.empty(len(sets))
        for first in range(0, len(sets), rows):
            held = sets[first : first + rows] @ self.capacity.T
            values[first : first + rows] = np.minimum(held, self.energy).sum(axis=1)
        return values

    def most_energy(self) -> float:
        """Of all the slots together."""
        return float(self.demand.sum() + np.minimum(self.capacity.sum(axis=1), self.energy).sum())

    def can_enumerate(self, most_slots: int = MOST_SLOTS_ENUMERATED) -> bool:
        return len(self) <= most_slots and len(self.energy) * 2.0 ** len(self) <= MOST_STEPS

    def enumerate(self, most_slots: int = MOST_SLOTS_ENUMERATED) -> Floats:
        """f of every subset."""
        if not self.can_enumerate(most_slots):
            refuse(
                self.method,
                f"it visits all 2^{len(self)} subsets of the slots in use for each of "
                f"{len(self.energy):,} devices or cells, and stops at {most_slots} slots "
                f"or {MOST_STEPS:.0e} steps",
            )
        return subsets.absorbable(self.capacity, self.energy)

    def chosen(self, sets: Bools, energy_kwh: Floats | None = None) -> Sets:
        """Put sets back on the horizon, along with the set of the slots that nobody can use."""
        on_horizon = np.zeros((len(sets) + 1, self.horizon), np.bool_)
        on_horizon[:-1, self.slots] = sets
        on_horizon[-1] = ~np.isin(np.arange(self.horizon), self.slots)
        energy_kwh = self.absorbable(sets) if energy_kwh is None else energy_kwh
        return Sets(on_horizon, np.append(energy_kwh, 0.0)).take(
            np.flatnonzero(on_horizon.any(axis=1))
        )


def every_subset(search: Search) -> Sets:
    """M2: all 2^T - 1 constraints."""
    table = search.enumerate(MOST_SLOTS_AS_CONSTRAINTS)
    return search.chosen(subsets.members(np.arange(1, len(table)), len(search)), table[1:])


def combinatorial(search: Search) -> Sets:
    """M3, Algorithm 1: the set of least energy among all those of each size."""
    table = search.enumerate()
    subsets.truncate(table, search.room)
    best, _, _ = subsets.least_of_each_size(table + subsets.sums(search.demand), len(search))
    return search.chosen(subsets.members(best[1:], len(search)), table[best[1:]])


def greedy1(search: Search) -> Sets:
    """M4, Algorithm 2: step down to the largest subset that alone has a lower average.

    The descent also ends where the subsets left to try are too many to enumerate.
    """
    sets = [np.ones(len(search), np.bool_)]
    while (kept := _lower_subset(search.within(sets[-1]))) is not None:
        inner = sets[-1].copy()
        inner[sets[-1]] = kept
        sets.append(inner)
    return search.chosen(np.array(sets))


def _lower_subset(search: Search) -> Bools | None:
    whole = search.most_energy()
    for kept, least, next_least in _least_by_falling_size(search):
        bar = min(next_least, whole * kept.sum() / len(search))
        if least < bar - _TIE * whole:
            return kept
    return None


def _least_by_falling_size(search: Search) -> Iterator[tuple[Bools, float, float]]:
    """List the candidates while they are few, then enumerate all the remaining sizes at once."""
    slots = len(search)
    most = min(MOST_CANDIDATES, MOST_DENSE_STEPS / 10 / max(1, search.capacity.size))
    if search.can_enumerate():
        most = min(most, 2**slots / 256)
    dropped = 1
    while dropped < slots and comb(slots, dropped) <= most:
        sets = np.ones((comb(slots, dropped), slots), np.bool_)
        np.put_along_axis(sets, np.array(list(combinations(range(slots), dropped))), False, axis=1)
        values = sets @ search.demand + search.absorbable(sets)
        first, second = np.argpartition(values, 1)[:2]
        yield sets[first], values[first], values[second]
        dropped += 1
    if dropped < slots and search.can_enumerate():
        table = search.enumerate() + subsets.sums(search.demand)
        best, least, next_least = subsets.least_of_each_size(table, slots)
        sets = subsets.members(best, slots)
        for size in range(slots - dropped, 0, -1):
            yield sets[size], least[size], next_least[size]


def greedy2(search: Search) -> Sets:
    """M5, Algorithm 3: drop one slot at a time, following all the sets that tie."""
    tied = [np.ones(len(search), np.bool_)]
    sets = list(tied)
    tolerance = _TIE * search.most_energy()
    for _ in range(len(search) - 1):
        values = np.array([_without_each_slot(search, kept) for kept in tied])
        smaller: dict[bytes, Bools] = {}
        for parent, slot in np.argwhere(values <= values.min() + tolerance):
            kept = tied[parent].copy()
            kept[slot] = False
            smaller[kept.tobytes()] = kept
        tied = list(smaller.values())[:MOST_TIES]
        sets += tied
    return search.chosen(np.array(sets))


def _without_each_slot(search: Search, kept: Bools) -> Floats:
    """The most energy of `kept` less slot t, for each t; infinite where t is not in it."""
    held = search.capacity @ kept
    spare = np.maximum(held - search.energy, 0)
    lost = np.maximum(search.capacity - spare[:, None], 0).sum(axis=0)
    whole = search.demand @ kept + (held - spare).sum()
    return np.where(kept, whole - search.demand - lost, np.inf)


def full_availability(problem: Problem) -> Sets:
    """Section III: the k slots of lowest demand, for every k."""
    order = np.argsort(_priced_demand(problem, problem.slot_hours), kind="stable")
    return prefixes(problem, order)


_SEARCHES: dict[str, Callable[[Search], Sets]] = {
    "subsets": every_subset,
    "combinatorial": combinatorial,
    "greedy1": greedy1,
    "greedy2": greedy2,
}


def select(problem: Problem, method: str) -> Sets:
    """The constraints that one of the aggregate methods keeps."""
    if method == "full_availability":
        return full_availability(problem)
    return _SEARCHES[method](Search.of(problem, method))
