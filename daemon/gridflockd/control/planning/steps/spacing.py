"""Keeps an increase apart from the reduction that makes room for it.

A schedule is only ever lowered here, and only where a limit would break if every car took the
whole reaction time to follow each reduction. Afterwards none does.
"""

from dataclasses import dataclass

import numpy as np

from gridflockd.control.base.connections import Connections
from gridflockd.control.base.curves import FOREVER, Curve, Flags, Ints, Pieces
from gridflockd.control.base.envelopes import (
    beyond,
    higher,
    least_around,
    lingering,
    summed,
)
from gridflockd.control.planning.steps.loads import load_of


@dataclass(frozen=True, slots=True)
class Circuits:
    """The limits that the devices of one plan share."""

    connections: Connections
    room: Curve
    reaction_ms: int
    now: int
    fading: Pieces
    """What these devices may still draw by the setpoints that are about to be replaced."""
    departed: Pieces
    """The same for sessions that have ended, as a load on the constraints."""

    def load(self, schedules: Pieces) -> Pieces:
        """On each constraint, if every reduction is followed late."""
        return self.connections.spread(lingering(schedules, self.reaction_ms))

    def late_load(self, schedules: Pieces) -> Curve:
        """The same, much faster, of schedules that are in order."""
        return load_of(schedules, self.connections, self.reaction_ms)

    def late_excess(self, schedules: Pieces) -> Pieces:
        return self.late_load(schedules).beyond(self.room).pieces()

    def load_with_fading(self, draw: Pieces) -> Pieces:
        return Pieces.join(self.connections.spread(higher(draw, self.fading)), self.departed)

    def excess(self, load: Pieces) -> Pieces:
        return Curve.of(load).beyond(self.room).pieces()

    def add_to(self, excess: Pieces, parts: Pieces, reach_ms: int = 0) -> Flags:
        """Which parts of schedules load a constraint during an excess, or so long before it."""
        end = np.minimum(parts.end + reach_ms, FOREVER)
        return self.connections.meet(Pieces(parts.owner, parts.start, end, parts.power), excess)


def space(circuits: Circuits, plan: Pieces, schedules: Pieces, holds: Pieces, told: Ints) -> Pieces:
    """`plan` fits the room. `schedules` are the plan with the `holds` laid over its start."""
    schedules = _wait_for_the_present(circuits, schedules, holds, told)
    now, reaction_ms = circuits.now, circuits.reaction_ms
    if len(excess := circuits.late_excess(schedules)):
        # With every rise delayed, each device draws at most what was planned a reaction time ago.
        start = np.where(schedules.start == now, max(now - reaction_ms, 0), schedules.start)
        running = Pieces(schedules.owner, start, schedules.end, schedules.power)
        schedules = _lower(circuits, schedules, least_around(running, reaction_ms, 0), excess)
        excess = circuits.late_excess(schedules)
    if len(excess):
        # The room itself falls. With every fall brought forward, none draws more than planned.
        schedules = _lower(circuits, schedules, least_around(plan, 0, reaction_ms), excess)
    return schedules


def _wait_for_the_present(
    circuits: Circuits, schedules: Pieces, holds: Pieces, told: Ints
) -> Pieces:
    """Nobody rises under a limit that is still taken up by what devices draw now."""
    now, reaction_ms = circuits.now, circuits.reaction_ms
    until = int(holds.end.max(initial=now)) + reaction_ms
    draw = higher(schedules.clip(now, until), lingering(holds, reaction_ms))
    excess = circuits.excess(circuits.load_with_fading(draw))
    if not len(excess):
        return schedules
    free = np.zeros(circuits.connections.tree.constraints, dtype=np.int64)
    np.maximum.at(free, excess.owner, excess.end)
    early = schedules.clip(now, circuits.connections.highest(free))
    early = Pieces(early.owner, early.start, early.end, early.power - told[early.owner])
    return summed(Pieces.join(schedules, -early[early.power > 0]))


def _lower(circuits: Circuits, schedules: Pieces, ceiling: Pieces, excess: Pieces) -> Pieces:
    """Take off whatever is above the ceiling and adds to an excess."""
    above = beyond(schedules, ceiling)
    guilty = circuits.add_to(excess, above, circuits.reaction_ms)
    return summed(Pieces.join(schedules, -above[guilty]))
