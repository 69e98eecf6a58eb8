"""Can the fleet follow this profile?"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from gridflock._fleet import Fleet
from gridflock._inputs import vector
from gridflock._kernel import Floats, Ints
from gridflock._model.cuts import chain, projection
from gridflock._plan import Plan, solve_exact
from gridflock._problem import Problem

_ROUNDING = 1e-8  # of the energy in the profile or in the fleet, whichever is larger


@dataclass(frozen=True, eq=False)
class Following:
    """The answer of `follow`. It is true when the fleet can follow the profile."""

    possible: bool
    plan: Plan = field(repr=False)
    """The device schedules for the profile, or else for the nearest one that can be followed."""
    blocking_slots: Ints
    """The set of slots that prevents it; empty when nothing does."""
    asked_kwh: float
    """What the profile puts in those slots."""
    bound_kwh: float
    """The most that the fleet can take in them or, if above `asked_kwh`, the least that it must."""

    def __bool__(self) -> bool:
        return self.possible


def follow(
    fleet: Fleet, profile_kw: ArrayLike, slot_hours: float = 0.25, *, allow_shortfall: bool = False
) -> Following:
    """Find device schedules that add up to `profile_kw`, or the slots that rule it out.

    Every device must get all the energy that its windows can hold, unless `allow_shortfall`.
    """
    profile = vector("profile_kw", profile_kw, minimum=0)
    try:
        problem = Problem.parse(fleet, profile_kw, slot_hours)
    except ValueError as error:
        raise ValueError(str(error).replace("demand_kw", "profile_kw")) from None
    sets, most_kwh = chain(projection(problem, profile))
    asked_kwh = sets @ profile * problem.slot_hours
    rounding = _ROUNDING * max(asked_kwh[-1], most_kwh[-1])
    plan = solve_exact(projection(problem, profile, profile if allow_shortfall else None))

    excess = asked_kwh - most_kwh
    if excess.max() > rounding:
        worst = _first_of_greatest(excess, rounding)
        slots = np.flatnonzero(sets[worst])
        return Following(False, plan, slots, float(asked_kwh[worst]), float(most_kwh[worst]))
    if -excess[-1] > rounding and not allow_shortfall:
        # What the fleet cannot take in its full slots, it needs in the others.
        full = np.flatnonzero(np.abs(excess) <= rounding)
        rest = ~sets[full[-1]] if len(full) else sets[-1]
        asked = float(rest @ profile * problem.slot_hours)
        return Following(False, plan, np.flatnonzero(rest), asked, asked - float(excess[-1]))
    return Following(True, plan, np.empty(0, np.int64), 0.0, 0.0)


def _first_of_greatest(values: Floats, rounding: float) -> int:
    return int(np.argmax(values >= values.max() - rounding / 2))
