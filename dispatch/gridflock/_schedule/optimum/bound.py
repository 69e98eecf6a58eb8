"""A proof of how good a schedule is, by Lagrangian duality.

Give every node a marginal cost, with no interval's below its parent's. Then no schedule that
delivers `e_j` to each device j has a lower objective than

    sum_j (cost_j e_j - sum_arcs capacity (cost_j - cost_interval)+)
    - sum_intervals capacity (cost_interval - cost_parent)
    + sum_slots min_y (objective(y) - cost_slot y).

That holds for any costs, so a fault in the optimiser shows as a gap. The optimiser's levels are the
costs that close it. With costs of 1 in the scarce part and 0 elsewhere, it bounds the energy.
"""

from dataclasses import dataclass

import numpy as np

from gridflock._kernel import Floats
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.costs import Aims
from gridflock._schedule.optimum.duals import capacity_value
from gridflock._schedule.optimum.flow import Flow
from gridflock._schedule.optimum.levels import Levels


@dataclass(frozen=True, eq=False)
class Bound:
    """No schedule beats `constant + device_cost @ drawn`, or draws more than `most_kwh`."""

    constant: float
    device_cost: Floats
    most_kwh: float

    def gap(self, task: Task, drawn_kwh: Floats, aggregate_kw: Floats) -> float:
        value, scale = objective(task, aggregate_kw)
        above = (value - self.constant - float(self.device_cost @ drawn_kwh)) / max(scale, 1e-3)
        missing = (self.most_kwh - float(drawn_kwh.sum())) / max(self.most_kwh, 1.0)
        return max(above, missing, 0.0)


def objective(task: Task, aggregate_kw: Floats) -> tuple[float, float]:
    """What the fleet adds to the cost or to half the squared load, and the size of its terms."""
    if task.price is None:
        terms = task.hours * aggregate_kw * (task.other_kw + aggregate_kw / 2)
        size = task.hours * aggregate_kw * (np.abs(task.other_kw) + aggregate_kw / 2)
        return float(terms.sum()), float(size.sum())
    terms = slot_costs(task, task.other_kw, aggregate_kw)
    energy = float(task.hours @ aggregate_kw)
    floor = 1e-3 * energy * float(np.abs(task.price).max())
    return float(terms.sum()), max(float(np.abs(terms).sum()), floor)


def slot_costs(task: Task, other_kw: Floats, aggregate_kw: Floats) -> Floats:
    """What the fleet's energy costs in each slot: it first uses what would be exported."""
    assert task.price is not None and task.export_price is not None
    local = np.minimum(aggregate_kw, np.maximum(-other_kw, 0.0))
    return task.hours * (task.export_price * local + task.price * (aggregate_kw - local))


def prove(task: Task, flow: Flow, levels: Levels, aims: Aims) -> Bound:
    """The bound for the flow's devices, in its order, and for its cells if they get their need."""
    slots, count, needed = len(task.hours), len(flow.zone), flow.shortfalls.needed
    scarce = levels.rank > aims.costs.rank.max()
    if task.price is None or task.export_price is None:
        cost = np.where(scarce, levels.load.max(where=~scarce, initial=0.0), levels.load)
        constant = -float(task.hours @ np.maximum(cost[:slots] - task.other_kw, 0.0) ** 2) / 2
    else:
        cost = aims.prices[np.minimum(levels.rank, len(aims.prices) - 1)]
        cost[:slots] = np.minimum(cost[:slots], task.price)
        surplus = np.maximum(-task.other_kw, 0.0) * task.hours
        constant = -float(surplus @ np.maximum(cost[:slots] - task.export_price, 0.0))
    constant -= capacity_value(flow.net, flow.capacity, cost)
    real = len(flow.rows)
    constant += float(cost[count + real :] @ needed[real:])
    wanted = np.append(task.needed_kwh[flow.rows], needed[real:])
    most = float(wanted[~scarce[count:]].sum())
    if scarce.any():
        scarce[:slots] = False
        most += capacity_value(flow.net, flow.capacity, scarce.astype(np.float64))
    return Bound(constant, cost[count : count + real], most)
