"""The aims as an order of the slots: by the rank of a price, and within a rank by load."""

from dataclasses import dataclass

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.network import Costs

_ROUNDING_KW = 1e-7


@dataclass(frozen=True, eq=False)
class Aims:
    costs: Costs
    prices: Floats
    """Of each rank; NaN where the load is the level."""

    def orders_strictly(self, slots: int) -> bool:
        """Whether the first `slots` have one order whatever the load, so that no two tie."""
        rank = self.costs.rank[:slots]
        distinct = len(ranked(rank.astype(np.float64))[0]) == slots
        return distinct and bool((self.costs.export_rank[:slots] == rank).all())

    def margins(self, load_kwh: Floats, hours: Floats) -> tuple[Floats, Floats]:
        """The cost of each slot's last kWh, and of its next."""
        costs, rounding = self.costs, _ROUNDING_KW * hours
        beyond, total_kw = load_kwh - costs.surplus, costs.other_kw + load_kwh / hours
        last = self.prices[np.where(beyond > rounding, costs.rank, costs.export_rank)]
        following = self.prices[np.where(beyond >= -rounding, costs.rank, costs.export_rank)]
        by_load = np.isnan(last)
        return np.where(by_load, total_kw, last), np.where(by_load, total_kw, following)


def aims_of(task: Task) -> Aims:
    aims = _prices(task)
    return aims if task.target_kw is None else _with_target(aims, task.target_kw, task.hours)


def _prices(task: Task) -> Aims:
    slots = len(task.hours)
    if task.price is None or task.export_price is None:
        same = np.zeros(slots, np.int64)
        return Aims(Costs(same, same, np.zeros(slots), task.other_kw), np.full(1, np.nan))
    exports = (task.export_price < task.price) & (task.other_kw < 0)
    both = np.concatenate((np.where(exports, task.export_price, task.price), task.price))
    prices, rank = ranked(both)
    if task.policy.tie_break == "earliest":
        keys, rank = ranked((rank * slots + np.arange(2 * slots) % slots).astype(np.float64))
        prices = prices[keys.astype(np.int64) // slots]
    surplus = np.where(exports, -task.other_kw * task.hours, 0.0)
    return Aims(Costs(rank[slots:], rank[:slots], surplus, task.other_kw), prices)


def _with_target(aims: Aims, target_kw: Floats, hours: Floats) -> Aims:
    """Energy up to a target is cheaper than any price, and beyond it dearer.

    Within those two ranks the load is the distance from the target, which is thus made least.
    """
    costs, free = aims.costs, np.isnan(target_kw)
    followed = Costs(
        rank=np.where(free, costs.rank, len(aims.prices)) + 1,
        export_rank=np.where(free, costs.export_rank + 1, 0),
        surplus=np.where(free, costs.surplus, np.maximum(target_kw, 0.0) * hours),
        other_kw=np.where(free, costs.other_kw, -target_kw),
    )
    return Aims(followed, np.concatenate(([-np.inf], aims.prices, [np.inf])))


def in_order(level: Ints, other_kw: Floats) -> Costs:
    """Slots fill by `level`, and those of one level to the flattest total load."""
    return Costs(level, level, np.zeros(len(level)), other_kw)


def ranked(values: Floats) -> tuple[Floats, Ints]:
    """The distinct values in order, and the place of each value among them."""
    ordered = np.sort(values)
    distinct = np.append(ordered[:1], ordered[1:][ordered[1:] > ordered[:-1]])
    return distinct, distinct.searchsorted(values)


def levels_of(rank: Floats | Ints, load: Floats, rounding: float) -> Ints:
    """Number the slots by rank and then by load. Loads that differ by rounding share a number."""
    order = np.lexsort((load, rank))
    rises = (rank[order][1:] > rank[order][:-1]) | (np.diff(load[order]) > rounding)
    level = np.empty(len(order), np.int64)
    level[order] = np.append(0, rises.cumsum())
    return level
