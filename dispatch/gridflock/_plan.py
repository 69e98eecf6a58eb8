"""The result of a solve: the fleet's profile at once, and each device's share on request."""

import operator
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gridflock._certificate import Chain, Constraint, duality_gap, marginal_levels
from gridflock._check import check_schedules
from gridflock._core.dispatch import Dispatch, dispatch
from gridflock._core.levels import Levels
from gridflock._fleet import read_only
from gridflock._kernel import Floats
from gridflock._no_batteries import NoBatteries
from gridflock._problem import Problem

_CHECKED_VALUES_AT_ONCE = 1 << 16


class Plan(NoBatteries):
    """A plan that the devices can deliver. `solve` makes one; its arrays are read-only.

    Device schedules are worked out when first asked for, and pass the independent check before any
    power is returned.
    """

    aggregate_kw: Floats
    """(T,) the fleet's mean power per slot, batteries included."""
    levels: Floats
    """(T,) marginal price, or total load in kW without prices; inf where a limit denies energy."""
    constraints: Sequence[Constraint]
    """The reduced constraints that the fleet problem was solved on."""
    gap: float
    """A bound on the relative distance from the optimum."""
    method: str
    cuts_added: int
    """Constraints that had to be added before the fleet could deliver the profile."""

    def __init__(
        self,
        problem: Problem,
        shares: Levels,
        *,
        levels: Floats,
        constraints: Sequence[Constraint],
        gap: float,
        method: str = "exact",
        cuts_added: int = 0,
    ) -> None:
        self._problem, self._shares, self._checked = problem, shares, False
        self._slots = problem.slots
        self.aggregate_kw = read_only(shares.load / problem.slot_hours)
        self.levels = read_only(levels)
        self.constraints, self.gap = constraints, gap
        self.method, self.cuts_added = method, cuts_added

    def __repr__(self) -> str:
        size = f"{len(self._problem.fleet)} devices, {self._problem.slots} slots"
        return f"<Plan for {size}: method {self.method}, gap {self.gap:.1e}>"

    @cached_property
    def _dispatch(self) -> Dispatch:
        return dispatch(self._problem.devices, self._shares)

    @cached_property
    def shortfall_kwh(self) -> Floats:
        """(N,) the energy that each device's window or the limit denies it."""
        return read_only(self._problem.fleet.energy_kwh - self._dispatch.delivered_kwh)

    @cached_property
    def thresholds(self) -> Floats:
        """(N,) a device runs at rated power where `levels` is below this, and not at all above."""
        highest = np.full(len(self._shares.setter), -np.inf)
        np.maximum.at(highest, self._shares.level, self.levels)
        return read_only(highest[self._dispatch.threshold])

    def device_kw(self) -> Floats:
        """(N, T) each device's mean power per slot, as a new array."""
        power_kw = self._dispatch.rows_kw(0, len(self._problem.fleet))
        check_schedules(self._problem, [power_kw], self.aggregate_kw, self.shortfall_kwh)
        self._checked = True
        return power_kw

    def setpoints_kw(self, slot: int) -> Floats:
        """(N,) one column of `device_kw()`, without building the rest."""
        slot, slots = operator.index(slot), self._problem.slots
        if not -slots <= slot < slots:
            raise IndexError(f"slot {slot} is outside the plan's {slots} slots")
        if not self._checked:
            self.check()
        return self._dispatch.column_kw(slot % slots)

    def check(self) -> None:
        """Verify windows, ratings, energy, the sum and the limit, or raise `PlanError`."""
        count = len(self._problem.fleet)
        batch = max(_CHECKED_VALUES_AT_ONCE // self._problem.slots, 1)
        parts = (
            self._dispatch.rows_kw(first, min(first + batch, count))
            for first in range(0, count, batch)
        )
        check_schedules(self._problem, parts, self.aggregate_kw, self.shortfall_kwh)
        self._checked = True


def solve_exact(problem: Problem) -> Plan:
    """The optimum, with its chain and its gap."""
    optimum = problem.optimum()
    marginal = marginal_levels(problem, optimum)
    greedy_kwh = problem.greedy_kwh(np.argsort(optimum.level, kind="stable"))
    return Plan(
        problem,
        optimum,
        levels=marginal,
        constraints=Chain(optimum.level, greedy_kwh),
        gap=duality_gap(problem, optimum.load, marginal, greedy_kwh),
    )
