"""The export envelope: how much of its planned discharge each battery may be told.

It mirrors the import side. Load makes room for a discharge only as far as it is known: by a meter,
or by a feed or a figure that the operator gave. Batteries that share a limit hand it over, the
reduction first. Constraints are numbered as for imports, and lines have one limit both ways.
"""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from gridflockd.control.base.connections import Connections
from gridflockd.control.base.curves import (
    FOREVER,
    KW,
    NO_PIECES,
    Curve,
    Flags,
    Floats,
    Ints,
    Pieces,
    to_milliwatt,
    to_ms,
)
from gridflockd.control.base.envelopes import (
    beyond,
    combined,
    higher,
    lingering,
    overlapping,
    steady,
    summed,
)
from gridflockd.control.base.fitting import fitted, unbroken
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.sites import CURRENTS
from gridflockd.control.fleet import charge, energy
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.signals.signals import Signals

LONGEST_GAP_MS = 75_000
"""A meter that is read more rarely vouches for nothing."""

_SOONEST_MS = 1000
_NOISE_SHARE = 0.02
_Gap = TypeVar("_Gap", int, Ints)


def patience_ms(gap_ms: _Gap) -> _Gap:
    """For how long a reading vouches: until the next is a little late."""
    return gap_ms + gap_ms // 10 + 1000


def export_limits_kw(settings: Settings) -> Floats:
    """By node; inf for none."""
    limits_kw = (each.export_limit_kw for each in settings.connections)
    return np.array([np.inf if each is None else each for each in limits_kw], dtype=np.float64)


