"""Does for a large fleet what a plan for everyone would, by planning as few as will do.

1. Devices whose plans no longer suit them are planned around the others.
2. Each circuit in which anything has changed is compared with its optimum.
3. While the fleet's gap is too wide, the worst circuits are mended: the devices that their optimum
   moves are planned around those that it does not.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from gridflockd.control.base.curves import (
    FOREVER,
    HOUR_MS,
    NO_ROWS,
    Flags,
    Floats,
    Ints,
    Pieces,
    to_ms,
)
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.columns import PLANNED
from gridflockd.control.fleet.states import Car
from gridflockd.control.planning.proposal import (
    Proposal,
    expiry_power,
    hold_at_zero,
    prepare,
    propose,
)
from gridflockd.control.planning.review.blocks import joined
from gridflockd.control.planning.review.optimum import SHAPING_KWH, Optimum
from gridflockd.control.planning.review.proof import Proof, size_of
from gridflockd.control.planning.selection import Leftover, Selection
from gridflockd.control.planning.snapshot import Snapshot

_MENDED_SHARE = 0.75
"""Of the widest gap. Mending aims so low, since it never quite reaches the optimum."""
_MENDING_FACTORS = 1.25, 5.0
"""Those who are mended stand to gain so many times what is at stake: first few, and then more."""
_WISH_SHARE, _UNMOVED_SHARE = 0.25, 0.005
"""Of a device's cost: what is at stake in a wish, and what is too little to call it moved."""
_DENIED_KWH, _CRUMB_KWH = 0.25, 0.01
"""The needless shortfall that can wait, and that near the end is not worth a plan."""
_LAST_SLOTS = 2
_LAST_HOURS_MS = 2 * HOUR_MS
"""A small lack is made up in the plan's last slots, or so long before those of the stay."""


@dataclass(frozen=True, slots=True)
class _Compared:
    """A proposal, laid over the plans of the rows that are being compared with their optimum."""

    proposal: Proposal
    fleet_kw: Floats
    excess: Floats
    behind: Flags
    denied: Flags
    denied_kwh: Floats
    """The shortfall that the optimum does without."""


