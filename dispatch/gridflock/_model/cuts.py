"""A growing choice of the constraints d(W) <= f(W), and the search for those that are broken."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridflock._certificate import Chain, Constraint
from gridflock._kernel import Bools, Floats, Ints
from gridflock._plan import Plan
from gridflock._problem import Problem

# Both are shares of the fleet's energy.
_BROKEN = 1e-9
_TIGHT = 1e-7


class Sets(NamedTuple):
    """Sets of slots as rows of booleans, and the most that a fleet absorbs in each."""

    slots: Bools
    energy_kwh: Floats

    def take(self, rows: Bools | Ints) -> "Sets":
        return Sets(self.slots[rows], self.energy_kwh[rows])


def prefixes(problem: Problem, order: Ints) -> Sets:
    """The first k slots of an order, for every k."""
    slots = np.argsort(order) <= np.arange(problem.slots)[:, None]
    return Sets(slots, np.cumsum(problem.greedy_kwh(order)[order]))


def chain(problem: Problem) -> Sets:
    """The sets that are tight at a problem's optimum, smallest first."""
    level = problem.optimum().level
    ends = np.flatnonzero(np.diff(np.sort(level), append=-1))
    return prefixes(problem, np.argsort(level, kind="stable")).take(ends)


def projection(problem: Problem, profile_kw: Floats, most_kw: Floats | None = None) -> Problem:
    """The problem whose optimum is the deliverable profile nearest to a given one.

    Its levels are what each slot gains, so its chain holds the set that is overfilled most.
    """
    limit_kw = None if most_kw is None else most_kw - profile_kw
    return Problem(problem.fleet, -profile_kw, problem.slot_hours, None, limit_kw)


def _face(
    problem: Problem, profile_kw: Floats, levels: Floats, most_kw: Floats | None
) -> tuple[Problem, Chain]:
    """The projection that keeps full those sets of lowest level that the profile fills.

    Those sets split it into small parts, which is far quicker for a large fleet.
    """
    order = np.argsort(levels, kind="stable")
    greedy_kwh = problem.greedy_kwh(order)
    most = np.cumsum(greedy_kwh[order])
    full = most - np.cumsum(profile_kw[order]) * problem.slot_hours <= _TIGHT * most[-1]
    rank = np.empty(problem.slots, np.int64)
    rank[order] = np.cumsum(full) - full
    face = replace(projection(problem, profile_kw, most_kw), price=rank.astype(np.float64))
    return face, Chain(rank, greedy_kwh)


def disaggregate(
    problem: Problem,
    profile_kw: Floats,
    levels: Floats,
    *,
    method: str,
    constraints: Sequence[Constraint] | None,
    cuts_added: int,
) -> Plan:
    """The plan for a general solver's profile, whose marginal costs are `levels`.

    The solver's error is projected away so that devices obey Lemma 1 against those levels. The
    sets that stay full are the plan's constraints, unless others are given.
    """
    face, full = _face(problem, profile_kw, levels, problem.room_kwh / problem.slot_hours)
    return Plan(
        problem,
        face.optimum(),
        levels=levels,
        constraints=full if constraints is None else constraints,
        gap=np.nan,
        method=method,
        cuts_added=cuts_added,
    )


class Cuts:
    """The sets that a model imposes on one fleet."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.total_kwh = problem.absorbable_kwh(np.arange(problem.slots))
        self.tolerance = _BROKEN
        """The share of that energy by which a set may be overfilled without a cut."""
        self._energy_kwh: dict[bytes, float] = {}

    def __len__(self) -> int:
        return len(self._energy_kwh)

    @property
    def sets(self) -> Sets:
        slots = np.frombuffer(b"".join(self._energy_kwh), np.bool_)
        energy = np.fromiter(self._energy_kwh.values(), np.float64)
        return Sets(slots.reshape(-1, self.problem.slots), energy)

    def keep(self, sets: Sets) -> None:
        """Impose more sets. The whole horizon holds `total_kwh` unless a limit makes it less."""
        for row, energy in zip(*sets, strict=True):
            if not row.all() or energy < self.total_kwh * (1 - _BROKEN):
                self._energy_kwh.setdefault(row.tobytes(), float(energy))

    def keep_deadlines(self) -> None:
        """Bound the energy taken by each time, between charging at once and at the last moment."""
        forward = np.arange(self.problem.slots)
        self.keep(prefixes(self.problem, forward))
        self.keep(prefixes(self.problem, forward[::-1]))

    def keep_single_slots(self) -> None:
        single = np.eye(self.problem.slots, dtype=np.bool_)
        self.keep(Sets(single, np.array([self.problem.absorbable_kwh(row) for row in single])))

    def broken_by(self, profile_kw: Floats, levels: Floats | None = None) -> Sets:
        """New sets that a profile overfills: none if it is deliverable. `levels` are a hint."""
        nearest = projection(self.problem, profile_kw)
        if levels is not None:
            nearest, _ = _face(self.problem, profile_kw, levels, None)
        found = chain(nearest)
        return found.take(self.overfilled(found, profile_kw))

    def overfilled(self, sets: Sets, profile_kw: Floats) -> Bools:
        """An excess like the solver's own error on the sets that it was given does not count."""
        taken, kept = profile_kw * self.problem.slot_hours, self.sets
        error = (kept.slots @ taken - kept.energy_kwh).max(initial=0)
        error = max(error, -np.minimum(taken, 0).sum(), taken.sum() - self.total_kwh)
        enough = max(self.tolerance * self.total_kwh, 2 * error) if self.total_kwh else np.inf
        return np.asarray(sets.slots @ taken - sets.energy_kwh > enough)

    def constraints(self) -> tuple[Constraint, ...]:
        pairs = zip(self.sets.slots, self._energy_kwh.values(), strict=True)
        kept = [Constraint(np.flatnonzero(row), energy) for row, energy in pairs]
        return (*kept, Constraint(np.arange(self.problem.slots), self.total_kwh))
