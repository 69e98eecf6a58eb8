"""A schedule that needs no optimiser: by priority, then earliest departure, as early as fits."""

from dataclasses import replace

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.columns import Columns
from gridflock._schedule.model.compiled import entry, inlined
from gridflock._schedule.model.segments import Piece, Segments, gathered, segments_of
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.flow import start_flow
from gridflock._schedule.optimum.intervals import with_crowds
from gridflock._schedule.optimum.network import NOISE_KW, NOISE_KWH, Network, first_above
from gridflock._schedule.optimum.zones import find_zones
from gridflock._schedule.shaping.emit import append


def earliest_departure_first(task: Task) -> Segments:
    """In a crowded zone it uses only the least room of each slot."""
    zones = with_crowds(find_zones(task))
    flow = start_flow(replace(task, previous=None), zones, zones.rows)
    net = flow.net
    queue = np.lexsort((net.departure[net.window[1:] - 1], -task.priority[flow.rows]))
    size = 4 * len(net.arrival) + 1
    while not _serve(net, queue, flow.room.copy(), output := Columns.sized(len(queue), size)):
        size *= 4
    return gathered([Piece(flow.rows[queue], segments_of(output))], len(task.site))


@entry
def _serve(net: Network, queue: Ints, room: Floats, out: Columns) -> bool:
    """Row k of `out` is device `queue[k]`. False if `out` is too short."""
    for row, device in enumerate(queue):
        out.offsets[row + 1], energy = out.offsets[row], net.short[device]
        for window in range(net.window[device], net.window[device + 1]):
            arrival, departure = net.arrival[window], net.departure[window]
            interval = first_above(net.end, net.first[device], net.stop[device], arrival)
            while (
                energy > NOISE_KWH
                and interval < net.stop[device]
                and net.start[interval] < departure
            ):
                power = _book(net, room, device, interval)
                if power > 0:
                    start = max(arrival, net.start[interval])
                    end = min(departure, net.end[interval], start + energy / power)
                    append(out, row, start, end, power)
                    energy -= power * (end - start)
                interval += 1
    return bool(out.offsets[-1] < len(out.start))


@inlined
def _book(net: Network, room: Floats, device: int, interval: int) -> float:
    """Reserve all the power that fits for the whole interval, however short the use, for safety."""
    power, above = net.rated[device], interval
    while above >= 0:
        power, above = min(power, room[above]), net.parent[above]
    if power < max(net.minimum[device] - NOISE_KW, NOISE_KW):
        return 0.0
    power = max(power, net.minimum[device])
    while interval >= 0:
        room[interval] -= power
        interval = net.parent[interval]
    return float(power)