class Review:
    def __init__(self, snapshot: Snapshot, selection: Selection, proof: Proof) -> None:
        self._snapshot, self._selection, self._proof = snapshot, selection, proof
        self._table, self._tree = snapshot.table, snapshot.conditions.tree
        self._edges, price = snapshot.conditions.edges_ms, snapshot.conditions.objective
        assert price is not None
        self._price = price
        self._size = size_of(selection.ahead.fleet_kw, self._edges, price)
        self._mended_gap = _MENDED_SHARE * proof.widest_gap
        soon = snapshot.now + _LAST_SLOTS * to_ms(snapshot.settings.slot_s)
        self._ending = selection.ahead.last_ms <= soon
        self._ending |= self._table.departure_ms <= soon + _LAST_HOURS_MS

    def propose(self) -> Proposal | None:
        """None if only a plan for everyone will do."""
        chosen, movable = self._outdated(), self._selection.movable
        most = 2 * np.count_nonzero(chosen) > np.count_nonzero(movable)
        if most or self._proof.base > self._mended_gap * self._size:
            return None
        unproven = self._unproven(chosen)
        known = self._known(unproven)
        leftover = self._selection.around(unproven, self._proof.unsettled)
        if not len(rows := leftover.rows):
            return self._unchanged(leftover, known)
        with ThreadPoolExecutor(1) as beside:
            search = beside.submit(self._optimum, leftover)
            proposal = self._plan(chosen, self._proof.unsettled)
        optimum, chosen[proposal.rows] = search.result(), True
        compared = self._compare(optimum, rows, proposal)
        if optimum.plans is None and self._to_mend(optimum, rows, compared, known).any():
            optimum = Optimum.near(self._snapshot, leftover)
            compared = self._compare(optimum, rows, proposal)
        for factor in _MENDING_FACTORS:
            more = rows[self._to_mend(optimum, rows, compared, known, factor) & ~chosen[rows]]
            if len(more):
                chosen[more] = True
                mended = self._plan(chosen & self._with_rivals(more), self._proof.unsettled & False)
                compared = self._compare(optimum, rows, joined([compared.proposal, mended]))
            gap = max(
                (known + compared.excess.sum()) / self._size,
                compared.denied_kwh.sum() / max(self._selection.ahead.energy_kwh.sum(), 1.0),
            )
            if gap <= self._proof.widest_gap:
                return self._with_the_kept(compared, optimum, leftover, float(gap))
        return None

    def _optimum(self, leftover: Leftover) -> Optimum:
        return Optimum.by_table(self._snapshot, leftover) or Optimum.near(self._snapshot, leftover)

    def _plan(self, chosen: Flags, watched: Flags) -> Proposal:
        leftover = self._selection.around(chosen, watched)
        if not len(leftover.rows):
            return hold_at_zero(self._snapshot, leftover)
        return propose(self._snapshot, leftover, "exact")

    def _outdated(self) -> Flags:
        """Whose plan is for another registration or need, is a standby offer, or may get more."""
        table, now, ahead = self._table, self._snapshot.now, self._selection.ahead
        ending = self._ending
        outdated = table.dirty | (table.stage != PLANNED) | (table.car_state >= Car.PROMPTED)
        outdated |= table.missed_kwh > 0
        if (loosened := self._proof.unsettled & self._tree.limited).any():
            outdated |= self._selection.under(loosened) & (table.shortfall_kwh > 0)
        # Nothing can come between a plan and a device that has neither a limit nor a meter.
        exposed = ending | (table.read_ms > 0) | self._tree.under_limit[table.node]
        rows = (exposed & self._selection.movable & ~outdated).nonzero()[0]
        planned_kwh = ahead.energy_kwh[rows] * table.efficiency[rows] * table.uptake[rows]
        remaining_kwh = energy.remaining_kwh(table, rows, now)
        lack_kwh = remaining_kwh - planned_kwh
        outdated[rows] = abs(lack_kwh - table.shortfall_kwh[rows]) > SHAPING_KWH
        outdated[rows] |= ending[rows] & (abs(lack_kwh) > energy.NEGLIGIBLE_KWH)
        outdated[rows] |= (remaining_kwh == 0) & (table.expiry_milliwatt[rows] > 0)
        return np.asarray(outdated & self._selection.movable)

    def _unproven(self, planned: Flags) -> Flags:
        """Whole circuits, and single devices that are under no limit."""
        table, tree, movable = self._table, self._tree, self._selection.movable
        if tree.limited[tree.root]:  # Only its optimum has the levels.
            return movable
        changed = planned | ~np.isfinite(table.excess)
        changed |= table.closes_ms > self._proof.holds_until_ms(self._edges, self._price)
        rows, nodes = (changed & movable).nonzero()[0], self._proof.unsettled.nonzero()[0]
        unproven = self._with_rivals(rows, nodes)
        if self._known(unproven) <= self._mended_gap * self._size:
            return unproven
        # What is known of the rest is already too much, so that too must be open to mending.
        return unproven | self._with_rivals((movable & (table.excess != 0)).nonzero()[0])

    def _known(self, unproven: Flags) -> float:
        """The most that all other plans cost above their optimum."""
        proven = self._selection.movable & ~unproven
        return self._proof.base + float(self._table.excess.sum(where=proven))

    def _with_rivals(self, rows: Ints, nodes: Ints = NO_ROWS) -> Flags:
        """These rows, and all that share a limit with them or with these nodes."""
        circuits = np.zeros(self._tree.size + 1, dtype=bool)
        circuits[self._tree.top[np.append(self._table.node[rows], nodes)]] = True
        rivals = self._selection.under(circuits[:-1])
        rivals[rows] = True
        return rivals

    def _compare(self, optimum: Optimum, rows: Ints, proposal: Proposal) -> _Compared:
        plans = _laid_over(optimum.rounds.old, rows, proposal)
        table, actual, planned = self._table, optimum.tally(plans), rows.searchsorted(proposal.rows)
        shortfall_kwh, shaping_price = table.shortfall_kwh[rows], table.shaping_price[rows]
        shortfall_kwh[planned], shaping_price[planned] = (
            proposal.shortfall_kwh,
            proposal.shaping_price,
        )
        excess = optimum.excess(actual, shaping_price)
        denied_kwh = np.maximum(shortfall_kwh - optimum.shortfall_kwh, 0)
        denied_kwh *= ~optimum.stages.needs.overdue
        tolerated_kwh = np.where(self._ending[rows], _CRUMB_KWH, _DENIED_KWH)
        behind, denied = optimum.behind(plans), denied_kwh > tolerated_kwh
        return _Compared(proposal, actual.fleet_kw, excess, behind | denied, denied, denied_kwh)

    def _to_mend(
        self, optimum: Optimum, rows: Ints, compared: _Compared, known: float, factor: float = 1.0
    ) -> Flags:
        """Those that the optimum moves, where a circuit costs too much or leaves a device behind.

        If it denies a device energy, or such mending has not helped, all in the circuit.
        """
        top = self._tree.top[self._table.node[rows]]
        circuit = np.where(top >= 0, top, self._tree.size + np.arange(len(rows)))
        excess = np.bincount(circuit, compared.excess)
        dear = excess < -np.inf
        if (gap := (known + excess.sum()) / self._size) > self._proof.widest_gap:
            order = (-excess).argsort(kind="stable")
            mended = (excess[order].cumsum() - excess[order]) / self._size
            dear[order] = (gap - mended > self._mended_gap) & (excess[order] > 0)
        cost = abs(optimum.best.cost)
        at_stake = excess * dear + _WISH_SHARE * np.bincount(circuit, compared.behind * cost)
        gain = compared.excess * (abs(compared.excess) > _UNMOVED_SHARE * cost.mean())
        gainers = _largest(circuit, gain, factor * at_stake)
        yielded = (np.bincount(circuit, gain * gainers) - excess) * (at_stake > 0)
        moved = gainers | _largest(circuit, -gain, yielded)
        again = compared.behind & (self._table.excess[rows] == np.inf)
        whole = np.bincount(circuit, compared.denied | again) > 0
        return np.asarray(moved | compared.behind | whole[circuit])

    def _unchanged(self, leftover: Leftover, known: float) -> Proposal:
        nothing = hold_at_zero(self._snapshot, leftover)
        rounds = prepare(self._snapshot, leftover, "exact")[0]
        summary = replace(
            nothing.summary,
            expected_kw=rounds.expected_kw,
            levels=self._price,
            gap=max(known / self._size, 0.0),
        )
        return replace(nothing, summary=summary)

    def _with_the_kept(
        self, compared: _Compared, optimum: Optimum, leftover: Leftover, gap: float
    ) -> Proposal:
        """The plans that stand get the thresholds and the expiry powers of today's circuit."""
        proposal, rows = compared.proposal, leftover.rows
        planned = rows.searchsorted(proposal.rows)
        new = proposal.pieces.owned_by(planned[proposal.pieces.owner])

        def filled(kept: np.ndarray, new: np.ndarray | float) -> np.ndarray:
            kept[planned] = new
            return kept

        return Proposal(
            rows=rows,
            changed=filled(rows < 0, proposal.changed),
            pieces=new[new.owner.argsort(kind="stable")],
            same_until_ms=filled(np.full(len(rows), FOREVER), proposal.same_until_ms),
            shortfall_kwh=filled(self._table.shortfall_kwh[rows], proposal.shortfall_kwh),
            crowded_out=compared.behind,
            threshold=optimum.thresholds,
            expiry_milliwatt=expiry_power(self._snapshot, leftover, optimum.stages.needs),
            summary=replace(
                proposal.summary,
                fleet_kw=compared.fleet_kw + leftover.others_kw,
                expected_kw=optimum.rounds.expected_kw,
                levels=optimum.levels,
                gap=max(gap, 0.0),
            ),
            review_ms=proposal.review_ms,
            shaping_price=filled(self._table.shaping_price[rows], proposal.shaping_price),
            excess=np.where(compared.behind, np.inf, compared.excess),
        )


def _laid_over(old: Pieces, rows: Ints, proposal: Proposal) -> Pieces:
    """The plans of these rows, which include the proposal's, once that is adopted."""
    planned = rows.searchsorted(proposal.rows)
    kept = np.ones(len(rows), dtype=bool)
    kept[planned] = ~proposal.changed
    new = proposal.pieces.owned_by(planned[proposal.pieces.owner])
    plans = Pieces.join(old[kept[old.owner]], new)
    return plans[plans.owner.argsort(kind="stable")]


def _largest(group: Ints, amount: Floats, enough: Floats) -> Flags:
    """In each group, the fewest whose amounts are enough."""
    members = ((enough[group] > 0) & (amount > 0)).nonzero()[0]
    members = members[np.lexsort((-amount[members], group[members]))]
    before, group = amount[members].cumsum() - amount[members], group[members]
    chosen = np.zeros(len(amount), dtype=bool)
    chosen[members] = before - before[group.searchsorted(group)] < enough[group]
    return chosen
