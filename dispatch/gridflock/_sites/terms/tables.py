"""The members and the limits of the whole fleet, in the form that kernels take."""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.steps import Level, Steps
from gridflock._sites.terms.runs import Runs


class Members(NamedTuple):
    """The devices, and then the batteries."""

    windows: Runs
    rated_kw: Floats
    discharge_kw: Floats
    minimum_kw: Floats
    needed_kwh: Floats
    """To draw. For a battery, what takes it straight to its target."""
    efficiency: Floats
    priority: Floats
    stores: Bools
    """Whether it is planned as a battery. The fallback charges batteries as it does cars."""
    site: Ints
    wiring: Ints
    branch: Ints
    """Members share a branch if they are of one sort, at one site, and wired alike."""
    held_h: Floats
    """For how long it should stay at `running_kw`."""
    running_kw: Floats
    since_h: Floats


class Limits(NamedTuple):
    """Limit k has the steps `offsets[k]` up to `offsets[k + 1]`, the first of them at hour 0.

    Room is negative where other demand alone is over the limit.
    """

    site: Ints
    kind: Ints
    offsets: Ints
    start: Floats
    room: Floats

    def level(self, limit: int) -> Level:
        steps = slice(self.offsets[limit], self.offsets[limit + 1])
        room = self.room[steps]
        return Steps(self.start[steps], room) if len(room) > 1 else float(room[0])

    def least_room(self) -> Floats:
        return np.minimum.reduceat(self.room, self.offsets[:-1]) if len(self.site) else self.room
