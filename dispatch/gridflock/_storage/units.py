"""Batteries in the form that kernels take, and what one of them can do in each slot."""

from typing import NamedTuple

import numpy as np

from gridflock._batteries import Batteries
from gridflock._kernel import Floats, Ints, kernel
from gridflock._schedule.model.compiled import inlined


class Units(NamedTuple):
    edges: Floats
    arrival_h: Floats
    departure_h: Floats
    stored_kwh: Floats
    min_kwh: Floats
    max_kwh: Floats
    target_kwh: Floats
    charge_kw: Floats
    discharge_kw: Floats
    efficiency: Floats
    wear: Floats
    end_value: Floats


def units_of(batteries: Batteries, rows: Ints, edges: Floats, priced: bool) -> Units:
    """These rows. Wear and the value of what is left count only against prices."""
    stays = batteries.arrival_h, batteries.departure_h
    bounds = batteries.stored_kwh, batteries.min_kwh, batteries.max_kwh
    ratings = batteries.charge_kw, batteries.discharge_kw, batteries.efficiency
    money = batteries.wear_per_kwh * priced, batteries._end_value(edges[-1]) * priced
    target = batteries.target_kwh.clip(batteries.min_kwh, batteries.max_kwh)
    return Units(edges, *(c[rows] for c in (*stays, *bounds, target, *ratings, *money)))


class Reach(NamedTuple):
    """One battery, by slot, in stored energy. Its bounds hold at the slot's end."""

    fall: Floats
    rise: Floats
    lowest: Floats
    highest: Floats


@kernel
def blank_reach(slots: int) -> Reach:
    return Reach(np.zeros(slots), np.zeros(slots), np.zeros(slots), np.zeros(slots))


@inlined
def find_reach(units: Units, unit: int, reach: Reach) -> None:
    """Bounds and target give way to what the battery can reach at full power, so all can be met."""
    emptiest = fullest = units.stored_kwh[unit]
    efficiency, edges = units.efficiency[unit], units.edges
    down, up = units.discharge_kw[unit] / efficiency, units.charge_kw[unit] * efficiency
    for slot in range(len(edges) - 1):
        hours = hours_present(units, unit, slot)
        reach.fall[slot], reach.rise[slot] = down * hours, up * hours
        emptiest, fullest = emptiest - down * hours, fullest + up * hours
        reach.lowest[slot] = min(units.min_kwh[unit], fullest)
        reach.highest[slot] = max(units.max_kwh[unit], emptiest)
    reach.lowest[-1] = min(units.target_kwh[unit], fullest)


@inlined
def hours_present(units: Units, unit: int, slot: int) -> float:
    start = max(units.edges[slot], units.arrival_h[unit])
    return float(max(min(units.edges[slot + 1], units.departure_h[unit]) - start, 0.0))


@inlined
def at_the_grid(change_kwh: float, efficiency: float) -> float:
    """The energy drawn for a change of stored energy. One change means one direction at a time."""
    return change_kwh * (1 / efficiency if change_kwh > 0 else efficiency)
