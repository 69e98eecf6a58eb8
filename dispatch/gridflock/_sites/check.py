"""The independent check of lines, export limits and batteries, at every instant.

It works from the validated inputs alone, and shares no code with the models.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np

from gridflock._batteries import Batteries
from gridflock._check import PlanError
from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.check.devices import ABSOLUTE, RELATIVE
from gridflock._schedule.check.limits import find_overload
from gridflock._schedule.check.verify import verify_devices, verify_power
from gridflock._schedule.model.segments import Segments
from gridflock._schedule.model.steps import Level, Steps, negated, summed
from gridflock._schedule.model.task import SLIVER_H, Task, Tree
from gridflock._sites.terms.given import Lines, Terms
from gridflock._sites.terms.wiring import ANY_LINE, ANY_PAIR, BETWEEN


def verify_sites(task: Task, terms: Terms, cars: Segments, batteries: Segments) -> None:
    """Raise PlanError, naming the first fault, unless devices, batteries and lines can follow."""
    verify_devices(task, cars)
    _verify_batteries(terms.batteries, batteries, task.edges[-1])
    columns = (
        np.append(getattr(cars, n), getattr(batteries, n)) for n in ("start_h", "end_h", "power_kw")
    )
    both = Segments(np.append(cars.offsets, cars.offsets[-1] + batteries.offsets[1:]), *columns)
    verify_power(task.tree, terms.site, both)
    feeds = bool((batteries.power_kw < 0).any())
    if feeds:
        tree = _with(task.tree, terms.export_limit, [negated(d) for d in task.tree.demand])
        if found := find_overload(tree, terms.site, both, -both.power_kw):
            raise PlanError(
                f"{found.name} exports {found.load:.9g} kW at hour {found.hour:g}, "
                f"with room for {found.room:.9g}"
            )
    if terms.line_limit or terms.imbalance:
        _verify_lines(task.tree, terms, both, feeds)


def _with(tree: Tree, limits: Mapping[int, Level], demand: Sequence[Level]) -> Tree:
    limit = [limits.get(site, np.inf) for site in range(len(tree.parent))]
    return replace(tree, limit=limit, demand=list(demand))


def _verify_lines(tree: Tree, terms: Terms, segments: Segments, feeds: bool) -> None:
    def test(
        what: str, limits: dict[int, Lines], line: int, other: list[Level], loads: Floats
    ) -> None:
        on_line = _with(tree, {site: each[line] for site, each in limits.items()}, other)
        if found := find_overload(on_line, terms.site, segments, loads):
            load, room = (
                1000 * kw / terms.voltage_v[found.site] for kw in (found.load, found.room)
            )
            raise PlanError(
                f"{found.name} has {load:.9g} A {what} at hour {found.hour:g}, "
                f"with room for {room:.9g}"
            )

    wiring = terms.wiring[segments.device]
    low, high = zip(*(_on_line(wiring, segments.power_kw, line) for line in range(3)), strict=True)
    demand = [
        [_demand(tree, terms, site, line) for site in range(len(tree.parent))] for line in range(3)
    ]
    for line in range(3):
        test(f"on L{line + 1}", terms.line_limit, line, demand[line], high[line])
        if feeds:
            back, fed = [negated(each) for each in demand[line]], (-low[line]).clip(0.0)
            test(f"fed into L{line + 1}", terms.line_limit, line, back, fed)
    for one, other in permutations(range(3), 2) if terms.imbalance else ():
        apart = [summed((a, negated(b))) for a, b in zip(demand[one], demand[other], strict=True)]
        more = (high[one] - low[other]).clip(0.0)
        test(f"more on L{one + 1} than on L{other + 1}", terms.imbalance, one, apart, more)


def _on_line(wiring: Ints, power_kw: Floats, line: int) -> tuple[Floats, Floats]:
    """The least and the most that each power may put on a line, in kW at the voltage to neutral."""
    named = (wiring & 1) + (wiring >> 1 & 1) + (wiring >> 2 & 1)
    parts = np.where(wiring > BETWEEN, 3**0.5, np.maximum(named, 1))
    load = power_kw / parts * ((wiring >> line & 1) | (wiring == ANY_LINE))
    unknown = (wiring == ANY_LINE) | (wiring == ANY_PAIR)
    return np.where(unknown, load.clip(max=0.0), load), np.where(unknown, load.clip(0.0), load)


def _demand(tree: Tree, terms: Terms, site: int, line: int) -> Level:
    if site in terms.line_demand:
        return terms.line_demand[site][line]
    total = tree.demand[site]
    return Steps(total.start_h, total.value / 3) if isinstance(total, Steps) else total / 3


def _verify_batteries(batteries: Batteries, segments: Segments, horizon_h: float) -> None:
    if len(segments) != len(batteries):
        raise PlanError(f"the schedule has {len(segments)} rows for {len(batteries)} batteries")
    unit, start, end, power = segments.device, segments.start_h, segments.end_h, segments.power_kw

    def require(sound: Bools, fault: str) -> None:
        if not sound.all():
            row = sound.argmin()
            raise PlanError(
                f"battery {unit[row]}: {power[row]:g} kW "
                f"from hour {start[row]:g} to {end[row]:g} {fault}"
            )

    ordered = start < end
    ordered[1:] &= (start[1:] >= end[:-1]) | (unit[1:] != unit[:-1])
    require(ordered, "is empty, out of order or overlaps another")
    rating = np.where(power > 0, batteries.charge_kw[unit], batteries.discharge_kw[unit])
    require(np.abs(power) <= rating * (1 + RELATIVE), "is beyond its rating")
    arrival, departure = batteries.arrival_h.clip(0.0), batteries.departure_h.clip(max=horizon_h)
    present = (start >= arrival[unit] - SLIVER_H) & (end <= departure[unit] + SLIVER_H)
    require(present | (power == 0), "is outside its stay")
    efficiency = batteries.efficiency[unit]
    change = power * (end - start) * np.where(power > 0, efficiency, 1 / efficiency)
    total = np.append(0.0, change).cumsum(dtype=np.longdouble)
    stored = batteries.stored_kwh[unit] + total[1:] - total[segments.offsets[unit]]
    slack = ABSOLUTE + RELATIVE * batteries.max_kwh[unit]
    require((power <= 0) | (stored <= batteries.max_kwh[unit] + slack), "takes it above max_kwh")
    require((power >= 0) | (stored >= batteries.min_kwh[unit] - slack), "takes it below min_kwh")
