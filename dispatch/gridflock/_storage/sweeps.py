"""Many batteries on one bill. Their plans are (batteries, slots) changes of stored energy.

Against fixed prices each battery's best answer is the optimum. Where the price rises with the total
load, sweeps move each battery in turn towards its best answer to the present prices, as far as
pays. What the batteries could still gain at those prices bounds the distance from the optimum.
"""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Floats, kernel
from gridflock._schedule.model.compiled import inlined
from gridflock._storage.negative import respond_exactly
from gridflock._storage.response import Offer, blank_steps, respond
from gridflock._storage.units import Reach, Units, at_the_grid, blank_reach, find_reach

_NOISE_KWH = 1e-9
_ROUNDING_KWH = 1e-13


class Supply(NamedTuple):
    """By slot, the price at a total load: `base + slope * load_kw`, kept within the two bounds."""

    base: Floats
    slope: Floats
    lowest: Floats
    highest: Floats


@kernel
def answer(units: Units, price: Floats, change: Floats) -> None:
    """Write every battery's cheapest plan."""
    slots = len(price)
    reach, steps = blank_reach(slots), blank_steps(slots)
    offer = Offer(np.empty(slots), np.empty(slots))
    for unit in range(len(change)):
        find_reach(units, unit, reach)
        start, end_value = units.stored_kwh[unit], units.end_value[unit]
        concave = _make_offer(units, unit, price, offer)
        if concave:
            _relax(reach, offer)
        respond(reach, offer, start, end_value, steps, change[unit])
        if concave and _stops_midway(units, unit, price, reach, change[unit]):
            _make_offer(units, unit, price, offer)
            respond_exactly(reach, offer, start, end_value, change[unit])


@kernel
def possible_gain(units: Units, price: Floats, change: Floats) -> float:
    """No less than what the batteries could save at these prices by leaving their plans."""
    slots, gain = len(price), 0.0
    reach, steps, best = blank_reach(slots), blank_steps(slots), np.empty(slots)
    offer = Offer(np.empty(slots), np.empty(slots))
    for unit in range(len(change)):
        find_reach(units, unit, reach)
        concave, end_value = _make_offer(units, unit, price, offer), units.end_value[unit]
        gain += _cost(offer, end_value, change[unit])
        gain -= _relax(reach, offer) if concave else 0.0
        respond(reach, offer, units.stored_kwh[unit], end_value, steps, best)
        gain -= _cost(offer, end_value, best)
    return gain


@kernel
def sweep(
    units: Units, supply: Supply, change: Floats, load_kw: Floats, fresh: bool
) -> tuple[float, Floats]:
    """Improve each plan once and keep `load_kw` in step. `fresh` batteries have no plan yet.

    Returns what the batteries could have gained, each at the prices that it met, and the mean of
    those prices, which is far nearer to the optimum's than the last of them.
    """
    slots, total = len(load_kw), 0.0
    reach, steps, best = blank_reach(slots), blank_steps(slots), np.empty(slots)
    price, met, per_hour = np.empty(slots), np.zeros(slots), np.empty(slots)
    offer = Offer(np.empty(slots), np.empty(slots))
    for slot in range(slots):
        per_hour[slot] = 1 / (units.edges[slot + 1] - units.edges[slot])
    for unit in range(len(change)):
        plan, efficiency, end_value = change[unit], units.efficiency[unit], units.end_value[unit]
        for slot in range(slots):
            unbounded = supply.base[slot] + supply.slope[slot] * load_kw[slot]
            price[slot] = min(max(unbounded, supply.lowest[slot]), supply.highest[slot])
            met[slot] += price[slot]
        find_reach(units, unit, reach)
        if _make_offer(units, unit, price, offer):
            _keep_direction(offer, plan)
        respond(reach, offer, units.stored_kwh[unit], end_value, steps, best)
        gain, bend = _cost(offer, end_value, plan) - _cost(offer, end_value, best), 0.0
        for slot in range(slots):
            moved = at_the_grid(best[slot], efficiency) - at_the_grid(plan[slot], efficiency)
            bend += supply.slope[slot] * moved * moved * per_hour[slot]
        way = 1.0 if fresh or gain > bend else gain / bend if gain > 0 else 0.0
        for slot in range(slots):
            before = at_the_grid(plan[slot], efficiency)
            plan[slot] += way * (best[slot] - plan[slot])
            load_kw[slot] += (at_the_grid(plan[slot], efficiency) - before) * per_hour[slot]
        total += gain
    return total, met / len(change)


@kernel
def grid_energy(units: Units, change: Floats) -> None:
    """Turn changes of stored energy into energy drawn."""
    for unit in range(len(change)):
        for slot in range(change.shape[1]):
            drawn = at_the_grid(change[unit, slot], units.efficiency[unit])
            change[unit, slot] = drawn if abs(drawn) > _ROUNDING_KWH else 0.0


@inlined
def _make_offer(units: Units, unit: int, price: Floats, offer: Offer) -> bool:
    """Returns whether charging is anywhere cheaper than not discharging."""
    efficiency, wear, concave = units.efficiency[unit], units.wear[unit], False
    for slot in range(len(price)):
        offer.keeping[slot] = (price[slot] - wear) * efficiency
        offer.charging[slot] = price[slot] * (1 / efficiency)
        concave |= offer.keeping[slot] > offer.charging[slot]
    return concave


@inlined
def _relax(reach: Reach, offer: Offer) -> float:
    """Put the chord in place of each concave cost, and return what the chords charge for idling."""
    idling = 0.0
    for slot in range(len(reach.fall)):
        fall, rise = reach.fall[slot], reach.rise[slot]
        if offer.keeping[slot] > offer.charging[slot] and fall + rise > 0:
            chord = (offer.keeping[slot] * fall + offer.charging[slot] * rise) / (fall + rise)
            idling += (chord - offer.keeping[slot]) * fall
            offer.keeping[slot] = offer.charging[slot] = chord
    return idling


@inlined
def _stops_midway(units: Units, unit: int, price: Floats, reach: Reach, change: Floats) -> bool:
    """Whether the plan is short of full power in a slot where the chord is not exact."""
    efficiency, midway = units.efficiency[unit], False
    for slot in range(len(price)):
        fall, rise = reach.fall[slot], reach.rise[slot]
        if (price[slot] - units.wear[unit]) * efficiency > price[slot] / efficiency and fall * rise:
            midway |= _NOISE_KWH - fall < change[slot] < rise - _NOISE_KWH
    return midway


@inlined
def _keep_direction(offer: Offer, plan: Floats) -> None:
    """Put the tangent at the plan in place of each concave cost. It never understates it."""
    for slot in range(len(plan)):
        if offer.keeping[slot] > offer.charging[slot]:
            tangent = offer.keeping[slot] if plan[slot] < 0 else offer.charging[slot]
            offer.keeping[slot] = offer.charging[slot] = tangent


@inlined
def _cost(offer: Offer, end_value: float, change: Floats) -> float:
    cost = 0.0
    for slot in range(len(change)):
        each = offer.charging[slot] if change[slot] > 0 else offer.keeping[slot]
        cost += (each - end_value) * change[slot]
    return cost
