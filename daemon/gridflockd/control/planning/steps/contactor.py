"""Schedules that a contactor can follow: no run, pause or step under a minute."""

from dataclasses import dataclass

import numpy as np

from gridflockd.control.base.curves import (
    FOREVER,
    MOST_OWNERS,
    NO_PIECES,
    Curve,
    Flags,
    Ints,
    Pieces,
    keys_of,
)
from gridflockd.control.base.envelopes import sliding, summed

SHORTEST_STEP_MS = 60_000
NO_STEP = -1


@dataclass(frozen=True, slots=True)
class Present:
    """The step that each device is in."""

    now: int
    power_milliwatt: Ints
    """NO_STEP if it need not or cannot go on."""
    free_ms: Ints
    """It has lasted a minute by then, which is now at the earliest."""

    def holds(self) -> Pieces:
        """What is left of the steps that are younger than a minute; the pauses too."""
        young = (self.free_ms > self.now).nonzero()[0]
        start = np.full(len(young), self.now)
        return Pieces(young, start, self.free_ms[young], self.power_milliwatt[young])


def without_short_steps(schedules: Pieces, present: Present) -> Pieces:
    """Only ever lowers a schedule. So a step stays short if it is the present one and must fall."""
    restless = _restless(schedules, present).nonzero()[0]
    if not len(restless):
        return schedules
    parts = [schedules[~np.isin(schedules.owner, restless)]]
    for first in range(0, len(restless), MOST_OWNERS):
        owners = restless[first : first + MOST_OWNERS]
        mine = schedules[np.isin(schedules.owner, owners)]
        ceiling = Curve.of(mine.owned_by(owners.searchsorted(mine.owner)))
        steps = _walk(
            ceiling, present.power_milliwatt[owners], present.free_ms[owners], present.now
        )
        steps = summed(steps)
        parts.append(steps.owned_by(owners[steps.owner]))
    joined = Pieces.join(*parts)
    return joined[joined.owner.argsort(kind="stable")]


def _restless(schedules: Pieces, present: Present) -> Flags:
    """Whose schedule has a short run, pause or step."""
    owner, start, end, now = schedules.owner, schedules.start, schedules.end, present.now
    goes_on = (start == now) & (schedules.power == present.power_milliwatt[owner])
    first = np.diff(owner, prepend=-1) > 0
    pause = start - np.where(first, now, np.roll(end, 1))
    paused_already = first & (present.power_milliwatt[owner] == 0)
    short = (end - start < SHORTEST_STEP_MS) & ~goes_on
    short |= (pause > 0) & (pause < SHORTEST_STEP_MS) & ~paused_already
    return np.bincount(owner[short], minlength=len(present.free_ms)) > 0


def _walk(ceiling: Curve, level: Ints, free_ms: Ints, now: int) -> Pieces:
    """All devices go through time together, each from one of its own steps to the next.

    A device falls when it must and rises when it may, both to what it can keep up for a minute.
    """
    lasting = sliding(ceiling, np.minimum, 0, SHORTEST_STEP_MS - 1)
    steps = np.sort(np.concatenate([ceiling.keys, lasting.keys]), kind="stable")
    owner, moment = np.arange(len(level)), np.full(len(level), now)
    parts = [NO_PIECES]
    while len(owner):
        keys = keys_of(owner, moment)
        possible = lasting.at(keys)
        changes = (ceiling.at(keys) < level) | ((possible > level) & (moment >= free_ms))
        level = np.where(changes, possible, level)
        free_ms = np.where(changes, moment + SHORTEST_STEP_MS, free_ms)
        following = np.minimum(steps[steps.searchsorted(keys, side="right")], keys | FOREVER)
        until = np.minimum(following & FOREVER, np.where(free_ms > moment, free_ms, FOREVER))
        parts.append(Pieces(owner, moment, until, level)[level > 0])
        more = until < FOREVER
        owner, moment, level, free_ms = owner[more], until[more], level[more], free_ms[more]
    return Pieces.join(*parts)
