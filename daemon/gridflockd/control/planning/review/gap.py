"""The status's `gap`, for the schedules that are in force in the whole fleet.

docs/concepts/planning.md says what it bounds. Under a plain price, circuits are independent, and
the rest of a schedule is no further from the best than all of it was. So what was proven of a
circuit holds until something in it changes. The flattest load is bounded by its tangent, anew for
every plan.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridflockd.control.base.curves import FOREVER, HOUR_MS, NO_ROWS, Flags, Floats, Ints
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.planning.proposal import Proposal, Summary
from gridflockd.control.planning.review.blocks import in_blocks, laid_over
from gridflockd.control.planning.review.excess import excess_of
from gridflockd.control.planning.review.optimum import optimum_of
from gridflockd.control.planning.review.tally import size_of, tally, tally_of
from gridflockd.control.planning.selection import Selection
from gridflockd.control.planning.snapshot import Snapshot

MONEY, ENERGY = range(2)


@dataclass(frozen=True, slots=True)
class Proof:
    """At this price, the plans are at most `slack` plus the table's columns from the best."""

    tree: SiteTree | None
    """None for the flattest load. Nothing is then proven, and the price is only the tangent."""
    edges_ms: Ints
    price: Floats
    premium: Floats
    """The forecast's part of the price."""
    slack: Floats
    """In money and in kWh: what the scheduler has proven only of several circuits together."""
    first_gap: float
    """That of the last plan for everyone."""

    def holds_until_ms(self, edges_ms: Ints, price: Floats) -> int:
        """The first moment with another price, as where a long slot has been divided."""
        moments = np.union1d(self.edges_ms, edges_ms)
        moments = moments[(moments >= edges_ms[0]) & (moments < edges_ms[-1])]
        before = _at(moments, self.edges_ms, self.price, np.nan)
        same = before == _at(moments, edges_ms, price, np.nan)
        return int(moments.min(where=~same, initial=FOREVER))

    def price_for(self, snapshot: Snapshot) -> Floats:
        """Today's, with the same premium."""
        conditions = snapshot.conditions
        assert conditions.objective is not None
        return conditions.objective + _at(conditions.edges_ms[:-1], self.edges_ms, self.premium, 0)


class Findings(NamedTuple):
    """What a job has proven. The arrays are for `rows`."""

    gap: float | None = None
    proof: Proof | None = None
    rows: Ints = NO_ROWS
    excess: Floats = np.zeros(0)
    denied_kwh: Floats = np.zeros(0)
    usual_excess: Floats = np.zeros(0)


def findings_of(
    snapshot: Snapshot,
    selection: Selection,
    proposal: Proposal,
    best: Summary | None,
    proof: Proof | None,
    changed: Flags,
) -> Findings:
    """`best` is the scheduler's plan for everyone, if it has made one. Otherwise a `proof` holds
    for the circuits that have neither one of the proposal's rows nor a `changed` node."""
    if not (snapshot.has_plain_aim and selection.movable.any()):
        return Findings(best.gap if best else None)
    if snapshot.conditions.objective is None:
        tangent = _tangent(snapshot, best or proposal.summary, None if best else proof)
        gap = Gap(snapshot, selection, tangent, None)
        gap.prove(selection.movable, proposal)
        flat = Proof(None, snapshot.conditions.edges_ms, tangent, 0 * tangent, np.zeros(2), 0.0)
        return Findings(gap.from_flattest(proposal.summary, best), flat)
    if best and best.price is not None:
        gap = Gap(snapshot, selection, best.price, None)
    elif proof:
        gap = Gap(snapshot, selection, proof.price_for(snapshot), proof)
    else:
        return Findings()
    gap.prove(gap.unproven(proposal.rows, changed), proposal)
    return gap.findings()


