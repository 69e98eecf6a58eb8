"""Planning in the room and the time that given segments leave."""

from dataclasses import replace

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.columns import Columns
from gridflock._schedule.model.compiled import entry
from gridflock._schedule.model.segments import (
    Segments,
    columns_of,
    mean_power,
    offsets_of,
    segments_of,
)
from gridflock._schedule.model.steps import summed
from gridflock._schedule.model.task import SLIVER_H, Task, Tree
from gridflock._schedule.shaping.emit import append

_MET_KWH = 1e-6


def remaining_task(task: Task, fixed: Segments, busy: Segments | None = None) -> Task:
    """The rest of the task: `fixed` is other demand, and no device can draw while it is `busy`."""
    left = task.stored_kwh - fixed.energy_kwh() * task.efficiency
    left[left < _MET_KWH] = 0.0
    return replace(
        task,
        tree=_with_demand(task.tree, task.site[fixed.device], fixed),
        windows=_without(task.windows, fixed if busy is None else busy, left),
        stored_kwh=left,
        target_kw=None
        if task.target_kw is None
        else task.target_kw - mean_power(fixed, task.edges),
        previous=None,
        running_kw=np.zeros(len(left)),
    )


def _with_demand(tree: Tree, site: Ints, fixed: Segments) -> Tree:
    demand, by_site = list(tree.demand), site.argsort(kind="stable")
    firsts = np.diff(site[by_site], prepend=-2).nonzero()[0]
    for home, rows in zip(site[by_site[firsts]], np.split(by_site, firsts[1:]), strict=False):
        columns = fixed.start_h[rows], fixed.end_h[rows], fixed.power_kw[rows]
        load = Segments(np.array([0, len(rows)]), *columns).total()
        demand[home] = summed((demand[home], load))
    return replace(tree, demand=demand)


def _without(windows: Segments, busy: Segments, wanted: Floats) -> Segments:
    """The parts of the windows that are not busy, for the devices that still want energy."""
    device = np.concatenate((windows.device, windows.device, busy.device, busy.device))
    time = np.concatenate((windows.start_h, windows.end_h, busy.start_h, busy.end_h))
    counts = [len(windows.device)] * 2 + [len(busy.device)] * 2
    change = np.array([1, -1, -1, 1]).repeat(counts)
    order = (wanted[device] > 0).nonzero()[0]
    order = order[np.lexsort((time[order], device[order]))]
    device, time = device[order], time[order]
    free = ((change[order].cumsum()[:-1] > 0) & (time[1:] > time[:-1] + SLIVER_H)).nonzero()[0]
    offsets = offsets_of(np.bincount(device[free], minlength=len(wanted)))
    rated = windows.power_kw[windows.offsets[device[free]]]
    return Segments(offsets, time[free], time[free + 1], rated)


def merged(one: Segments, other: Segments) -> Segments:
    """Both sets of segments in one; no device may be in both at once."""
    out = Columns.sized(len(one), len(one.start_h) + len(other.start_h) + 1)
    _merge(columns_of(one), columns_of(other), out)
    return segments_of(out)


@entry
def _merge(one: Columns, other: Columns, out: Columns) -> None:
    row, other_row = 0, 0
    for device in range(len(out.offsets) - 1):
        out.offsets[device + 1] = out.offsets[device]
        stop, other_stop = one.offsets[device + 1], other.offsets[device + 1]
        while row < stop or other_row < other_stop:
            if other_row == other_stop or (row < stop and one.start[row] < other.start[other_row]):
                append(out, device, one.start[row], one.end[row], one.power[row])
                row += 1
            else:
                start, end = other.start[other_row], other.end[other_row]
                append(out, device, start, end, other.power[other_row])
                other_row += 1
