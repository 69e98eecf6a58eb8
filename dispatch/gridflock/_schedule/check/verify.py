"""The independent check: ranges, windows, energy, and every limit at every instant.

It works from the validated inputs alone, and shares no code with the planner.
"""

from typing import NamedTuple, NoReturn

import numpy as np

from gridflock._check import PlanError
from gridflock._kernel import Bools, Floats, Ints, kernel
from gridflock._schedule.model.segments import Segments
from gridflock._schedule.model.steps import Level, Steps
from gridflock._schedule.model.task import SLIVER_H, Task, Tree

ABSOLUTE = 1e-6
"""Of a kW or a kWh."""
RELATIVE = 1e-9

_LOAD, _DEMAND, _LIMIT = 0, 1, 2


class Overload(NamedTuple):
    site: int
    name: str
    hour: float
    load: float
    room: float


def verify(task: Task, segments: Segments) -> None:
    """Raise PlanError, naming the first fault, unless the devices and circuits can follow."""
    verify_devices(task, segments)
    verify_power(task.tree, task.site, segments)


def verify_devices(task: Task, segments: Segments) -> None:
    """Each device on its own: order, range of power, windows and energy."""
    if len(segments) != len(task.rated_kw):
        raise PlanError(f"the schedule has {len(segments)} rows for {len(task.rated_kw)} devices")
    device, start, end, power = segments.device, segments.start_h, segments.end_h, segments.power_kw
    ordered = start < end
    ordered[1:] &= (start[1:] >= end[:-1]) | (device[1:] != device[:-1])
    if not ordered.all():
        _fail(segments, ordered, "is empty, out of order or overlaps another")
    lowest, highest = task.minimum_kw[device], task.rated_kw[device]
    in_range = (power == 0) | (power >= lowest * (1 - RELATIVE)) & (
        power <= highest * (1 + RELATIVE)
    )
    if not in_range.all():
        _fail(segments, in_range, "is outside the device's range of power")
    windows = task.windows
    present = _within(device, start, end, windows.offsets, windows.start_h, windows.end_h)
    if not (present := present | (power == 0)).all():
        _fail(segments, present, "is outside the device's windows")
    stored = np.bincount(device, power * (end - start), len(segments)) * task.efficiency
    overfull = stored > task.stored_kwh * (1 + RELATIVE) + ABSOLUTE
    if overfull.any():
        row = overfull.argmax()
        raise PlanError(f"device {row} gets {stored[row]:g} kWh but needs {task.stored_kwh[row]:g}")


def verify_power(tree: Tree, site: Ints, segments: Segments) -> None:
    """The limits in kW. Row k of the segments, which may be signed, is at `site[k]`."""
    if overload := find_overload(tree, site, segments, segments.power_kw):
        raise PlanError(
            f"{overload.name} draws {overload.load:.9g} kW at hour {overload.hour:g}, "
            f"with room for {overload.room:.9g}"
        )


def _fail(segments: Segments, sound: Bools, fault: str) -> NoReturn:
    row = sound.argmin()
    raise PlanError(
        f"device {segments.device[row]}: {segments.power_kw[row]:g} kW from hour "
        f"{segments.start_h[row]:g} to {segments.end_h[row]:g} {fault}"
    )


@kernel
def _within(
    device: Ints, start: Floats, end: Floats, offsets: Ints, arrival: Floats, departure: Floats
) -> Bools:
    inside, window = np.empty(len(device), np.bool_), 0
    for row in range(len(device)):
        window, stop = max(window, offsets[device[row]]), offsets[device[row] + 1]
        while window < stop and departure[window] + SLIVER_H < end[row]:
            window += 1
        inside[row] = window < stop and arrival[window] - SLIVER_H <= start[row]
    return inside


def find_overload(tree: Tree, home: Ints, segments: Segments, loads: Floats) -> Overload | None:
    """The first instant at which the segments' `loads` are above what a site's demand leaves."""
    if all(limit == np.inf for limit in tree.limit):
        return None
    counted = loads.nonzero()[0]
    home, loads = home[segments.device[counted]] % len(tree.parent), loads[counted]
    sites, values = [home, home], [loads, -loads]
    times = [segments.start_h[counted], segments.end_h[counted]]
    counts = [2 * len(home)]
    for levels in (tree.demand, tree.limit):
        site, time, value = _settings(levels)
        sites, times, values = [*sites, site], [*times, time], [*values, value]
        counts.append(len(site))
    time = np.concatenate(times)
    kind = np.array([_LOAD, _DEMAND, _LIMIT]).repeat(counts)
    events = time.argsort(), time, kind, np.concatenate(sites), np.concatenate(values)
    broken, hour, load, room = _first_overload(*events, np.array(tree.parent))
    if broken < 0:
        return None
    name = f"site {tree.names[broken]!r}" if broken < len(tree.names) else "the fleet"
    return Overload(broken, name, hour, load, room)


def _settings(levels: list[Level]) -> tuple[Ints, Floats, Floats]:
    """The site, the hour and the new value of every change. First values hold from the start."""
    first = [level.value[0] if isinstance(level, Steps) else level for level in levels]
    site, time, value = [np.arange(len(levels))], [np.full(len(levels), -np.inf)], [np.array(first)]
    for index, level in enumerate(levels):
        if isinstance(level, Steps):
            site.append(np.full(len(level.value) - 1, index))
            time.append(level.start_h[1:])
            value.append(level.value[1:])
    return np.concatenate(site), np.concatenate(time), np.concatenate(value)


@kernel
def _first_overload(
    order: Ints, time: Floats, kind: Ints, site: Ints, value: Floats, parent: Ints
) -> tuple[int, float, float, float]:
    """Play all events in order. After each instant, test the sites that it touched."""
    book = np.zeros((len(parent), 6))
    load, demand, limit, own_demand, lost_bits, touched = 0, 1, 2, 3, 4, 5
    since = 0
    for index in range(len(order)):
        event = order[index]
        at, change = site[event], value[event]
        if kind[event] == _LIMIT:
            book[at, limit], change = change, 0.0
        elif kind[event] == _DEMAND:
            change, book[at, own_demand] = change - book[at, own_demand], change
        while at >= 0:
            if kind[event] == _LOAD:
                # Compensated, so that a million starts and stops still add up to nothing.
                total = book[at, load] + change
                book[at, lost_bits] += change - (total - book[at, load])
                book[at, load] = total
            else:
                book[at, demand] += change
            book[at, touched], at = 1.0, parent[at]
        if index + 1 < len(order) and time[order[index + 1]] == time[event]:
            continue
        for earlier in range(since, index + 1):
            at = site[order[earlier]]
            while at >= 0 and book[at, touched]:
                drawn = book[at, load] + book[at, lost_bits]
                room = max(book[at, limit] - book[at, demand], 0.0)
                if drawn > room + ABSOLUTE + RELATIVE * (room + abs(book[at, demand])):
                    return at, time[event], drawn, room
                book[at, touched], at = 0.0, parent[at]
        since = index + 1
    return -1, 0.0, 0.0, 0.0
