"""The independent check of a plan. It shares no code with the solver, on purpose."""

from collections.abc import Iterable

import numpy as np

from gridflock._kernel import Bools, Floats, Ints, summing_kernel
from gridflock._problem import Problem

# Relative to a device's rating or energy, or to the fleet's largest load.
_TOLERANCE = 1e-7


class PlanError(RuntimeError):
    """A plan failed the independent check, and must not be used."""


def check_schedules(
    problem: Problem, parts: Iterable[Floats], aggregate_kw: Floats, shortfall_kwh: Floats
) -> None:
    """Check windows, ratings, energy, the sum and the limit. `parts` are the rows, in order."""
    fleet, hours = problem.fleet, problem.slot_hours
    offsets, start, end = fleet._windows(hours)
    total_kw, delivered = np.zeros(problem.slots), np.empty(len(fleet))
    done = 0
    for part in parts:
        rated = fleet.power_kw[done:]
        row = _audit(part, offsets[done:], start, end, rated, hours, total_kw, delivered[done:])
        if row >= 0:
            raise PlanError(f"device {done + row} draws outside its windows or its rating")
        done += len(part)
    if done != len(fleet):
        raise PlanError(f"the plan has {done} schedules for {len(fleet)} devices")

    slack_kw = _TOLERANCE * total_kw.max() + 1e-12
    error = np.abs(delivered + shortfall_kwh - fleet.energy_kwh)
    slack_kwh = _TOLERANCE * (fleet.energy_kwh + fleet.power_kw * hours)
    _require("device", (error <= slack_kwh) & (shortfall_kwh >= 0), "gets the wrong energy")
    _require("slot", np.abs(total_kw - aggregate_kw) <= slack_kw, "differs from the aggregate")
    if problem.limit_kw is not None:
        room_kw = np.maximum(problem.limit_kw - problem.demand_kw, 0)
        _require("slot", total_kw <= room_kw + slack_kw, "is over the limit")


def _require(kind: str, holds: Bools, fault: str) -> None:
    if not holds.all():
        raise PlanError(f"{kind} {holds.argmin()} {fault}")


@summing_kernel
def _audit(
    power_kw: Floats,
    offsets: Ints,
    start: Floats,
    end: Floats,
    rated_kw: Floats,
    hours: float,
    total_kw: Floats,
    delivered_kwh: Floats,
) -> int:
    """Add up the rows; return the first that draws what it cannot, or -1."""
    slots = power_kw.shape[1]
    present = np.zeros(slots)
    for row in range(len(power_kw)):
        for window in range(offsets[row], offsets[row + 1]):
            opens, closes = start[window] / hours, end[window] / hours
            for slot in range(slots):
                present[slot] += max(min(closes, slot + 1.0) - max(opens, float(slot)), 0.0)
        rated, drawn, valid = rated_kw[row], 0.0, 0
        for slot in range(slots):
            power = power_kw[row, slot]
            valid += (power >= 0) & (power <= rated * (present[slot] + _TOLERANCE))
            drawn += power
            total_kw[slot] += power
            present[slot] = 0.0
        if valid < slots:
            return row
        delivered_kwh[row] = drawn * hours
    return -1
