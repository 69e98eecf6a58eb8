"""Does for a large fleet what a plan for everyone would, by changing as few plans as will do.

1. Devices whose plans no longer suit them are planned around the others.
2. One that lacks energy or margin is planned again with ever more neighbours, then its circuit.
3. If the fleet's gap is too wide, cars of the dearest circuits move into the room that is free.
4. If it stays far off, the dearest circuits are planned whole.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gridflockd.control.base.curves import (
    FOREVER,
    HOUR_MS,
    Flags,
    Floats,
    Ints,
    to_ms,
)
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.columns import PLANNED
from gridflockd.control.fleet.states import Car
from gridflockd.control.planning.proposal import Proposal, expiry_power, hold_at_zero, propose
from gridflockd.control.planning.request import Needs, expected_load
from gridflockd.control.planning.review.blocks import joined
from gridflockd.control.planning.review.gap import MONEY, Findings, Gap, Proof
from gridflockd.control.planning.review.helpers import helpers_for
from gridflockd.control.planning.review.moves import Moves
from gridflockd.control.planning.rounds import stages_of
from gridflockd.control.planning.selection import Selection
from gridflockd.control.planning.snapshot import Snapshot

_WIDEST_GAP, _FAR_OFF = 1e-3, 1.5e-3
_WIDEST_TIMES, _FAR_OFF_TIMES = 1.2, 1.4
"""Or so many times the gap of the last plan for everyone, if that is more."""
_FAR_OFF_TIMES_ON_LINES = 2.0
"""There, a circuit that is planned whole gives nearly all of its cars another schedule."""
_MENDED_SHARE = 0.8
"""Of the widest gap. Mending aims so low, since it never quite reaches the optimum."""
_METER_KWH = 1.0
"""By how much readings may differ from a plan until its last slots."""
_HELPER_ROUNDS = 3
_SMALL_KWH = 0.25
_LAST_SLOTS = 2
_LAST_HOURS_MS = 2 * HOUR_MS
"""Those are the last slots of the plan, or so long before those of the stay."""


class _TooManyError(Exception):
    """A plan for everyone is no more work."""


class Review:
    def __init__(self, snapshot: Snapshot, selection: Selection, proof: Proof) -> None:
        self._snapshot, self._selection = snapshot, selection
        self._widest_gap = max(_WIDEST_GAP, _WIDEST_TIMES * proof.first_gap)
        times = _FAR_OFF_TIMES_ON_LINES if snapshot.conditions.tree.has_lines else _FAR_OFF_TIMES
        self._far_off = max(_FAR_OFF, times * proof.first_gap)
        self._table, self._tree = snapshot.table, snapshot.conditions.tree
        self._expected_kw, price = _outlook(snapshot, selection)
        self._gap = Gap(snapshot, selection, price, proof)
        self._soon = snapshot.now + _LAST_SLOTS * to_ms(snapshot.settings.slot_s)
        self._leaves_soon = self._table.departure_ms <= self._soon + _LAST_HOURS_MS

    def propose(self, touched: Flags, changed: Flags) -> tuple[Proposal, Findings] | None:
        """The nodes whose room this job finds changed, and those under which anything has since
        the last review. None if only a plan for everyone will do."""
        try:
            proposal = self._mended(self._up_to_date(touched, changed))
        except _TooManyError:
            return None
        if self._is_far_off:
            return None
        return self._with_the_kept(proposal), self._gap.findings()

    def _up_to_date(self, touched: Flags, changed: Flags) -> Proposal:
        table, selection, chosen = self._table, self._selection, self._outdated()
        stirred = self._gap.unproven(chosen.nonzero()[0], changed)
        wanting = (stirred & table.pressed & (table.stage == PLANNED)).nonzero()[0]
        chosen[wanting] = True
        chosen |= helpers_for(
            self._snapshot, selection, wanting, table.shortfall_kwh[wanting], chosen
        )
        proposal = self._plan(chosen, self._tree.above(touched.nonzero()[0]))
        pressed = np.broadcast_to(proposal.pressed, len(proposal.rows))
        for _ in range(_HELPER_ROUNDS):
            if pressed.any():
                proposal = self._with_helpers(
                    proposal, proposal.rows[pressed], proposal.shortfall_kwh[pressed]
                )
                pressed = self._in_need(proposal)
        proposal = self._with_whole(proposal, selection.circuits_of(proposal.rows[pressed]))
        self._gap.prove(stirred | selection.circuits_of(proposal.rows), proposal)
        return proposal

    def _in_need(self, proposal: Proposal) -> Flags:
        """Those of its rows that are pressed. In a large circuit, a margin is not reason enough,
        and a small shortfall is so only near the end."""
        table, tree, rows = self._table, self._tree, proposal.rows
        sizes = tree.totals(table.node, self._selection.movable.astype(np.int64))
        small = sizes[tree.top[table.node[rows]]] <= self._snapshot.settings.replan_all_devices
        urgent = (proposal.shortfall_kwh > _SMALL_KWH) | self._leaves_soon[rows]
        return np.asarray(proposal.pressed & (small | (proposal.crowded_out & urgent)))

    def _with_helpers(self, proposal: Proposal, rows: Ints, gain_kwh: Floats) -> Proposal:
        """Those of their circuits that the proposal has are planned again too."""
        planned = self._flagged(proposal.rows)
        planned[rows] = True
        helpers = helpers_for(self._snapshot, self._selection, rows, gain_kwh, planned)
        if not helpers.any():
            return proposal
        circuits = self._selection.circuits_of(helpers.nonzero()[0])
        return joined([proposal, self._plan((planned | helpers) & circuits)])

    def _mended(self, proposal: Proposal) -> Proposal:
        snapshot, selection, gap = self._snapshot, self._selection, self._gap
        # Under limits on lines, only a circuit that is compared with its optimum has a good bound.
        lines, among = self._tree.has_lines, selection.movable
        if lines and gap.in_money > self._widest_gap:
            looser = gap.proven & (gap.excess[MONEY] > gap.usual)
            if (among := selection.circuits_of(looser.nonzero()[0])).any():
                gap.compare(among, proposal)
        if (wanted := self._savings(among)).any():
            moved = Moves(snapshot, selection, proposal, wanted, gap).propose()
            proposal = joined([proposal, moved])
            gap.prove(selection.circuits_of(moved.rows), proposal)
        if self._is_far_off and not lines:  # Some of what was proven may lie in the past by now.
            gap.prove(self._selection.movable & ~gap.proven, proposal)
        if self._is_far_off:
            proposal = self._with_whole(proposal, dearest := self._savings(selection.movable) > 0)
            gap.prove(dearest, proposal, whole=True)
        return proposal

    @property
    def _is_far_off(self) -> bool:
        return self._gap.in_money > self._far_off

    def _savings(self, among: Flags) -> Floats:
        """By row, its part of what its circuit is to save. Only the fewest circuits take part."""
        gap, savings = self._gap, np.zeros(len(self._table.node))
        if gap.in_money <= self._widest_gap or not among.any():
            return savings
        rows = among.nonzero()[0]
        wanted = (gap.in_money - _MENDED_SHARE * self._widest_gap) * gap.size
        circuit = self._tree.circuits(self._table.node[rows])
        avoidable = gap.excess[MONEY, rows] - gap.usual[rows]
        each = np.bincount(circuit, avoidable)
        dear = (each > 0).nonzero()[0]
        dear = dear[(-each[dear]).argsort(kind="stable")]
        dear = dear[each[dear].cumsum() - each[dear] < wanted / _MENDED_SHARE]
        share = np.zeros(len(each))
        share[dear] = wanted / max(each[dear].sum(), wanted)
        savings[rows] = (each * share / np.maximum(np.bincount(circuit), 1))[circuit]
        return savings

    def _with_whole(self, proposal: Proposal, circuits: Flags) -> Proposal:
        """Unless it has planned them whole already."""
        circuits = self._selection.circuits_of(
            (circuits & ~self._flagged(proposal.rows)).nonzero()[0]
        )
        return joined([proposal, self._plan(circuits)]) if circuits.any() else proposal

    def _flagged(self, rows: Ints) -> Flags:
        flags = np.zeros_like(self._selection.movable)
        flags[rows] = True
        return flags

    def _plan(self, chosen: Flags, watched: Flags | None = None) -> Proposal:
        if 2 * np.count_nonzero(chosen) > np.count_nonzero(self._selection.movable):
            raise _TooManyError
        leftover = self._selection.around(chosen, watched)
        if not len(leftover.rows):
            return hold_at_zero(self._snapshot, leftover)
        return propose(self._snapshot, leftover, "exact")

    def _outdated(self) -> Flags:
        """Whose plan is for another registration or need, or is a standby offer."""
        table, now, ahead = self._table, self._snapshot.now, self._selection.ahead
        ending = (ahead.last_ms <= self._soon) | self._leaves_soon
        outdated = table.dirty | (table.stage != PLANNED) | (table.car_state >= Car.PROMPTED)
        outdated |= table.missed_kwh > 0
        # Nothing can come between a plan and a device that has neither a limit nor a meter.
        exposed = ending | (table.read_ms > 0) | self._tree.under_limit[table.node]
        rows = (exposed & self._selection.movable & ~outdated).nonzero()[0]
        planned_kwh = ahead.energy_kwh[rows] * table.efficiency[rows] * table.uptake[rows]
        remaining_kwh = energy.remaining_kwh(table, rows, now)
        lack_kwh = remaining_kwh - planned_kwh
        untold_kwh = lack_kwh - table.shortfall_kwh[rows]
        outdated[rows] = abs(untold_kwh) > _METER_KWH
        outdated[rows] |= (table.read_ms[rows] == 0) & (untold_kwh > 2 * energy.NEGLIGIBLE_KWH)
        outdated[rows] |= ending[rows] & (abs(lack_kwh) > energy.NEGLIGIBLE_KWH)
        outdated[rows] |= (remaining_kwh == 0) & (table.expiry_milliwatt[rows] > 0)
        return np.asarray(outdated & self._selection.movable)

    def _with_the_kept(self, proposal: Proposal) -> Proposal:
        """The plans that stand get the thresholds and the expiry powers of today's circuit."""
        snapshot, table, gap = self._snapshot, self._table, self._gap
        leftover = self._selection.around(gap.proven)
        rows = leftover.rows
        planned = rows.searchsorted(proposal.rows)
        new = proposal.pieces.owned_by(planned[proposal.pieces.owner])

        def filled(kept: np.ndarray, new: np.ndarray | bool) -> np.ndarray:
            kept[planned] = new
            return kept

        return Proposal(
            rows=rows,
            changed=filled(rows < 0, proposal.changed),
            pieces=new[new.owner.argsort(kind="stable")],
            same_until_ms=filled(np.full(len(rows), FOREVER), proposal.same_until_ms),
            shortfall_kwh=filled(table.shortfall_kwh[rows], proposal.shortfall_kwh),
            crowded_out=rows < 0,
            pressed=filled(table.pressed[rows], proposal.pressed),
            threshold=gap.thresholds[rows],
            expiry_milliwatt=expiry_power(snapshot, leftover, Needs.of(table, rows, snapshot.now)),
            summary=replace(
                proposal.summary,
                fleet_kw=gap.fleet_kw + self._selection.frozen_kw,
                expected_kw=self._expected_kw,
                levels=gap.levels if self._tree.limited[self._tree.root] else gap.price,
            ),
            review_ms=proposal.review_ms,
        )


def _outlook(snapshot: Snapshot, selection: Selection) -> tuple[Floats, Floats]:
    """The load of the cars to come, and the price, as a plan for everyone would have them."""
    conditions, expected_kw = snapshot.conditions, 0 * snapshot.conditions.demand_kw
    if snapshot.coming is not None:
        rows = selection.movable.nonzero()[0]
        wished = stages_of(snapshot, rows, Needs.of(snapshot.table, rows, snapshot.now)).wished()
        beside = conditions.beside(selection.frozen_kw)
        expected_kw, conditions = expected_load(snapshot, snapshot.coming, beside, wished)
    assert conditions.objective is not None
    return expected_kw, conditions.objective
