"""Lets the cars that draw the dearest energy move into cheaper room.

First they take the room that is free. Where that is not enough, neighbours who can draw at about
the marginal price make way, and the dearest cars take the room that those leave.
"""

from dataclasses import replace

import numpy as np

import gridflock
from gridflock._schedule.model.compiled import entry
from gridflockd.control.base.curves import HOUR_MS, KW, Floats, Ints, running_sums
from gridflockd.control.fleet.piece_store import Lists, PieceStore
from gridflockd.control.fleet.states import Car
from gridflockd.control.planning.proposal import Proposal
from gridflockd.control.planning.request import Needs
from gridflockd.control.planning.review.blocks import laid_over
from gridflockd.control.planning.review.gap import Gap
from gridflockd.control.planning.rounding import first_difference
from gridflockd.control.planning.rounds import stages_of
from gridflockd.control.planning.selection import Selection
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.planning.steps.free_room import manageable
from gridflockd.control.planning.steps.loads import load_of
from gridflockd.control.planning.steps.refill import Bids, Cars, Savings, refill
from gridflockd.control.setpoints.validity import expiry_ms

_WORTH_TELLING = 0.005
"""The share of the mean car's cost that a car must save, to be given another schedule."""
_NEARLY_MARGINAL = 0.12
"""How far from its threshold a price still counts as that: a share of the way to the lowest."""
_BID = 0.25
"""Helpers go up to this share of the way from the marginal price to what held-back cars pay."""
_IN_HAND_KWH = 0.1
"""A car that could draw no more than this beyond its need has nowhere to go."""
_HELPERS_TRIED = 16
"""For each car that is held back."""


