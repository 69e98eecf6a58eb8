"""The mirror case: a fleet that gives up its energy to cover a demand."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from gridflock._fleet import Fleet
from gridflock._inputs import vector
from gridflock._kernel import Floats
from gridflock._plan import Plan, solve_exact
from gridflock._problem import Problem

_ROUNDING = 1e-10  # of the largest demand


@dataclass(frozen=True, eq=False)
class Discharge:
    """The result of `solve_discharge`. Power that the fleet gives is positive."""

    aggregate_kw: Floats
    """(T,) the fleet's mean output per slot."""
    uncovered_kw: Floats
    """(T,) the demand that is left for another supply."""
    gap: float
    """A bound on the relative distance from the optimum."""
    _mirror: Plan = field(repr=False)

    @property
    def remaining_kwh(self) -> Floats:
        """(N,) the energy that each device still holds at the end."""
        return self._mirror.shortfall_kwh

    def device_kw(self) -> Floats:
        """(N, T) each device's mean output per slot."""
        return self._mirror.device_kw()

    def setpoints_kw(self, slot: int) -> Floats:
        """(N,) one column of `device_kw()`, without building the rest."""
        return self._mirror.setpoints_kw(slot)


def solve_discharge(
    fleet: Fleet,
    demand_kw: ArrayLike,
    slot_hours: float = 0.25,
    price: ArrayLike | None = None,
    *,
    export_kw: ArrayLike = 0.0,
) -> Discharge:
    """Cover as much of a demand as the fleet can, with `energy_kwh` as what each device may give.

    What stays uncovered is as flat as it can be or, with `price`, first as cheap. The output never
    exceeds the demand by more than `export_kw`, which is one number or one per slot.
    """
    given = Problem.parse(fleet, demand_kw, slot_hours, price)
    mirror = replace(
        given,
        demand_kw=-given.demand_kw,
        price=None if given.price is None else -given.price,
        limit_kw=vector("export_kw", export_kw, given.slots, minimum=0, allow_inf=True),
    )
    plan = solve_exact(mirror)
    uncovered = given.demand_kw - plan.aggregate_kw
    uncovered[uncovered <= _ROUNDING * np.abs(given.demand_kw).max()] = 0
    return Discharge(plan.aggregate_kw, uncovered, plan.gap, plan)
