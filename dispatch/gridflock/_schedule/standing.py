"""Which previous schedules stand: those that the optimum would hardly change.

A schedule with a minimum power is always a little off the optimum, which has none. Shaping it anew
would cost most of a re-plan's time and only bring it back to where it was.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.order import order_of
from gridflock._schedule.model.segments import Segments, columns_of, select_rows, sum_by
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.flow import Flow
from gridflock._schedule.optimum.items import batch_of
from gridflock._schedule.optimum.lemma import Wishes, judge_schedules
from gridflock._schedule.optimum.network import MET_KWH
from gridflock._schedule.optimum.tree import find_overloads
from gridflock._schedule.optimum.zones import Zones
from gridflock._threads import in_parallel

# What a device with a minimum power may have in the wrong slots: the less of these two.
_MISPLACED_KWH = 0.05
_MISPLACED_SHARE = 0.005


def without_excess(task: Task) -> Task:
    """The task with a previous schedule that was rounded up cut back to the need."""
    previous = task.previous
    if previous is None:
        return task
    excess = previous.energy_kwh() - task.needed_kwh
    rows = ((excess > MET_KWH / 1000) & (excess <= MET_KWH)).nonzero()[0]
    if not len(rows):
        return task
    last, end = previous.offsets[rows + 1] - 1, previous.end_h.copy()
    end[last] -= excess[rows] / np.maximum(previous.power_kw[last], MET_KWH)
    return replace(task, previous=replace(previous, end_h=end))


def wishes_of(task: Task, zones: Zones) -> Wishes:
    """Nothing is allowed under a crowded limit or a target, where others would pay for it."""
    allowance = np.minimum(_MISPLACED_KWH, _MISPLACED_SHARE * task.needed_kwh)
    allowance *= (task.minimum_kw > 0) & (task.target_kw is None)
    if zones.crowded.any():
        allowance *= ~zones.crowded[zones.zone]
    return Wishes(columns_of(zones.windows), task.minimum_kw, task.needed_kwh, allowance)


def standing_devices(task: Task, zones: Zones, wishes: Wishes, flow: Flow, seed: Floats) -> Bools:
    """For the devices of an optimal flow whose intervals held `seed` at the start.

    A circuit stands or falls as a whole, and so do the devices under no limit.
    """
    net, rows, circuit, count = flow.net, flow.rows, flow.circuit, len(zones.parent)
    stands = np.zeros(len(rows), np.bool_)
    if task.previous is None:
        return stands
    optimal = flow.shortfalls.needed - net.short
    judge_schedules(wishes, rows, columns_of(task.previous), optimal, stands)
    stands &= (circuit > 0) | (net.moved[: len(rows)] <= MET_KWH)
    alone = zones.crowded[zones.zone[rows]]
    falls = np.zeros(count, np.bool_)
    falls[circuit[~stands & ~alone]] = True
    if not (stands & (alone | ~falls[circuit])).any():
        return stands & alone
    on_top = (flow.zone == flow.zone_circuit) & (flow.zone > 0)
    moved = sum_by(flow.zone, np.abs(net.flow - seed) * on_top, count) / 2
    falls |= moved > sum_by(circuit, wishes.allowance[rows], count) + MET_KWH / 1000
    batch = batch_of(circuit, (circuit > 0) & ~falls[circuit])
    batches = [rows[batch == number] for number in np.unique(batch[batch >= 0])]
    for overloaded in in_parallel(partial(_overloaded, zones, task.previous), batches):
        falls[overloaded] = True
    return stands & (alone | ~falls[circuit])


def _overloaded(zones: Zones, segments: Segments, rows: Ints) -> Ints:
    """The circuits in which these devices would at some instant draw more than a room."""
    offsets, source = select_rows(segments.offsets, rows)
    home, power = zones.zone[rows].repeat(np.diff(offsets)), segments.power_kw[source]
    step_zone, step_time, step_room = zones.room_steps(zones.at_and_above(zones.zone[rows]))
    times = step_time, segments.start_h[source], segments.end_h[source]
    events = np.concatenate((*times, step_room, power, -power)).reshape(2, -1)
    zone, over = np.concatenate((step_zone, home, home)), np.zeros(len(zones.parent), np.bool_)
    book = np.zeros((3, len(over)))
    find_overloads(order_of(events[0]), events, zone, len(step_zone), zones.parent, book, over)
    circuits: Ints = zones.circuit[over & ~zones.crowded]
    return circuits