class Gap:
    """By row, `excess` has money and kWh. It is the table's until `prove` replaces it."""

    def __init__(
        self, snapshot: Snapshot, selection: Selection, price: Floats, proof: Proof | None
    ) -> None:
        self._snapshot, self._selection, self.price = snapshot, selection, price
        table, conditions = snapshot.table, snapshot.conditions
        self._edges, self._hours = conditions.edges_ms, np.diff(conditions.edges_ms) / HOUR_MS
        self._proof = proof = proof if proof and proof.tree is conditions.tree else None
        self._slack = proof.slack if proof else np.zeros(2)
        self.excess = np.where(selection.movable, [table.excess, table.denied_kwh], 0.0)
        self.thresholds, self.levels = table.threshold.copy(), price
        self.usual = table.usual_excess.copy()
        self._best: Floats | None = None
        """By row, the cost and the energy in the scheduler's optimum; NaN if that is not known."""
        self.proven = np.zeros_like(selection.movable)
        self.fleet_kw = selection.ahead.fleet_kw
        """Of all that are not frozen, once the last proposal is adopted."""

    def unproven(self, rows: Ints, nodes: Flags) -> Flags:
        """The circuits of these rows and nodes, and those that the price has changed for."""
        selection, table = self._selection, self._snapshot.table
        if self._proof is None:
            return selection.movable
        repriced = table.closes_ms > self._proof.holds_until_ms(self._edges, self.price)
        rows = np.append(
            rows,
            (selection.movable & (repriced | table.dirty | np.isnan(table.excess))).nonzero()[0],
        )
        return selection.circuits_of(rows, nodes.nonzero()[0])

    def prove(self, circuits: Flags, proposal: Proposal, *, whole: bool = False) -> None:
        """Bound circuits as the proposal leaves them. It may have planned them `whole`."""
        snapshot, table, edges = self._snapshot, self._snapshot.table, self._edges
        shortfall_kwh, fresh = table.shortfall_kwh.copy(), ~self.proven[proposal.rows]
        shortfall_kwh[proposal.rows] = proposal.shortfall_kwh
        self.thresholds[proposal.rows[fresh]] = proposal.threshold[fresh]
        for block in in_blocks(snapshot, circuits):
            rows = block.nonzero()[0]
            rows = rows[snapshot.conditions.tree.top[table.node[rows]].argsort(kind="stable")]
            plans, room = laid_over(snapshot, rows, proposal), self._selection.room
            facts = self.price, shortfall_kwh[rows], self.thresholds[rows]
            found = excess_of(snapshot, room, rows, plans, *facts)
            self.excess[:, rows], self.thresholds[rows], self.levels = found[:2], *found[2:]
        self.proven |= circuits
        if not np.isnan(proposal.dearer).all():
            theirs = np.full_like(self.excess, np.nan)
            theirs[:, proposal.rows] = proposal.dearer, proposal.lost_kwh
            self._take_if_better(circuits, theirs, np.array(proposal.slack))
        self._take_the_optimum(circuits, proposal)
        if whole or self._proof is None:
            self.usual[circuits] = self.excess[MONEY, circuits]
        before = tally(table.pieces.lists(table.target[proposal.rows] * proposal.changed), edges)
        after = tally_of(proposal.pieces, len(proposal.rows), edges, self.price)
        self.fleet_kw = self._selection.ahead.fleet_kw - before.fleet_kw + after.fleet_kw

    def compare(self, circuits: Flags, proposal: Proposal) -> None:
        """Tighten the bound of circuits with limits on lines, which it sees only by their sum."""
        leftover, self._best = self._selection.around(circuits), np.full_like(self.excess, np.nan)
        self._best[:, leftover.rows], slack = optimum_of(self._snapshot, leftover, self.price)
        self._slack = self._slack + slack
        self._take_the_optimum(circuits, proposal)

    def _take_the_optimum(self, circuits: Flags, proposal: Proposal) -> None:
        if self._best is None:
            return
        rows, theirs = circuits.nonzero()[0], np.full_like(self.excess, np.nan)
        own = tally_of(
            laid_over(self._snapshot, rows, proposal), len(rows), self._edges, self.price
        )
        lost_kwh = self._best[ENERGY, rows] - own.energy_kwh
        dearer = own.cost - self._best[MONEY, rows] + abs(self.price).max() * abs(lost_kwh)
        theirs[:, rows] = dearer, lost_kwh
        self._take_if_better(circuits, theirs, np.zeros(2))

    def _take_if_better(self, circuits: Flags, theirs: Floats, slack: Floats) -> None:
        """The scheduler's bound of each circuit for all of whose rows it has one."""
        table, rows = self._snapshot.table, circuits.nonzero()[0]
        circuit = self._snapshot.conditions.tree.circuits(table.node[rows])
        theirs, own = (
            np.array([np.bincount(circuit, each[rows])[circuit] for each in sums])
            / np.bincount(circuit)[circuit]
            for sums in (theirs, self.excess)
        )
        gain = np.nan_to_num(own - theirs.clip(0)).clip(0)
        gain *= (worth := gain.sum(axis=1) > slack)[:, None]
        self.excess[:, rows], self._slack = own - gain, self._slack + slack * worth

    @property
    def size(self) -> float:
        """The money that the gap is a share of."""
        return size_of(self.fleet_kw, self._edges, self.price)

    @property
    def in_money(self) -> float:
        return float(self._slack[MONEY] + self.excess[MONEY].sum()) / self.size

    @property
    def in_energy(self) -> float:
        denied_kwh = float(self._slack[ENERGY] + self.excess[ENERGY].sum())
        return denied_kwh / max(float(self.fleet_kw @ self._hours) + denied_kwh, 1.0)

    def from_flattest(self, summary: Summary, best: Summary | None) -> float:
        """By half the sum of squares, whose distance from its tangent is known exactly."""
        frozen_kw, hours, fleet_kw = self._selection.frozen_kw, self._hours, self.fleet_kw
        other_kw = self._snapshot.conditions.demand_kw + summary.expected_kw + frozen_kw
        size = max(float(fleet_kw * (abs(other_kw) + fleet_kw / 2) @ hours), 1e-3)
        ideal_kw = np.maximum(self.price - other_kw, 0)
        bent = (fleet_kw * (other_kw + fleet_kw / 2 - self.price) + ideal_kw**2 / 2) @ hours
        gap = max(float(self.excess[MONEY].sum() + bent) / size, self.in_energy)
        if best is None or best.gap is None or not self._snapshot.conditions.tree.has_lines:
            return gap
        moved_kw, total_kw = (
            fleet_kw + frozen_kw - best.fleet_kw,
            other_kw + best.fleet_kw - frozen_kw,
        )
        lost_kwh = max(-float(moved_kw @ hours), 0.0)
        rougher = moved_kw * (total_kw + moved_kw / 2) @ hours + lost_kwh * total_kw.max()
        missing = lost_kwh / max(float(fleet_kw @ hours), 1.0)
        return min(gap, best.gap + max(float(rougher) / size, missing))

    def findings(self) -> Findings:
        conditions, rows = self._snapshot.conditions, self.proven.nonzero()[0]
        assert conditions.objective is not None
        first = self._proof.first_gap if self._proof else self.in_money
        premium = self.price - conditions.objective
        proof = Proof(conditions.tree, self._edges, self.price, premium, self._slack, first)
        by_row = self.excess[MONEY, rows], self.excess[ENERGY, rows], self.usual[rows]
        return Findings(max(self.in_money, self.in_energy), proof, rows, *by_row)


def _tangent(snapshot: Snapshot, summary: Summary, last: Proof | None) -> Floats:
    """Any total load will do, and the nearer to the flattest the better."""
    edges = snapshot.conditions.edges_ms
    total_kw = snapshot.conditions.demand_kw + summary.expected_kw + summary.fleet_kw
    if last and last.tree is None:
        before_kw = _at((edges[:-1] + edges[1:]) // 2, last.edges_ms, last.price, np.nan)
        return np.where(np.isnan(before_kw), total_kw, before_kw)
    if summary.levels is None:
        return total_kw
    # A level far above the load is a limit's shadow price, which the circuit's own bound finds.
    return np.where(summary.levels <= total_kw + 0.02 * summary.fleet_kw, summary.levels, total_kw)


def _at(moments: Ints, edges_ms: Ints, values: Floats, beyond: float) -> Floats:
    return np.asarray(np.append(values, beyond)[edges_ms.searchsorted(moments, "right") - 1])
