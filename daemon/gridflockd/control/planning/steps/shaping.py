"""From a plan that fits the limits to schedules that real cars and contactors can follow."""

import numpy as np

from gridflockd.control.base.curves import (
    FOREVER,
    HOUR_MS,
    KW,
    TIME_BITS,
    Curve,
    Floats,
    Ints,
    Pieces,
)
from gridflockd.control.base.envelopes import higher, steady, summed
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.fleet import energy
from gridflockd.control.planning.request import Needs
from gridflockd.control.planning.selection import Leftover
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.planning.steps.contactor import (
    NO_STEP,
    SHORTEST_STEP_MS,
    Present,
    without_short_steps,
)
from gridflockd.control.planning.steps.free_room import manageable
from gridflockd.control.planning.steps.make_up import MakeUp
from gridflockd.control.planning.steps.refill import Cars, refill
from gridflockd.control.planning.steps.spacing import Circuits, space
from gridflockd.control.setpoints.reserved import reserved


class Shaping:
    """For the rows of one job."""

    def __init__(self, snapshot: Snapshot, leftover: Leftover, needs: Needs) -> None:
        table, rows, now = snapshot.table, leftover.rows, snapshot.now
        tree, reaction_ms = snapshot.conditions.tree, snapshot.settings.reaction_ms
        windows = self._windows = needs.windows
        self._snapshot, self._needs, self._least = snapshot, needs, table.min_milliwatt[rows]
        limited = tree.under_limit[table.node[rows]].nonzero()[0]
        told, soon = table.told_milliwatt[rows], now + reaction_ms
        fading = reserved(table, rows[limited], reaction_ms, now, soon)
        fading = higher(fading, steady(told[limited], now, soon))
        self.circuits = Circuits(
            table.connections(tree, rows),
            leftover.room,
            reaction_ms,
            now,
            fading.owned_by(limited[fading.owner]),
            leftover.departed,
        )
        until = np.full(len(rows), now)
        around = windows[windows.start <= now]
        until[around.owner] = around.end
        valid = (told >= self._least) & (told <= table.rated_milliwatt[rows]) & (until > now)
        drawing = np.maximum(told, energy.power_before(table, rows, now))
        self._drawing = drawing * (drawing >= self._least)
        # A step that begins at this very moment has not been made yet.
        stepped = table.stepped_ms[rows]
        made = (stepped != now) & (valid | (told == 0))
        kept = made & (stepped > 0) & (reaction_ms > 0)
        free = np.where(kept, stepped + SHORTEST_STEP_MS, now).clip(now, until)
        self._present = Present(now, np.where(made, told, NO_STEP), free)
        falls = _first_fall_ms(snapshot.conditions.room, tree, now, SHORTEST_STEP_MS + reaction_ms)
        self._pressed_ms = self.circuits.connections.highest(falls) - reaction_ms
        """A live meter vouches for room only briefly, so until then a short step keeps a limit."""

    def shape(self, plan: Pieces, wanted_kwh: Floats) -> Pieces:
        present, circuits, schedules = self._present, self.circuits, plan
        holds = present.holds()
        holds = holds[holds.power > 0]
        if (present.free_ms > present.now).any():
            schedules = summed(Pieces.join(holds, plan.clip(present.free_ms)))
        if circuits.reaction_ms and circuits.connections.layers:
            schedules = space(circuits, plan, schedules, holds, self._drawing)
        brief = schedules.clip(present.now, self._pressed_ms)
        schedules = higher(without_short_steps(schedules, present), brief)
        make_up = MakeUp(circuits, present, self._windows, wanted_kwh)
        return make_up.settle(schedules, plan, self._least)

    def refilled(
        self, schedules: Pieces, lack_kwh: Floats, windows: Pieces, price: Floats
    ) -> Pieces:
        """With each lack put into the cheapest free room of its windows, and each surplus cut."""
        chosen, circuits, needs = lack_kwh != 0, self.circuits, self._needs
        if not len(rows := chosen.nonzero()[0]):
            return schedules
        cars = Cars(
            circuits.connections[rows],
            schedules.of_owners(chosen),
            windows.of_owners(chosen),
            needs.least_milliwatt[rows],
            needs.power_milliwatt[rows],
        )
        free = manageable(circuits.room.beyond(circuits.late_load(schedules)), self._snapshot)
        moved, new = refill(self._snapshot, cars, free, price, lack_kwh[rows])
        chosen[rows] = moved
        both = Pieces.join(
            schedules[~chosen[schedules.owner]], new.owned_by(rows[moved][new.owner])
        )
        return both[both.owner.argsort(kind="stable")]

    def spare_kwh(self, plan: Pieces, lost_kwh: Floats, departure_ms: Ints) -> Floats:
        """These losses, and a delay at each rise of those who leave no later under the same limit.

        Twice, as the plan will differ.
        """
        circuits = self.circuits
        latest = np.zeros(circuits.connections.tree.constraints + 1, dtype=np.int64)
        for above, _ in circuits.connections.layers:
            np.maximum.at(latest, above, departure_ms * (lost_kwh > 0))
        hemmed_in = departure_ms <= circuits.connections.highest(latest[:-1])
        goes_on = (plan.start == np.roll(plan.end, 1)) & (plan.owner == np.roll(plan.owner, 1))
        rise_kw = np.maximum(plan.power - np.roll(plan.power, 1) * goes_on, 0) / KW
        delays_kwh = (
            np.bincount(plan.owner, rise_kw, len(lost_kwh)) * circuits.reaction_ms / HOUR_MS
        )
        return 2 * (lost_kwh + delays_kwh * hemmed_in)


def _first_fall_ms(room: Curve, tree: SiteTree, now: int, within_ms: int) -> Ints:
    """When each constraint's room next falls; zero unless that is soon."""
    keys = room.keys[1:-1][np.diff(room.values[:-1]) < 0]
    keys = keys[(keys & FOREVER > now) & (keys & FOREVER < now + within_ms)][::-1]
    falls = np.zeros(tree.constraints, dtype=np.int64)
    falls[keys >> TIME_BITS] = keys & FOREVER
    return falls
