"""A re-plan that can run in another thread, because it reads only its own snapshot."""

import time
from dataclasses import dataclass

import numpy as np

from gridflockd.control.curves import Flags, Ints
from gridflockd.control.draft import Draft, Snapshot, draw_up, stand_still
from gridflockd.control.outbox import expiry_ms, renewal_period_ms
from gridflockd.control.scope import Scope
from gridflockd.control.table import UNPLANNED

COLUMNS = (
    *("stage", "revision", "node", "arrival_ms", "departure_ms", "windows", "closes_ms"),
    *("energy_kwh", "efficiency", "rated_mw", "min_mw", "priority", "missed_kwh"),
    *("metered_kwh", "asked_kwh", "counted_ms", "read_ms", "cap_mw", "uptake", "silent"),
    *("dirty", "target", "fallback_mw", "shortfall_kwh"),
    *("held", "valid_ms", "held_fallback_mw", "told_mw", "steady_ms", "switched_ms", "doubt"),
)
"""Those that a job reads."""


@dataclass(frozen=True, slots=True)
class Outcome:
    job: "Job"
    draft: Draft
    overheld: Flags
    """The nodes where silent devices hold more than the limit now allows."""
    frozen: Ints
    error: str | None
    seconds: float


@dataclass(frozen=True, eq=False, slots=True)
class Job:
    """Plans everyone if `full`. Otherwise it plans the changed devices around the others, with
    those under `touched` nodes, and those who are short under `loosened` ones."""

    snapshot: Snapshot
    full: bool
    touched: Flags
    loosened: Flags
    failure: str | None = None
    """Why the optimiser must not be tried."""

    def solve(self) -> Outcome:
        """Falls back rather than raise: devices that have a plan that still fits keep it."""
        started = time.perf_counter()
        snapshot, settings = self.snapshot, self.snapshot.settings
        expiry = expiry_ms(settings, snapshot.now)
        scope = Scope(snapshot.table, snapshot.conditions, expiry, 2 * renewal_period_ms(settings))
        draft, error = None, self.failure
        if error is None:
            try:
                draft = self._plan(scope, self._chosen(scope), settings.method)
            except Exception as failure:
                error = f"{type(failure).__name__}: {failure}"
        if draft is None:
            draft = self._fall_back(scope)
        seconds = time.perf_counter() - started
        return Outcome(self, draft, scope.overheld, scope.frozen, error, seconds)

    def _chosen(self, scope: Scope) -> Flags:
        if self.full:
            return scope.movable
        table, tree = self.snapshot.table, self.snapshot.conditions.tree
        most = self.snapshot.settings.replan_all_devices
        chosen = scope.movable & table.dirty
        hopeful = scope.under(self.loosened & tree.limited) & (table.shortfall_kwh > 0)
        chosen[hopeful.nonzero()[0][:most]] = True
        neighbours = scope.under(self.touched)
        return chosen | neighbours if neighbours.sum() <= most else chosen

    def _plan(self, scope: Scope, chosen: Flags, method: str) -> Draft:
        """If the others leave a device short, its rivals are planned with it, if they are few."""
        snapshot, tree = self.snapshot, self.snapshot.conditions.tree
        watched = tree.limited if self.full else tree.above(self.touched.nonzero()[0])
        leftover = scope.around(chosen, watched)
        if not len(leftover.rows):
            return stand_still(snapshot, leftover)
        draft = draw_up(snapshot, leftover, method)
        if not draft.crowded_out.any() or len(draft.rows) == scope.movable.sum():
            return draft
        sizes = tree.totals(snapshot.table.node, scope.movable.astype(np.int64))
        small = sizes <= max(snapshot.settings.replan_all_devices, 1)
        contested = tree.above(snapshot.table.node[draft.rows[draft.crowded_out]]) & tree.limited
        wider = scope.under(contested & small)
        wider[draft.rows] = True
        if wider.sum() == len(draft.rows):
            return draft
        return draw_up(snapshot, scope.around(wider, watched), method)

    def _fall_back(self, scope: Scope) -> Draft:
        table, tree = self.snapshot.table, self.snapshot.conditions.tree
        try:
            return self._plan(scope, scope.movable & table.dirty, "fallback")
        except Exception:
            new = scope.movable & (table.stage == UNPLANNED)
            return stand_still(self.snapshot, scope.around(new, tree.limited))