class Moves:
    """`wanted` is by row, and each circuit is to save the sum of its rows'. Cars are numbered among
    those rows, and circuits among theirs."""

    def __init__(
        self, snapshot: Snapshot, selection: Selection, proposal: Proposal, wanted: Floats, gap: Gap
    ) -> None:
        table, tree = snapshot.table, snapshot.conditions.tree
        self._snapshot, self._proposal, self._price = snapshot, proposal, np.array(gap.price)
        self._rows = rows = (wanted > 0).nonzero()[0]
        self._circuit = np.unique(tree.circuits(table.node[rows]), return_inverse=True)[1]
        self._wanted = np.bincount(self._circuit, wanted[rows]).astype(np.float64)
        plans, self._connections = (
            laid_over(snapshot, rows, proposal),
            table.connections(tree, rows),
        )
        load = load_of(plans, self._connections, snapshot.settings.reaction_ms)
        self._free = manageable(selection.room.beyond(load), snapshot)
        self._store = PieceStore()
        self._plans = self._store.store(plans, len(rows))
        self._moved = np.zeros(len(rows), dtype=bool)
        self._may_move = (table.car_state[rows] < Car.PROMPTED) & (table.precondition_ms[rows] == 0)
        self._threshold = gap.thresholds[rows].clip(self._price.min(), self._price.max())
        self._near = _NEARLY_MARGINAL * (self._threshold - self._price.min())
        self._least = _WORTH_TELLING * gap.size / np.count_nonzero(selection.movable)

    def propose(self) -> Proposal:
        """For the cars that have moved. Raises PlanError if that has broken a limit."""
        cars = self._dearest(self._may_move.nonzero()[0], self._threshold - self._near)[0]
        self._take_turns(cars, self._wanted)
        cars = cars[self._wanted[self._circuit[cars]] > 0]
        held_back, stake, dear_kwh = self._dearest(cars, self._threshold + self._near / 2)
        if len(held_back) and self._make_way(held_back, stake, dear_kwh):
            # What these leave of the room goes to those who get another schedule anyway.
            others = np.setdiff1d(self._moved.nonzero()[0], held_back)
            cars = np.append(held_back, self._dearest(others, self._threshold - self._near)[0])
            self._take_turns(cars, np.full(len(self._wanted), np.inf))
        return self._as_proposal()

    def _dearest(self, cars: Ints, price: Floats) -> tuple[Ints, Floats, Floats]:
        """Those who pay enough above this price of theirs, the dearest first; what they pay above
        it; and the energy that they draw there."""
        sums, nowhere = np.zeros((2, len(cars))), np.zeros((0, 0))
        self._add_up(cars, price[cars], sums, nowhere)
        order = (sums[0] > self._least / 4).nonzero()[0]
        order = order[(-sums[0, order]).argsort(kind="stable")]
        return cars[order], sums[0, order], sums[1, order]

    def _add_up(self, cars: Ints, price: Floats, sums: Floats, by_slot: Floats) -> None:
        lists, edges = self._store.lists(self._plans[cars]), self._snapshot.conditions.edges_ms
        _add_up(lists, np.array(edges), self._price, price, self._circuit[cars], sums, by_slot)

    def _make_way(self, held_back: Ints, stake: Floats, dear_kwh: Floats) -> bool:
        """Helpers leave the slots in which these cars could draw more."""
        table, edges, count = (
            self._snapshot.table,
            self._snapshot.conditions.edges_ms,
            len(self._wanted),
        )
        circuit, rows = self._circuit[held_back], self._rows[held_back]
        needs, drawn_kwh = (
            Needs.of(table, rows, self._snapshot.now),
            np.zeros((count, len(self._price))),
        )
        windows = stages_of(self._snapshot, rows, needs).main_windows()
        hours = np.diff(edges.clip(windows.start[:, None], windows.end[:, None])) / HOUR_MS
        cheap = self._price < (self._threshold - self._near)[held_back[windows.owner], None]
        self._add_up(held_back, np.full(len(rows), np.inf), np.zeros((2, len(rows))), drawn_kwh)
        slot_kwh = -drawn_kwh
        np.add.at(
            slot_kwh,
            circuit[windows.owner],
            hours * cheap * needs.power_milliwatt[windows.owner, None] / KW,
        )
        share = np.minimum(
            self._wanted / np.maximum(np.bincount(circuit, stake, count), self._least), 1
        )
        bid, all_kwh = np.zeros(count), np.bincount(circuit, dear_kwh, count).clip(1e-9)
        bid[circuit] = self._threshold[held_back]
        bid += (
            _BID
            * np.bincount(circuit, stake + self._near[held_back] / 2 * dear_kwh, count)
            / all_kwh
        )
        bids = Bids(bid, slot_kwh, all_kwh * share * (all_kwh > 1e-9))
        may_help = self._may_move & (bids.wanted_kwh[self._circuit] > 0)
        may_help[held_back] = False
        cars = may_help.nonzero()[0]
        # Not those who helped last time again, since they have no power left to spare.
        cars = np.random.default_rng(self._snapshot.now).permutation(cars)
        places = running_sums(self._circuit[cars], np.ones_like(cars))
        cars = cars[
            places <= _HELPERS_TRIED * np.bincount(circuit, minlength=count)[self._circuit[cars]]
        ]
        return self._take_turns(cars, np.full(count, np.inf), bids)

    def _take_turns(self, cars: Ints, wanted: Floats, bids: Bids | None = None) -> bool:
        """Returns whether any has moved."""
        snapshot, rows, connections = self._snapshot, self._rows[cars], self._connections[cars]
        needs, old = (
            Needs.of(snapshot.table, rows, snapshot.now),
            self._store.load(self._plans[cars]),
        )
        windows = stages_of(snapshot, rows, needs).main_windows()
        in_hand_kwh = replace(needs, windows=windows).possible_kwh() - needs.energy_kwh
        windows = windows[(in_hand_kwh > _IN_HAND_KWH)[windows.owner]]
        lowest = self._threshold[cars] + self._near[cars] * (0.1 if bids else -1)
        savings = Savings(self._circuit[cars], wanted, self._least * (0.25 if bids else 1), lowest)
        them = Cars(connections, old, windows, needs.least_milliwatt, needs.power_milliwatt)
        moved, new = refill(
            snapshot, them, self._free, self._price, np.zeros(len(cars)), savings, bids
        )
        if not moved.any():
            return False
        cars, connections = cars[moved], connections[moved.nonzero()[0]]
        before, after = (
            load_of(each, connections, snapshot.settings.reaction_ms)
            for each in (old.of_owners(moved), new)
        )
        self._free = self._free.combine(before.combine(after, np.subtract), np.add)
        if (self._free.values < 0).any():
            raise gridflock.PlanError("cars that have moved into free room break a limit")
        self._plans[cars], self._moved[cars] = self._store.store(new, len(cars)), True
        return True

    def _as_proposal(self) -> Proposal:
        snapshot, table, beside = self._snapshot, self._snapshot.table, self._proposal
        rows, new = self._rows[self._moved], self._store.load(self._plans[self._moved])
        old, every = table.pieces.load(table.target[rows]).clip(snapshot.now), rows >= 0

        def as_proposed(name: str) -> np.ndarray:
            values: np.ndarray = getattr(table, name).copy()
            values[beside.rows] = getattr(beside, name)
            return np.asarray(values[rows])

        return Proposal(
            rows=rows,
            changed=every,
            pieces=new,
            same_until_ms=first_difference(
                old, new, every, expiry_ms(snapshot.settings, snapshot.now)
            ),
            shortfall_kwh=as_proposed("shortfall_kwh"),
            crowded_out=~every,
            pressed=as_proposed("pressed"),
            threshold=as_proposed("threshold"),
            expiry_milliwatt=as_proposed("expiry_milliwatt"),
            summary=beside.summary,
        )


@entry
def _add_up(
    plans: Lists,
    edges: Ints,
    price: Floats,
    lowest: Floats,
    circuit: Ints,
    sums: Floats,
    by_slot: Floats,
) -> None:
    """What each car pays and draws above its `lowest` price; and, if there is space for it, what
    each circuit draws in each slot."""
    for car in range(len(lowest)):
        slot = 0
        for piece in range(plans.first[car], plans.first[car] + plans.length[car]):
            start, end = plans.start[piece], min(plans.end[piece], edges[-1])
            while start < end:
                while edges[slot + 1] <= start:
                    slot += 1
                stop = min(end, edges[slot + 1])
                energy_kwh, start = (stop - start) * (plans.power[piece] / (KW * HOUR_MS)), stop
                if price[slot] > lowest[car]:
                    sums[0, car] += (price[slot] - lowest[car]) * energy_kwh
                    sums[1, car] += energy_kwh
                if len(by_slot):
                    by_slot[circuit[car], slot] += energy_kwh
