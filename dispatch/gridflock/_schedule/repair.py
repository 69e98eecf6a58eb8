"""Shaping a flow into segments, and finding another place for the energy that this loses.

The flow knows an interval only by its energy, and with minimum powers not all of that may fit. Only
shaping can tell how much does. So it closes such an interval at what it could place, the optimum is
found again, and the circuit is shaped again. Each circuit keeps the round in which it got the most,
and leaves when shaping loses nothing.
"""

import numpy as np

from gridflock._kernel import Floats
from gridflock._schedule.model.segments import Piece, Segments, segments_of, sum_by
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.flow import Flow
from gridflock._schedule.optimum.network import MET_KWH, Costs, Members, link
from gridflock._schedule.shaping.emit import emit
from gridflock._schedule.shaping.runs import shape_runs
from gridflock._schedule.shaping.tidy import even_out, hand_over
from gridflock._schedule.shaping.turns import take_turns

_LOST_KWH = 1e-7
_ROUNDS = 13
_SQUEEZING_ROUNDS = 3
"""In these a device at full power may yield, which saves energy but leaves many short segments."""
_DISTURBED = 0.02
"""A device that has moved less than this from its previous schedule is not tidied again."""
# Each sweep saves a few more starts. A re-plan adds one to those that its circuit has had.
_FIRST_SWEEPS = 5
_LATER_SWEEPS = 2
_MOSTLY = 0.8


def realise(task: Task, flow: Flow, costs: Costs) -> list[Piece]:
    """Segments for all the devices of an optimal flow, which is used up."""
    circuits = int(flow.circuit.max()) + 1
    least_short, best_round = np.full(circuits, np.inf), np.zeros(circuits, np.int64)
    rounds: list[tuple[Flow, Segments]] = []

    def short() -> Floats:
        return sum_by(flow.circuit, flow.net.short, circuits)

    _even_out(flow)
    for round_ in range(_ROUNDS):
        attainable = short()
        rounds.append((flow, _shaped(task, flow, costs, round_)))
        missing = short()
        better = flow.circuit[(missing < least_short - _LOST_KWH)[flow.circuit]]
        least_short[better], best_round[better] = missing[better], round_
        again = (least_short > attainable + MET_KWH)[flow.circuit]
        if not again.any():
            break
        flow = flow.part(again)
        flow.fill(costs)
        if (short() > attainable + _LOST_KWH).any():
            flow.optimise(costs)
            _even_out(flow)
    return [
        Piece(np.where(best_round[part.circuit] == round_, part.rows, -1), segments)
        for round_, (part, segments) in enumerate(rounds)
        if round_ in best_round
    ]


def _even_out(flow: Flow) -> None:
    if flow.zone[-1] > 0:
        even_out(flow.net, flow.net.moved > _DISTURBED)


def _shaped(task: Task, flow: Flow, costs: Costs, round_: int) -> Segments:
    """Fewer starts, then whole runs, then turns within full intervals."""
    net, policy, intervals = flow.net, task.policy, len(flow.zone)
    first, stop = np.empty((2, intervals + 1), np.int64)
    members = Members(first, stop, np.empty((net.stop - net.first).sum() + intervals, np.int32))
    link(net, members)
    has_minimum, turns = net.minimum.any(), np.empty((0, 4))
    mostly_new = has_minimum and flow.zone[-1] > 0 and (net.moved > _DISTURBED).mean() > _MOSTLY
    sweeps = _LATER_SWEEPS if round_ else _FIRST_SWEEPS
    for _ in range(sweeps if mostly_new else 1):
        hand_over(net, members, net.moved > _DISTURBED, *np.empty((3, len(net.rated)), np.int64))
    if has_minimum or policy.min_on_h or policy.min_off_h:
        times = float(policy.min_on_h), float(policy.min_off_h)
        shape_runs(net, costs, flow.shortfalls.needed, *times, np.empty(flow.longest_stay()))
    if has_minimum and flow.zone[-1] > 0:
        turns = take_turns(flow, members, squeeze=round_ < _SQUEEZING_ROUNDS)
    return segments_of(emit(net, turns))
