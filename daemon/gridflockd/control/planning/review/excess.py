"""How far the schedules of whole circuits can be from the best, at given prices."""

from typing import NamedTuple

import numpy as np

from gridflockd.control.base.curves import KW, Curve, Flags, Floats, Ints, Pieces, running_sums
from gridflockd.control.base.phases import LINES, WHOLE, line_shares
from gridflockd.control.base.sites import CURRENTS, POWER
from gridflockd.control.fleet.energy import NEGLIGIBLE_KWH
from gridflockd.control.fleet.states import Car
from gridflockd.control.planning.request import Needs
from gridflockd.control.planning.review.bound import least_costs
from gridflockd.control.planning.review.cells import Cars, Limits, Prices
from gridflockd.control.planning.review.tally import tally_of
from gridflockd.control.planning.rounds import stages_of
from gridflockd.control.planning.snapshot import Snapshot

_TRIFLE = 1e-5
"""A smaller share of the energy counts as denied without asking whether it could be delivered."""


class Excess(NamedTuple):
    """By car. Only the sums over a circuit mean anything, and its cars share those evenly."""

    money: Floats
    denied_kwh: Floats
    thresholds: Floats
    levels: Floats
    """By slot, under the fleet's limit if it has one."""


def excess_of(
    snapshot: Snapshot,
    room: Curve,
    rows: Ints,
    plans: Pieces,
    price: Floats,
    shortfall_kwh: Floats,
    thresholds: Floats,
) -> Excess:
    """`rows` are whole circuits, one after another. The `thresholds` only speed the search."""
    table, edges, count = snapshot.table, snapshot.conditions.edges_ms, len(rows)
    needs, waits = Needs.of(table, rows, snapshot.now), _waits(plans, snapshot.settings.reaction_ms)
    stages = stages_of(snapshot, rows, needs)
    opens = stages.opening_end_ms
    closes = np.minimum(stages.deadline_ms, edges[-1]) * (table.car_state[rows] < Car.PROMPTED)
    closes = np.maximum(closes, opens)
    fixed = plans[(plans.start < opens[plans.owner]) | (plans.end > closes[plans.owner])]
    taken = Pieces.join(waits, fixed.clip(0, opens), fixed.clip(closes))
    sums = tally_of(plans.clip(opens, closes) if len(fixed) else plans, count, edges, price)
    by_rank, rank = np.unique(price, return_inverse=True)
    prices, levels = Prices(np.array(edges), rank, np.append(by_rank, by_rank[-1])), price.copy()
    ranks = by_rank.searchsorted(thresholds - 1e-9 * abs(by_rank).max())
    bound = _Bound(snapshot, room, rows, needs.power_milliwatt / KW)
    windows = needs.windows.clip(opens, closes)
    money = bound.above(sums.cost, sums.energy_kwh, windows, taken, prices, ranks, levels)
    denied_kwh = np.maximum(shortfall_kwh - needs.unreachable_kwh(), 0) / needs.stored_share
    denied_kwh *= (denied_kwh > NEGLIGIBLE_KWH) & ~needs.overdue
    if denied_kwh.sum() > _TRIFLE * sums.energy_kwh.sum():
        # Energy that is drawn costs nothing, and the rest costs one.
        whole = Prices(prices.edges_ms, 0 * rank, np.array([0.0, 1.0]))
        wanted_kwh = np.minimum(needs.energy_kwh, needs.possible_kwh()) / needs.stored_share
        wanted_kwh *= ~needs.overdue & bound.shares_with(denied_kwh > 0)
        scarce = (thresholds == np.inf).astype(np.int64)
        denied_kwh = bound.above(
            denied_kwh, wanted_kwh, needs.windows, waits, whole, scarce, 0 * price
        )
    found = np.where(sums.energy_kwh > 0, prices.by_rank[ranks], thresholds)
    return Excess(money, denied_kwh, np.where(thresholds == np.inf, np.inf, found), levels)


def _waits(plans: Pieces, reaction_ms: int) -> Pieces:
    """The room that cars surely keep after each fall, until they have had the time to follow it."""
    same = np.append(plans.owner[1:] == plans.owner[:-1], False)[: len(plans)]
    start, end, power = (np.roll(each, -1) for each in (plans.start, plans.end, plans.power))
    goes_on = same & (start == plans.end)
    until = plans.end + reaction_ms
    until = np.where(same, np.minimum(until, np.where(goes_on, end, start)), until)
    waits = Pieces(plans.owner, plans.end, until, plans.power - power * goes_on)
    return waits[(waits.power > 0) & (until > plans.end)]


