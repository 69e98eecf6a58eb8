"""Building the network and its costs for a task."""

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.intervals import Intervals, cut
from gridflock._schedule.optimum.network import Costs, Network, locate
from gridflock._schedule.optimum.zones import Zones


def build(task: Task, zones: Zones, tight: Bools) -> tuple[Network, Intervals]:
    """A network without flow. Crowded zones are cut finely in the `tight` slots."""
    intervals, zone_first = cut(zones, task.edges, tight)
    order, windows = zones.order, zones.windows
    first, stop, base = np.empty((3, len(order)), np.int64)
    present = np.append(windows.start_h, np.inf)[windows.offsets[:-1]]
    present = present == np.broadcast_to(task.free_h, len(order))[order]
    net = Network(
        rated=task.rated_kw[order],
        minimum=task.minimum_kw[order],
        running=(task.running_kw[order] > 0) & present,
        settled=_settled(task)[order],
        short=task.needed_kwh[order],
        moved=np.zeros(len(order)),
        first=first,
        stop=stop,
        base=base,
        window=windows.offsets,
        arrival=windows.start_h,
        departure=windows.end_h,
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
    arcs = locate(net, zones.zone, zone_first)
    return net._replace(drawn=np.zeros(arcs), state=np.zeros(arcs, np.uint8)), intervals


def _settled(task: Task) -> Bools:
    """A minimum power keeps a schedule a little short of the flattest of the cheapest.

    Chasing that remainder at every re-plan would switch devices on and off for nothing.
    """
    if task.previous is None or task.price is None:
        return np.zeros(len(task.rated_kw), np.bool_)
    offsets = task.previous.offsets
    return (task.minimum_kw > 0) & (offsets[1:] > offsets[:-1])


def rank_prices(task: Task) -> tuple[Costs, Floats]:
    """The slots' costs, and the price of each rank."""
    slots = len(task.hours)
    if task.price is None or task.export_price is None:
        same = np.zeros(slots, np.int64)
        return Costs(same, same, np.zeros(slots), task.other_kw), np.zeros(1)
    exports = (task.export_price < task.price) & (task.other_kw < 0)
    both = np.concatenate((np.where(exports, task.export_price, task.price), task.price))
    prices, rank = ranked(both)
    if task.policy.tie_break == "earliest":
        keys, rank = ranked((rank * slots + np.arange(2 * slots) % slots).astype(np.float64))
        prices = prices[keys.astype(np.int64) // slots]
    surplus = np.where(exports, -task.other_kw * task.hours, 0.0)
    return Costs(rank[slots:], rank[:slots], surplus, task.other_kw), prices


def ranked(values: Floats) -> tuple[Floats, Ints]:
    """The distinct values in order, and the place of each value among them."""
    ordered = np.sort(values)
    distinct = np.append(ordered[:1], ordered[1:][ordered[1:] > ordered[:-1]])
    return distinct, distinct.searchsorted(values)
