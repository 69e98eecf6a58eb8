"""A network for some of the devices, with the energy that flows in it."""

from dataclasses import dataclass

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.columns import Columns
from gridflock._schedule.model.segments import columns_of, offsets_of, select_rows
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.costs import ranked
from gridflock._schedule.optimum.intervals import cut
from gridflock._schedule.optimum.items import NO_TABLE, Table, in_canonical_order, windows_of
from gridflock._schedule.optimum.levels import Levels, optimise
from gridflock._schedule.optimum.network import MET_KWH, Costs, Network, Shortfalls, locate
from gridflock._schedule.optimum.seed import adopt, fill
from gridflock._schedule.optimum.zones import Zones

_ROUNDING_KW = 1e-4
_NOTHING = Columns.sized(0, 0)
_OF_DEVICES = "rated", "minimum", "running", "settled", "short", "moved"
_OF_INTERVALS = "start", "end", "slot", "capacity", "ceiling", "flow"


@dataclass(frozen=True, eq=False)
class Flow:
    """It is feasible at all times. Cells have no row and no circuit."""

    net: Network
    shortfalls: Shortfalls
    """Its ranks count from the lowest priority."""
    rows: Ints
    circuit: Ints
    # Of each interval.
    zone: Ints
    zone_circuit: Ints
    room: Floats
    capacity: Floats
    """As the limits allow; the network's own may have been lowered since."""

    @property
    def load(self) -> Floats:
        """The energy in each slot, as a view."""
        return self.net.flow[: self.zone.searchsorted(1)]

    def fill(self, costs: Costs) -> None:
        """Place what is missing in the cheapest room that is free."""
        longest = self.longest_stay()
        fill(self.net, costs, np.empty(longest, np.int64), *np.empty((2, longest)))

    def optimise(self, costs: Costs) -> Levels:
        rank = self.shortfalls.rank + (costs.rank.max() + 1)
        return optimise(self.net, costs, self.shortfalls._replace(rank=rank))

    def longest_stay(self) -> int:
        return int((self.net.stop - self.net.first).max(initial=0))

    def part(self, chosen: Bools) -> "Flow":
        """Some whole circuits. They share their arcs with this flow; the others' load stays put."""
        net, devices = self.net, chosen.nonzero()[0]
        if len(devices) == len(net.rated):
            return self
        wanted = np.zeros(self.zone_circuit.max() + 1, np.bool_)
        wanted[0] = wanted[self.circuit[devices]] = True
        kept = wanted[self.zone_circuit]
        intervals, before = kept.nonzero()[0], offsets_of(kept)
        window, source = select_rows(net.window, devices)
        parent, first = net.parent[intervals], before[net.first[devices]]
        smaller = net._replace(
            **{name: getattr(net, name)[devices] for name in _OF_DEVICES},
            **{name: getattr(net, name)[intervals] for name in _OF_INTERVALS},
            first_cell=len(devices),
            first=first,
            stop=before[net.stop[devices]],
            base=net.base[devices] + net.first[devices] - first,
            window=window,
            arrival=net.arrival[source],
            departure=net.departure[source],
            parent=np.where(parent < 0, -1, before[parent]),
        )
        shortfalls = Shortfalls._make(column[devices] for column in self.shortfalls)
        return Flow(
            smaller,
            shortfalls,
            self.rows[devices],
            self.circuit[devices],
            self.zone[intervals],
            self.zone_circuit[intervals],
            self.room[intervals],
            self.capacity[intervals],
        )


def start_flow(task: Task, zones: Zones, rows: Ints, table: Table = NO_TABLE) -> Flow:
    """A flow for these devices and cells that holds what still fits of the previous schedule."""
    flow = _empty_flow(task, zones, in_canonical_order(task, zones, rows), table)
    if task.previous is None:
        adopt(flow.net, flow.rows[:0], _NOTHING)
        return flow
    adopt(flow.net, flow.rows, columns_of(task.previous))
    _ignore_rounding(flow)
    return flow


def _empty_flow(task: Task, zones: Zones, rows: Ints, table: Table) -> Flow:
    windows, cells = windows_of(zones, rows), len(table.weight)
    limited = np.concatenate((rows, table.rows)) if table.zone else rows
    intervals, zone_first = cut(zones, limited, task.edges)

    def with_cells(values: Floats, of_cells: Floats | float) -> Floats:
        return np.concatenate((values, np.broadcast_to(of_cells, cells))) if cells else values

    free_h = task.free_h if isinstance(task.free_h, float) else task.free_h[rows]
    running = (task.running_kw[rows] > 0) & (windows.start_h[windows.offsets[:-1]] == free_h)
    needed = with_cells(task.needed_kwh[rows], table.weight * table.count)
    first, stop, base = np.empty((3, len(needed)), np.int64)
    net = Network(
        first_cell=len(rows),
        rated=with_cells(zones.rated[rows], table.weight),
        minimum=with_cells(task.minimum_kw[rows], 0.0),
        running=np.append(running, np.zeros(cells, np.bool_)),
        settled=np.append(_settled(task, rows), np.zeros(cells, np.bool_)),
        short=needed.copy(),
        moved=np.zeros(len(needed)),
        first=first,
        stop=stop,
        base=base,
        window=np.append(windows.offsets, windows.offsets[-1] + 1 + np.arange(cells)),
        arrival=with_cells(windows.start_h, table.start_h),
        departure=with_cells(windows.end_h, table.end_h),
        start=intervals.start,
        end=intervals.end,
        parent=intervals.parent,
        slot=intervals.slot,
        capacity=intervals.capacity.copy(),
        ceiling=intervals.ceiling,
        flow=np.zeros(len(intervals.start)),
        drawn=np.zeros(0),
        state=np.zeros(0, np.uint8),
    )
    zone = zones.zone[rows]
    arcs = locate(net, np.append(zone, np.full(cells, table.zone)), zone_first)
    rank = ranked(with_cells(task.priority[rows], 0.0))[1]
    return Flow(
        net._replace(drawn=np.zeros(arcs), state=np.zeros(arcs, np.uint8)),
        Shortfalls(rank, with_cells(task.efficiency[rows], 1.0), needed),
        rows,
        zones.circuit[zone],
        intervals.zone,
        zones.circuit[intervals.zone],
        intervals.room,
        intervals.capacity,
    )


def _settled(task: Task, rows: Ints) -> Bools:
    """A minimum power keeps a schedule a little short of the flattest of the cheapest.

    Chasing that remainder at every re-plan would switch devices on and off for nothing.
    """
    load_matters = task.target_kw is not None or task.policy.ramp_kw or task.policy.peak_price
    if task.previous is None or task.price is None or load_matters:
        return np.zeros(len(rows), np.bool_)
    offsets = task.previous.offsets
    return (task.minimum_kw[rows] > 0) & (offsets[rows + 1] > offsets[rows])


def _ignore_rounding(flow: Flow) -> None:
    """What rounding the previous schedule has left undone or free is not worth a change."""
    net, needed = flow.net, flow.shortfalls.needed
    undone = net.short * ((net.short < MET_KWH) & (net.short < needed))
    needed -= undone
    net.short[:] -= undone
    full = (net.capacity - net.flow < _ROUNDING_KW * (net.end - net.start)) & (net.flow > 0)
    net.capacity[full] = net.flow[full]
