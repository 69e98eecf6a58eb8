"""What a network is built from: some devices in a canonical order, then the table's cells."""

from dataclasses import dataclass

import numpy as np

from gridflock._core.table import Grid, build_table
from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.segments import Segments, select_rows
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.zones import Zones

DEVICES_PER_BATCH = 4000
"""So many have arcs that fit in the processor's cache, and outweigh Python's work for a batch."""
# With fewer devices, or fewer for each cell, the devices themselves are the better items.
FEWEST_TABLE_DEVICES = 2000
DEVICES_PER_CELL = 2
# The table's size grows with the cube of this.
_MOST_TABLE_SLOTS = 300
_EQUAL_SHARE = 1e-11


@dataclass(frozen=True, eq=False)
class Table:
    """Devices of one open zone as cells. Each takes `weight` in any `count` slots of its window."""

    rows: Ints
    zone: int
    start_h: Floats
    end_h: Floats
    weight: Floats
    count: Ints


_NONE = np.zeros(0, np.int64)
NO_TABLE = Table(_NONE, 0, np.zeros(0), np.zeros(0), np.zeros(0), _NONE)


def with_one_window(zones: Zones, zone: int) -> Ints:
    rows, offsets = zones.rows, zones.windows.offsets
    if len(zones.parent) > 1:
        rows = rows[zones.zone[rows] == zone]
    if offsets[-1] == len(zones.rows) == len(zones.zone):
        return rows
    single: Bools = offsets[rows + 1] - offsets[rows] == 1
    return rows[single]


def all_but(zones: Zones, rows: Ints) -> Ints:
    """The other devices that can draw something."""
    if len(rows) in (0, len(zones.rows)):
        return zones.rows[len(rows) :]
    other = np.ones(len(zones.zone), np.bool_)
    other[rows] = False
    return zones.rows[other[zones.rows]]


def tabulate(task: Task, zones: Zones) -> Table:
    """The table of the open zone with the most devices, if that pays."""
    if len(zones.rows) < FEWEST_TABLE_DEVICES:
        return NO_TABLE
    is_open = zones.circuit == 0
    zone = int((np.bincount(zones.zone, minlength=len(is_open)) * is_open).argmax())
    rows, (slots, hours) = with_one_window(zones, zone), _equal_slots(task.hours)
    windows, edges = zones.windows, task.edges
    rows = rows[windows.end_h[windows.offsets[rows]] <= edges[slots]]
    if len(rows) < FEWEST_TABLE_DEVICES:
        return NO_TABLE
    # A short first slot is a whole one for which every device comes late.
    window, late = windows.offsets[rows], hours - edges[1]
    start, end = windows.start_h[window] + late, windows.end_h[window] + late
    grid = Grid(min(int(end.max() / hours) + 1, slots), hours, hours)
    table = build_table(start, end, task.needed_kwh[rows], zones.rated[rows], grid)
    length = table.stop - table.first
    owner = np.arange(len(length)).repeat(length)
    count = np.arange(len(owner)) - (length.cumsum() - length)[owner] + 1
    weight = table.weight[table.base[owner] + count]
    used = weight > 1e-12 * weight.max(initial=0.0)
    if used.sum() * DEVICES_PER_CELL > len(rows):
        return NO_TABLE
    first, stop = table.first[owner[used]], table.stop[owner[used]]
    return Table(rows, zone, edges[first], edges[stop], weight[used], count[used])


def _equal_slots(hours: Floats) -> tuple[int, float]:
    """How many slots from now are of one length, which the first and the last may fall short of."""
    usual = float(hours[:2].max())
    odd = np.append(np.abs(hours[1:_MOST_TABLE_SLOTS] - usual) > _EQUAL_SHARE * usual, True)
    slots = int(odd.argmax()) + 1
    return slots + bool(slots < len(hours) and hours[slots] < usual), usual


def windows_of(zones: Zones, rows: Ints) -> Segments:
    windows = zones.windows
    offsets, source = select_rows(windows.offsets, rows)
    return Segments(
        offsets, windows.start_h[source], windows.end_h[source], windows.power_kw[source]
    )


def in_canonical_order(task: Task, zones: Zones, rows: Ints) -> Ints:
    """By zone, then by departure, then by what else the devices are, and not by their rows."""
    windows, zone = zones.windows, zones.zone[rows]
    departure = windows.end_h[windows.offsets[rows + 1] - 1]
    traits = (
        windows.start_h[windows.offsets[rows]] * np.pi
        + task.needed_kwh[rows] * np.e
        + zones.rated[rows] * 2**0.5
        + task.minimum_kw[rows] * 3**0.5
        + task.priority[rows] * 5**0.5
        + task.running_kw[rows] * 7**0.5
    )
    if task.edges[-1] > 200 or len(rows) < 1000:
        return rows[np.lexsort((traits, departure, zone))]
    # One key sorts several times faster than three. 1/256 of the horizon is fine enough.
    fraction = 0.5 + 0.49 * traits / (64.0 + np.abs(traits))
    key: Floats = zone * 256 + np.floor(departure * (255 / task.edges[-1])) + fraction
    return rows[key.argsort()]


def dealt(rows: Ints) -> list[Ints]:
    """Batches that are even samples of these devices."""
    count = -(-len(rows) // DEVICES_PER_BATCH)
    return [rows[first::count].copy() for first in range(count)]


def batch_of(circuit: Ints, chosen: Bools) -> Ints:
    """A batch for each chosen device, the same for a whole circuit; -1 for the others."""
    sizes = np.bincount(circuit, chosen)
    batches = max(-(-sizes.sum() // DEVICES_PER_BATCH), 1)
    batch = ((sizes.cumsum() - sizes) * batches // max(sizes.sum(), 1)).astype(np.int64)
    return np.where(chosen, batch[circuit], -1)


def whole_circuits(zones: Zones, rows: Ints) -> list[Ints]:
    if len(rows) <= DEVICES_PER_BATCH:
        return [rows] if len(rows) else []
    batch = batch_of(zones.circuit[zones.zone[rows]], np.ones(len(rows), np.bool_))
    return [rows[batch == k] for k in np.unique(batch)]
