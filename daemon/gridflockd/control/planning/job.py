"""A re-plan that can run in another thread, because it reads only its own snapshot."""

import time
from dataclasses import dataclass
from functools import partial

import numpy as np

from gridflockd.control.base.curves import Flags, Ints
from gridflockd.control.fleet.columns import UNPLANNED
from gridflockd.control.fleet.energy import NEGLIGIBLE_KWH
from gridflockd.control.planning.proposal import Proposal, hold_at_zero, propose
from gridflockd.control.planning.review.blocks import blocks_of, propose_in
from gridflockd.control.planning.review.gap import Findings, Proof, findings_of
from gridflockd.control.planning.review.review import Review
from gridflockd.control.planning.selection import Selection
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.planning.steps.standing import is_as_flat
from gridflockd.control.planning.stopgap import STOPGAP, share_evenly
from gridflockd.control.planning.storage.proposal import Planner, with_batteries, with_partners


@dataclass(frozen=True, slots=True)
class Outcome:
    job: "Job"
    proposal: Proposal
    overreserved: Flags
    """The nodes where frozen devices hold more than the limit now allows."""
    frozen: Ints
    error: str | None
    seconds: float
    findings: Findings

    @property
    def leaves_behind(self) -> bool:
        """Whether a device could get more if more of the others were planned with it."""
        return not self.job.full and bool(self.proposal.crowded_out.any())


@dataclass(frozen=True, eq=False, slots=True)
class Job:
    """Plans everyone if `full`. Otherwise it plans the changed devices around the others, with
    those under `touched` nodes, and those who are short under `loosened` ones."""

    snapshot: Snapshot
    full: bool
    touched: Flags
    loosened: Flags
    unsettled: Flags
    """The nodes under which anything has changed that this job has to account for."""
    failure: str | None = None
    """Why the optimiser must not be tried."""
    proof: Proof | None = None
    """What earlier jobs have shown."""
    may_review: bool = False
    """Whether a full job may keep the plans that it can show to be as good as new ones."""

    def solve(self, method: str | None = None) -> Outcome:
        """Falls back rather than raise: devices that have a plan that still fits keep it."""
        started = time.perf_counter()
        snapshot, settings = self.snapshot, self.snapshot.settings
        method, compiled = method or settings.method, method != STOPGAP
        selection = Selection(snapshot.table, snapshot.conditions, settings, compiled=compiled)
        proposal, findings, error = None, Findings(), self.failure
        if error is None:
            try:
                proposal, findings = self._optimise(selection, method)
            except Exception as failure:
                error = f"{type(failure).__name__}: {failure}"
        if proposal is None:
            proposal = self._fall_back(selection)
        seconds = time.perf_counter() - started
        overreserved, frozen = selection.overreserved, selection.frozen
        return Outcome(self, proposal, overreserved, frozen, error, seconds, findings)

    def _optimise(self, selection: Selection, method: str) -> tuple[Proposal, Findings]:
        snapshot, proof = self.snapshot, self.proof
        if self.may_review and proof and method == "exact" and snapshot.is_separable:
            review = Review(snapshot, selection, proof)
            if found := review.propose(self.touched, self.unsettled):
                return found
        chosen = self._chosen(selection, method)
        if self.full and method == "exact" and (blocks := blocks_of(snapshot, chosen))[1:]:
            proposal = propose_in(snapshot, selection, blocks)
        else:
            proposal = self._plan(selection, chosen, method)
        if method in (STOPGAP, "fallback"):
            return proposal, Findings()
        best = proposal.summary if len(proposal.rows) == selection.movable.sum() else None
        if self.full and proposal.served and snapshot.conditions.objective is None:
            proposal = self._sparing(selection, proposal, method)
        return proposal, findings_of(snapshot, selection, proposal, best, proof, self.unsettled)

    def _sparing(self, selection: Selection, whole: Proposal, method: str) -> Proposal:
        """Many plans are equally flat, and they do not mix. So the circuits that need a new one
        are planned again around the others, and that is taken unless the whole is flatter."""
        table, conditions = self.snapshot.table, self.snapshot.conditions
        top = conditions.tree.top[table.node]
        spared = np.isin(top, np.setdiff1d(whole.served, top[table.dirty]))
        chosen = selection.movable & ~spared
        if not (spared.any() and chosen.any()):
            return whole
        part, best = self._plan(selection, chosen, method), whole.summary
        base_kw = conditions.demand_kw + best.expected_kw
        flat = is_as_flat(best.edges_ms, base_kw, part.summary.fleet_kw, best.fleet_kw)
        lack_kwh = (
            part.shortfall_kwh.sum() - whole.shortfall_kwh[np.isin(whole.rows, part.rows)].sum()
        )
        return part if flat and lack_kwh <= NEGLIGIBLE_KWH else whole

    def _chosen(self, selection: Selection, method: str) -> Flags:
        if method == STOPGAP:  # A plan from before the start is better than its own.
            return selection.movable & self.snapshot.table.dirty
        if self.full:
            return selection.movable
        table, tree = self.snapshot.table, self.snapshot.conditions.tree
        most = self.snapshot.settings.replan_all_devices
        chosen = selection.movable & table.dirty
        short = selection.under(self.loosened & tree.limited) & (table.shortfall_kwh > 0)
        chosen[short.nonzero()[0][:most]] = True
        neighbours = selection.under(self.touched)
        chosen = chosen | neighbours if neighbours.sum() <= most else chosen
        if table.has_batteries:
            return with_partners(self.snapshot, chosen, selection.movable)
        return chosen

    def _plan(self, selection: Selection, chosen: Flags, method: str) -> Proposal:
        """If the others leave a device short, its neighbours are planned with it, if few."""
        snapshot, tree = self.snapshot, self.snapshot.conditions.tree
        watched = tree.limited if self.full else tree.above(self.touched.nonzero()[0])
        leftover = selection.around(chosen, watched)
        if not len(leftover.rows):
            return hold_at_zero(snapshot, leftover)
        plan: Planner = share_evenly if method == STOPGAP else propose
        if snapshot.table.has_batteries:
            plan = partial(with_batteries, plan)
        proposal = plan(snapshot, leftover, method)
        if not proposal.crowded_out.any() or len(proposal.rows) == selection.movable.sum():
            return proposal
        sizes = tree.totals(snapshot.table.node, selection.movable.astype(np.int64))
        small = sizes <= max(snapshot.settings.replan_all_devices, 1)
        contested = (
            tree.above(snapshot.table.node[proposal.rows[proposal.crowded_out]]) & tree.limited
        )
        wider = selection.under(contested & small)
        wider[proposal.rows] = True
        if wider.sum() == len(proposal.rows):
            return proposal
        return plan(snapshot, selection.around(wider, watched), method)

    def _fall_back(self, selection: Selection) -> Proposal:
        table, tree = self.snapshot.table, self.snapshot.conditions.tree
        try:
            return self._plan(selection, selection.movable & table.dirty, "fallback")
        except Exception:
            new = selection.movable & (table.stage == UNPLANNED)
            return hold_at_zero(self.snapshot, selection.around(new, tree.limited))
