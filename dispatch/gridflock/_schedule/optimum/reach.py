"""The fleet's set function f, with every site limit counted, as answers to questions."""

from dataclasses import replace

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.costs import in_order, levels_of
from gridflock._schedule.optimum.flow import start_flow
from gridflock._schedule.optimum.intervals import with_crowds
from gridflock._schedule.optimum.items import all_but, tabulate
from gridflock._schedule.optimum.network import Costs
from gridflock._schedule.optimum.zones import find_zones

_ROUNDING = 1e-9


class Reach:
    """The loads that deliver the most energy. Each answer starts from the one before."""

    def __init__(self, task: Task) -> None:
        task = replace(task, previous=None)
        zones = with_crowds(find_zones(task))
        table = tabulate(task, zones)
        self._flow = start_flow(task, zones, all_but(zones, table.rows), table)

    def optimum(self, costs: Costs) -> tuple[Floats, Ints]:
        """The best energy per slot, and each slot's level. The levels up to any one are full."""
        flow, slots = self._flow, len(costs.rank)
        flow.fill(costs)
        levels = flow.optimise(costs)
        load = levels.load[:slots]
        return flow.load.copy(), levels_of(levels.rank[:slots], load, _ROUNDING * abs(load).max())

    def greedy(self, level: Ints) -> Floats:
        """The energy per slot when the levels up to each one take all that they can."""
        in_turn = level.argsort(kind="stable").argsort()
        return self.optimum(in_order(in_turn, np.zeros(len(level))))[0]
