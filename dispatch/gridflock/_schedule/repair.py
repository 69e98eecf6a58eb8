"""One flow on one network: seeded, optimised, made executable, and repaired."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gridflock._kernel import Bools, Floats
from gridflock._schedule.model.segments import Segments
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.bound import Bound, prove
from gridflock._schedule.optimum.layout import build, rank_prices, ranked
from gridflock._schedule.optimum.levels import Levels, Shortfalls, optimise
from gridflock._schedule.optimum.network import MET_KWH, Members, link
from gridflock._schedule.optimum.seed import admit, adopt, fill
from gridflock._schedule.optimum.zones import Zones
from gridflock._schedule.shaping.emit import emit
from gridflock._schedule.shaping.peaks import spare_power
from gridflock._schedule.shaping.runs import shape_runs
from gridflock._schedule.shaping.tidy import even_out, hand_over
from gridflock._schedule.shaping.turns import take_turns

LOST_KWH = 1e-7
"""Repair stops when a round loses less than this."""
_ROUNDS = 12
_FEWEST_ROUNDS = 3
_LARGE_ARCS = 5_000_000
"""About as many arcs as all the rounds together should go over."""
_SQUEEZING_ROUNDS = 3
_OVERLOAD_KW = 1e-7
_ROUNDING_KW = 1e-4
_TIGHT_SHARE = 0.95
_DISTURBED = 0.02
"""A device that has moved less than this from its previous schedule is not tidied again."""


class Flow:
    """Starts as a feasible flow. Until repaired, its segments may overload coarse intervals."""

    segments: Segments
    """In the order of the zones."""
    least_short: float
    """The energy that even the optimum, free of minimum powers, cannot place."""

    def __init__(self, task: Task, zones: Zones, tight: Bools, previous: Segments | None) -> None:
        self.task, self.zones, self.locked = task, zones, False
        self.net, self.intervals = net, intervals = build(task, zones, tight)
        self.costs, self.prices = rank_prices(task)
        order, self.coarse = zones.order, intervals.coarse.nonzero()[0]
        rank = len(self.prices) + ranked(task.priority[order])[1]
        self.shortfalls = Shortfalls(rank, task.efficiency[order], task.needed_kwh[order])
        self.longest = int((net.stop - net.first).max(initial=0))
        self.is_large = len(net.drawn) > _LARGE_ARCS
        self.spare_kw: Floats = np.full(len(self.coarse), np.inf)
        if previous is not None:
            adopt(net, order, previous.offsets, previous.start_h, previous.end_h, previous.power_kw)
        admit(net, self.shortfalls.needed)
        if previous is not None:
            self._ignore_rounding()
        self._fill()

    def _ignore_rounding(self) -> None:
        """What rounding the previous schedule has left undone or free is not worth a change."""
        net, needed = self.net, self.shortfalls.needed
        undone = net.short * ((net.short < MET_KWH) & (net.short < needed))
        needed -= undone
        net.short[:] -= undone
        full = (net.capacity - net.flow < _ROUNDING_KW * (net.end - net.start)) & (net.flow > 0)
        net.capacity[full] = net.flow[full]

    def solve(self, locked: bool = False) -> None:
        """With `locked`, settled devices keep the present slot as it was planned."""
        net, intervals, self.locked = self.net, len(self.intervals.start), locked
        self.levels = self._optimise()
        self.least_short = float(net.short.sum())
        first, stop = np.empty((2, intervals + 1), np.int64)
        self.members = Members(first, stop, np.empty(len(net.drawn) + intervals, np.int32))
        link(net, self.members)
        self._make_executable(squeeze=True)

    def _fill(self) -> None:
        fill(self.net, self.costs, np.empty(self.longest, np.int64), *np.empty((2, self.longest)))

    def _optimise(self) -> Levels:
        levels = optimise(self.net, self.costs, self.shortfalls, self.locked)
        if len(self.zones.parent) > 1:
            even_out(self.net, self.net.moved > _DISTURBED)
        return levels

    def _make_executable(self, squeeze: bool) -> None:
        net, policy, turns = self.net, self.task.policy, np.empty((0, 4))
        disturbed = net.moved > _DISTURBED
        hand_over(net, self.members, disturbed, *np.empty((3, len(net.rated)), np.int64))
        has_minimum = net.minimum.any()
        if has_minimum or policy.min_on_h or policy.min_off_h:
            times = float(policy.min_on_h), float(policy.min_off_h)
            shape_runs(net, self.costs, self.shortfalls.needed, *times, np.empty(self.longest))
        if has_minimum and len(self.zones.parent) > 1:
            turns = take_turns(net, self.members, self.intervals, squeeze)
        self.segments = emit(net, turns)
        self.spare_kw = spare_power(self.segments, self.zones, self.intervals, self.coarse)

    def overloaded(self) -> bool:
        return bool(len(self.coarse) and self.spare_kw.min() < -_OVERLOAD_KW)

    def lost_kwh(self) -> float:
        return float(self.net.short.sum()) - self.least_short

    def tight_slots(self) -> Bools:
        """The slots in which a coarse interval is nearly full, on average or at its peak."""
        tight, intervals, coarse = (
            np.zeros(len(self.task.hours), np.bool_),
            self.intervals,
            self.coarse,
        )
        if len(coarse):
            near = self.spare_kw < (1 - _TIGHT_SHARE) * intervals.room[coarse]
            near |= self.net.flow[coarse] > _TIGHT_SHARE * intervals.capacity[coarse]
            tight[intervals.slot[coarse[near]]] = True
        return tight

    def proof(self) -> Callable[[], Bound]:
        """The bound on request. It needs no flow, so the arcs' memory can go."""
        shape = self.net._replace(drawn=np.zeros(0), state=np.zeros(0, np.uint8))
        order = self.zones.order
        return partial(prove, self.task, shape, self.intervals, order, self.levels, self.prices)

    def repaired(self) -> Segments:
        """The safe segments with the most energy, after finding lost energy another place.

        Each round lowers the capacity of the intervals that could not carry their flow. Once the
        rounds are used up nothing is placed again and the margin doubles, so the overloads end.
        """
        rounds = min(
            max(_LARGE_ARCS // (len(self.net.drawn) + 4 * len(self.net.start)), _FEWEST_ROUNDS),
            _ROUNDS,
        )
        best, best_short, attainable, done = None, np.inf, self.least_short, 0
        while True:
            short = float(self.net.short.sum())
            if not self.overloaded():
                if short < best_short - LOST_KWH:
                    best, best_short = self.segments, short
                if short <= attainable + LOST_KWH:
                    break
            if best is not None and (done >= rounds or best_short <= attainable + LOST_KWH):
                break
            self._shed(margin=0.25 * 2.0**done)
            if done < rounds:
                self._fill()
                if self.net.short.sum() > attainable + LOST_KWH:
                    self._optimise()
                attainable = float(self.net.short.sum())
            done += 1
            self._make_executable(squeeze=done < min(_SQUEEZING_ROUNDS, rounds // 2))
        assert best is not None
        return best

    def _shed(self, margin: float) -> None:
        """Let no coarse interval take more than its peak allows, and drop the flow above that."""
        if len(self.coarse):
            net, intervals = self.net, self.coarse
            spare = self.spare_kw * np.where(self.spare_kw < 0, 1 + margin, 1 / (1 + margin))
            fitting = net.flow[intervals] + spare * (net.end[intervals] - net.start[intervals])
            net.capacity[intervals] = np.clip(fitting, 0.0, net.capacity[intervals])
            admit(net, self.shortfalls.needed)
