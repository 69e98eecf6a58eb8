"""The independent check of batteries' slot means. It shares no code with the solvers."""

import numpy as np

from gridflock._batteries import Batteries
from gridflock._check import PlanError
from gridflock._kernel import Floats, kernel

_ABSOLUTE = 1e-6
"""Of a kW or a kWh."""
_RELATIVE = 1e-9


def check_batteries(batteries: Batteries, power_kw: Floats, slot_hours: float) -> Floats:
    """Raise PlanError unless every battery keeps to its stay, ratings and bounds.

    Returns what each then holds at the end.
    """
    held = batteries.stored_kwh.copy()
    stays, bounds = (
        (batteries.arrival_h, batteries.departure_h),
        (batteries.min_kwh, batteries.max_kwh),
    )
    ratings = batteries.charge_kw, batteries.discharge_kw, batteries.efficiency
    unit, slot = _first_fault(power_kw, slot_hours, held, *stays, *bounds, *ratings)
    if unit >= 0:
        raise PlanError(
            f"battery {unit}: {power_kw[unit, slot]:g} kW in slot {slot}, which leaves it with "
            f"{held[unit]:g} kWh, is outside its stay, its ratings or its bounds"
        )
    return held


def check_total(
    demand_kw: Floats, drawn_kw: Floats, limit_kw: Floats | float, export_limit_kw: Floats | float
) -> None:
    """Where demand alone is beyond a limit, the plan must not make that worse."""
    slack = _ABSOLUTE + _RELATIVE * (np.abs(demand_kw) + np.abs(drawn_kw))
    for name, excess in (
        ("limit", drawn_kw - np.maximum(limit_kw - demand_kw, 0.0)),
        ("export limit", -drawn_kw - np.maximum(export_limit_kw + demand_kw, 0.0)),
    ):
        if not (within := excess <= slack).all():
            raise PlanError(f"slot {within.argmin()} is over the {name}")


@kernel
def _first_fault(
    power_kw: Floats,
    hours: float,
    held: Floats,
    arrival: Floats,
    departure: Floats,
    least: Floats,
    most: Floats,
    charge_kw: Floats,
    discharge_kw: Floats,
    efficiency: Floats,
) -> tuple[int, int]:
    for unit in range(len(held)):
        slack = _ABSOLUTE + _RELATIVE * most[unit]
        for slot in range(power_kw.shape[1]):
            energy = power_kw[unit, slot] * hours
            if energy == 0:
                continue
            there = min(departure[unit], (slot + 1) * hours) - max(arrival[unit], slot * hours)
            there = max(there, 0.0) + _RELATIVE * hours
            if energy > 0:
                held[unit] += energy * efficiency[unit]
                sound = energy <= charge_kw[unit] * there and held[unit] <= most[unit] + slack
            else:
                held[unit] += energy / efficiency[unit]
                sound = -energy <= discharge_kw[unit] * there and held[unit] >= least[unit] - slack
            if not sound:
                return unit, slot
    return -1, -1
