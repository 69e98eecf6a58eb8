"""From a task to segments: optimise the flow, make it executable, and repair what that loses."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gridflock._kernel import Bools, Floats
from gridflock._schedule.bound import Bound, prove
from gridflock._schedule.emit import emit
from gridflock._schedule.layout import build, rank_prices, ranked
from gridflock._schedule.levels import Levels, Shortfalls, optimise
from gridflock._schedule.network import Members, link
from gridflock._schedule.peaks import spare_power
from gridflock._schedule.runs import shape_runs
from gridflock._schedule.seed import admit, adopt, fill
from gridflock._schedule.segments import Segments
from gridflock._schedule.task import Task
from gridflock._schedule.tidy import even_out, hand_over
from gridflock._schedule.turns import take_turns
from gridflock._schedule.zones import Zones, arrange

# Repair stops when a round loses less than this, or after so many rounds.
_LOST_KWH = 1e-7
_ROUNDS = 12
_ROUNDS_WHEN_LARGE = 4
_LARGE_ARCS = 2_000_000
_OVERLOAD_KW = 1e-7


@dataclass(frozen=True, eq=False)
class Outcome:
    segments: Segments
    """In the caller's rows."""
    bound: Callable[[], Bound]


def plan(task: Task) -> Outcome:
    zones = arrange(task)
    rows = np.empty_like(zones.order)
    rows[zones.order] = np.arange(len(rows))
    tight = np.zeros(len(task.hours), np.bool_)
    flow = _Flow(task, zones, tight, task.previous)
    for _ in range(2):
        if not flow.overloaded() or not (flow.tight_slots() & ~tight).any():
            break
        tight |= flow.tight_slots()
        flow = _Flow(task, zones, tight, flow.segments.take(rows))
    bound = flow.proof()
    return Outcome(flow.repaired().take(rows), bound)


class _Flow:
    """An optimal flow and its segments. Those respect all limits but, perhaps, coarse cells'."""

    def __init__(self, task: Task, zones: Zones, tight: Bools, previous: Segments | None) -> None:
        self.task, self.zones = task, zones
        self.net, self.cells = net, cells = build(task, zones, tight)
        self.costs, self.prices = rank_prices(task)
        order, count = zones.order, len(cells.start)
        rank = len(self.prices) + ranked(task.priority[order])[1]
        self.shortfalls = Shortfalls(rank, task.efficiency[order], task.needed_kwh[order])
        self.members = Members(
            np.empty(count, np.int64),
            np.empty(count + 1, np.int64),
            np.empty(len(net.drawn) + count, np.int32),
        )
        self.longest = int((net.stop - net.first).max(initial=0))
        if previous is not None:
            adopt(net, order, previous.offsets, previous.start_h, previous.end_h, previous.power_kw)
        admit(net, self.shortfalls.needed)
        self._fill()
        self.levels = self._optimise()
        self.least_short = float(net.short.sum())
        self._realise()

    def _fill(self) -> None:
        fill(self.net, self.costs, np.empty(self.longest, np.int64), *np.empty((2, self.longest)))

    def _optimise(self) -> Levels:
        net = self.net
        link(net, self.members)
        levels = optimise(net, self.members, self.costs, self.shortfalls)
        link(net, self.members)
        if len(self.zones.parent) > 1:
            even_out(net)
        hand_over(net, self.members, *np.empty((3, len(net.rated)), np.int64))
        return levels

    def _realise(self) -> None:
        net, policy, turns = self.net, self.task.policy, np.empty((0, 4))
        has_minimum = net.minimum.any()
        if has_minimum or policy.min_on_h or policy.min_off_h:
            times = float(policy.min_on_h), float(policy.min_off_h)
            shape_runs(net, self.costs, *times, np.empty(self.longest))
        if has_minimum and len(self.zones.parent) > 1:
            turns = take_turns(net, self.members, self.cells)
        self.segments = emit(net, turns)
        self.coarse = self.cells.coarse.nonzero()[0]
        self.spare_kw: Floats = spare_power(self.segments, self.zones, self.cells, self.coarse)

    def overloaded(self) -> bool:
        return bool(len(self.coarse) and self.spare_kw.min() < -_OVERLOAD_KW)

    def tight_slots(self) -> Bools:
        """The slots in which a coarse cell is overloaded, or nearly."""
        tight = np.zeros(len(self.task.hours), np.bool_)
        near = self.spare_kw < 0.05 * self.cells.room[self.coarse]
        tight[self.cells.slot[self.coarse[near]]] = True
        return tight

    def proof(self) -> Callable[[], Bound]:
        """The bound on request. It needs no flow, so the arcs' memory can go."""
        shape = self.net._replace(drawn=np.zeros(0), state=np.zeros(0, np.uint8))
        order = self.zones.order
        return partial(prove, self.task, shape, self.cells, order, self.levels, self.prices)

    def repaired(self) -> Segments:
        """The safe segments with the most energy, after finding lost energy another place.

        Each round lowers the capacity of the cells that could not carry their flow. Once the rounds
        are used up nothing is placed again and the margin doubles, so the overloads end.
        """
        rounds = _ROUNDS if len(self.net.drawn) < _LARGE_ARCS else _ROUNDS_WHEN_LARGE
        best, best_short, attainable, done = None, np.inf, self.least_short, 0
        while True:
            short = float(self.net.short.sum())
            if not self.overloaded():
                if short < best_short - _LOST_KWH:
                    best, best_short = self.segments, short
                if short <= attainable + _LOST_KWH:
                    break
            if best is not None and (done >= rounds or best_short <= attainable + _LOST_KWH):
                break
            self._shed(margin=0.25 * 2.0**done)
            if done < rounds:
                self._fill()
                if self.net.short.sum() > attainable + _LOST_KWH:
                    self._optimise()
                attainable = float(self.net.short.sum())
            self._realise()
            done += 1
        assert best is not None
        return best

    def _shed(self, margin: float) -> None:
        """Let no coarse cell take more than its peak allows, and drop the flow above that."""
        if len(self.coarse):
            net, cells = self.net, self.coarse
            spare = self.spare_kw * np.where(self.spare_kw < 0, 1 + margin, 1 / (1 + margin))
            fitting = net.flow[cells] + spare * (net.end[cells] - net.start[cells])
            net.capacity[cells] = np.clip(fitting, 0.0, net.capacity[cells])
            admit(net, self.shortfalls.needed)