class _Bound:
    def __init__(self, snapshot: Snapshot, room: Curve, rows: Ints, power_kw: Floats) -> None:
        self._snapshot, self._room, self._rows, self._power_kw = snapshot, room, rows, power_kw
        self._tree, self._nodes = snapshot.conditions.tree, snapshot.table.node[rows]
        circuit = self._tree.circuits(self._nodes)
        self._circuit = (np.diff(circuit, prepend=-1) != 0).cumsum() - 1

    def shares_with(self, cars: Flags) -> Flags:
        return np.asarray(np.bincount(self._circuit, cars)[self._circuit] > 0)

    def above(
        self,
        cost: Floats,
        energy_kwh: Floats,
        windows: Pieces,
        taken: Pieces,
        prices: Prices,
        ranks: Ints,
        levels: Floats,
    ) -> Floats:
        """How much this cost can be above the least for this energy in these windows, beside the
        room that is `taken`. Better `ranks` and the `levels` are written in place."""
        tree, count = self._tree, len(cost)
        chosen = (energy_kwh > 0) & (windows.counts(count) > 0)
        if not chosen.any():
            return np.zeros(count)
        windows = windows.of_owners(chosen)
        windows = windows[windows.owner.argsort(kind="stable")]
        circuit, nodes = self._circuit[chosen], self._nodes[chosen]
        first = (np.diff(circuit, prepend=-1) != 0).nonzero()[0]
        cars = Cars(
            np.append(first, len(circuit)),
            energy_kwh[chosen],
            self._power_kw[chosen],
            tree.nearest(tree.limited)[nodes],
            ranks[chosen],
            np.append(0, windows.counts(len(circuit)).cumsum()),
            windows.start,
            windows.end,
        )
        excess, present = np.bincount(self._circuit, cost * chosen), circuit[first]
        limits = self._limits(tree.top[nodes[first]], taken)
        least, shadow = least_costs(cars, limits, prices, excess[present])
        excess[present] -= least
        levels += shadow
        ranks[chosen] = cars.threshold
        return np.asarray((excess.clip(0) / np.bincount(self._circuit))[self._circuit])

    def _limits(self, tops: Ints, taken: Pieces) -> Limits:
        """Limits on lines count only by their sum, as a second limit on the power."""
        tree, table = self._tree, self._snapshot.table
        circuit = np.full(tree.size + 1, -1)
        circuit[tops], circuit[-1] = np.arange(len(tops)), -1
        circuit = np.where(tree.limited, circuit[tree.top], -1)
        below = (circuit >= 0) & (tree.top != np.arange(tree.size))
        place = np.zeros(tree.size, dtype=np.int64)
        place[below] = running_sums(circuit[below], np.ones(below.sum(), dtype=np.int64))
        counted = tree.constraints_of(circuit >= 0)
        counted[tree.size * CURRENTS.stop :] = False
        room, load = self._room.pieces(), table.connections(tree, self._rows).spread(taken, counted)
        pieces = Pieces.join(room[counted[room.owner] & (room.power > 0)], -load)
        pieces = pieces[circuit[pieces.owner % tree.size].argsort(kind="stable")]
        kind, node = np.divmod(pieces.owner, tree.size)
        return Limits(
            tree.covering(tree.limited),
            place,
            np.bincount(circuit[below], minlength=len(tops)) + 1,
            np.append(0, np.bincount(circuit[node], minlength=len(tops)).cumsum()),
            node,
            kind != POWER,
            pieces.start,
            pieces.end,
            pieces.power / np.where(kind == POWER, KW, KW * self._least_on_lines()),
        )

    def _least_on_lines(self) -> float:
        """The least that a milliwatt of any of the cars loads the three lines with."""
        tree, table, rows, nodes = self._tree, self._snapshot.table, self._rows, self._nodes
        if not tree.has_lines:
            return 1.0
        volts = tree.voltage_v[nodes]
        shares = line_shares(
            table.wiring[rows], table.rated_milliwatt[rows], volts, tree.between_v[nodes]
        )
        return float(
            WHOLE * (shares[: len(LINES)].sum(axis=0) * tree.supply_v[nodes] / volts).min()
        )