class Exports:
    def __init__(self, settings: Settings, table: DeviceTable, signals: Signals) -> None:
        self._table = table
        self._signals = signals
        self._reaction_ms = settings.reaction_ms
        self._timeout_ms = to_ms(settings.battery_timeout_seconds or 0)
        self.limit_kw = export_limits_kw(settings)
        self.limited: Flags = np.isfinite(self.limit_kw)
        """The nodes that have a limit on exported power."""
        self.due_ms = FOREVER
        """When what has been granted must be worked out again."""

    def grant(self, rows: Ints, read_kw: Mapping[int, float], now: int) -> Ints:
        """Set what these batteries may feed. They must include all that share a limit with one.

        `read_kw` has the live meters: a main one without its batteries. Returns the rows that
        must be told anew.
        """
        table, connections = self._table, self._connections(rows)
        before = table.pieces.load(table.feed_granted[rows]).clip(now)
        planned = granted = table.pieces.load(table.feed_plan[rows]).clip(now)
        tenable = held = charge.feeding(table, rows).clip(now)
        if connections.layers:
            room, reserved = self._room(rows, read_kw, now), self._reserved(rows, now)
            deaf = table.silent[rows] | table.faulted[rows]
            order = np.lexsort((-table.told_feed_milliwatt[rows], ~deaf))
            fit = (table.min_milliwatt[rows], order, self._reaction_ms)
            tenable = fitted(connections, held, room, *fit)
            room = room.beyond(Curve.of(connections.spread(reserved[deaf[reserved.owner]])))
            granted = fitted(connections, granted[~deaf[granted.owner]], room, *fit)
            granted = self._in_turn(
                connections, granted, reserved[~deaf[reserved.owner]], room, now
            )
        # Noise in the load that limits a discharge is met by feeding a little less.
        moves = summed(Pieces.join(granted, -before))
        slight = moves.power < _NOISE_SHARE * table.discharge_milliwatt[rows][moves.owner]
        noise = slight & (moves.power > 0) & overlapping(moves, beyond(planned, granted))
        changed = moves[~noise].counts(len(rows)) > 0
        table.feed_granted[rows[changed]] = table.pieces.store(granted, len(rows))[changed]
        table.feed_tenable[rows] = table.pieces.store(tenable, len(rows))
        return rows[changed | (beyond(held, tenable).counts(len(rows)) > 0) & ~table.silent[rows]]

    def _in_turn(
        self, connections: Connections, granted: Pieces, reserved: Pieces, room: Curve, now: int
    ) -> Pieces:
        """Without the rises that have to wait for another battery's reduction."""
        rises = beyond(granted, reserved)
        load = connections.spread(higher(lingering(granted, self._reaction_ms), reserved))
        lasting = Pieces(rises.owner, rises.start, rises.end + self._reaction_ms, rises.power)
        early = connections.meet(lasting, Curve.of(load).beyond(room).pieces())
        if not early.any():
            return granted
        self.due_ms = min(self.due_ms, now + max(self._reaction_ms, _SOONEST_MS))
        return summed(Pieces.join(granted, -rises[early]))

    def _reserved(self, rows: Ints, now: int) -> Pieces:
        """What each battery may be feeding. A silent one may go on as it was last told."""
        table, reaction_ms = self._table, self._reaction_ms
        low = charge.asked_powers(table, rows, now).low
        until = np.where(table.silent[rows], FOREVER - 1, table.turned_ms[rows] + reaction_ms)
        former = steady(np.rint(-low * KW).astype(np.int64).clip(0), now, FOREVER).clip(now, until)
        return higher(lingering(charge.feeding(table, rows), reaction_ms).clip(now), former)

    def _connections(self, rows: Ints) -> Connections:
        table, tree = self._table, self._signals.tree
        nodes, ones = table.node[rows], np.ones(len(rows), dtype=np.int64)
        layers = [(np.where(self.limited[level], level, -1)[nodes], ones) for level in tree.levels]
        if tree.has_lines:
            both = Connections.of(tree, nodes, table.wiring[rows], table.discharge_milliwatt[rows])
            kinds = zip(tree.layers, both.layers, strict=True)
            layers += [layer for (kind, _), layer in kinds if kind in CURRENTS]
        return Connections(tree, len(rows), [each for each in layers if (each[0] >= 0).any()])

    def _room(self, rows: Ints, read_kw: Mapping[int, float], now: int) -> Curve:
        tree = self._signals.tree
        limited = self.limited & tree.above(self._table.node[rows])
        own = self._least_load(tree.below(limited), read_kw, now) if limited.any() else NO_PIECES
        parts = [steady(to_milliwatt(np.where(limited, self.limit_kw, 0)), now, FOREVER)]
        for level in tree.levels:
            above = np.where(limited[level], level, -1)[own.owner]
            parts.append(own.owned_by(above)[above >= 0])
        if tree.has_lines:
            currents = tree.bounded & np.isin(np.arange(tree.constraints) // tree.size, CURRENTS)
            limits = Curve.of(steady(tree.line_limit[: tree.constraints] * currents, now, FOREVER))
            # What a line can import beyond its limit is the surplus that it already carries.
            surplus = self._signals.bare_room.beyond(limits).pieces().clip(now)
            parts += [limits.pieces(), -surplus[currents[surplus.owner]]]
        return Curve.of(Pieces.join(*parts)).positive()

    def _least_load(self, nodes: Flags, read_kw: Mapping[int, float], now: int) -> Pieces:
        """What each of these nodes can be relied on to take by itself, batteries aside."""
        table, tree, demands = self._table, self._signals.tree, self._signals.demands
        read, reading = np.zeros(tree.size, dtype=bool), np.zeros(tree.size, dtype=np.int64)
        read[list(read_kw)] = True
        reading[list(read_kw)] = to_milliwatt(np.array(list(read_kw.values()), dtype=np.float64))
        stated, main = demands.least().clip(now), read & demands.main
        own = Pieces.join(stated[~read[stated.owner]], steady(reading, now, FOREVER))
        cars = self._vouched_cars(nodes, now)
        drawn, planned = (
            to_milliwatt(table.measured_kw[cars]),
            table.pieces.load(table.target[cars]),
        )
        draws = unbroken(combined(energy.allowed(table, cars), planned, np.minimum), now, drawn)
        # A main meter's figure includes all that is below it, which must not count twice.
        at_once = steady(drawn, now, FOREVER)
        own = Pieces.join(
            own,
            -own.owned_by(tree.covering(main)[own.owner]),
            draws.owned_by(table.node[cars][draws.owner]),
            -at_once.owned_by(tree.nearest(main)[table.node[cars]][at_once.owner]),
        )
        return own[(own.owner >= 0) & nodes[own.owner]]

    def _vouched_cars(self, nodes: Flags, now: int) -> Ints:
        """Those whose meters vouch for a draw."""
        table = self._table
        drawing = (table.measured_kw > 0) & (table.discharge_milliwatt == 0)
        cars = (nodes[table.node] & drawing).nonzero()[0]
        usual_ms = patience_ms(table.cadence_ms[cars].clip(0, LONGEST_GAP_MS))
        until = table.read_ms[cars] + (self._timeout_ms or usual_ms)
        self.due_ms = int(np.min(until, where=until > now, initial=self.due_ms))
        return np.asarray(cars[until > now])
