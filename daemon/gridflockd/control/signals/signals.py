"""Prices, carbon, other demand and limits over time, with their gaps filled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridflockd.control.base.connections import Support, room_left
from gridflockd.control.base.curves import (
    NO_PIECES,
    UNLIMITED,
    Curve,
    Flags,
    Floats,
    Ints,
    keys_of,
    to_ms,
)
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.signal_kinds import Role, Signal
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.signals.bills import Bills
from gridflockd.control.signals.demands import Demands, Metered
from gridflockd.control.signals.intervals import Intervals, added, overlay
from gridflockd.control.signals.limits import Limits
from gridflockd.control.signals.slots import cut_at_stays, slot_edges, target_means
from gridflockd.control.signals.tariffs import Tariffs


@dataclass(frozen=True, slots=True)
class Conditions:
    """The surroundings of one plan."""

    edges_ms: Ints
    price: Floats | None
    price_estimated: Flags
    export_price: Floats | None
    """None if it is the price."""
    carbon: Floats | None
    objective: Floats | None
    """The price to plan with, weighted carbon included; None for the flattest load."""
    demand_kw: Floats
    """All other load, the sites' included."""
    room: Curve
    """For each constraint, what other demand leaves of it, with the support of batteries."""
    tree: SiteTree
    limit_kw: Floats
    """The lowest limit on total load in each slot; inf for none."""
    bills: Bills | None
    """None unless some site pays for itself or has a limit on export."""
    signed_room: Curve
    """The room, but below zero where other demand alone is too much."""
    mains_kw: Floats
    """By node, the typical other load behind its main meter: NaN for none, inf if silent."""
    target_kw: Floats | None = None
    """The fleet's power to follow: NaN in a slot that has none, None if no slot has."""

    def beside(self, others_kw: Floats) -> Conditions:
        """For some of the devices, while the others draw so much."""
        target_kw = None if self.target_kw is None else self.target_kw - others_kw
        return replace(self, demand_kw=self.demand_kw + others_kw, target_kw=target_kw)

    @property
    def edges_s(self) -> Floats:
        return self.edges_ms / 1000


class Signals:
    """What is known of each signal of `base/signal_kinds.py`, by its key."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.known: dict[str, Intervals] = {}
        self.limits = Limits(settings)
        self.demands = Demands(settings, self.limits)
        self.tariffs = Tariffs(settings, self.tree)
        self._export_limited = np.array(
            [site.export_limit_kw is not None for site in settings.sites.values()] + [False]
        )
        self._target: Intervals | None = None
        self._since_ms = 0
        self._room: Curve | None = None
        self._bare_room = self._signed_room = Curve.of(NO_PIECES)
        self._support: Support | None = None

    @property
    def tree(self) -> SiteTree:
        return self.limits.tree

    def update(self, name: str, intervals: Intervals) -> None:
        """Lay intervals over what is known."""
        self.replace(name, self.overlaid(name, intervals))

    def overlaid(self, name: str, intervals: Intervals) -> Intervals:
        if not self._settings.signal_units(name) or Signal.of(name).kind.role is Role.METER:
            raise ValueError(f"{name!r} is not a signal, or its site is not configured")
        return overlay(self.known.get(name), intervals)

    def replace(self, name: str, intervals: Intervals) -> None:
        if not len(intervals.value):
            return
        self.known[name], signal = intervals, Signal.of(name)
        match signal.kind.role:
            case Role.TARIFF:
                self.tariffs.replace(signal, intervals)
            case Role.LIMIT:
                self.limits.replace(self.tree.node_of[signal.site], intervals)
                self._room = None
            case Role.DEMAND:
                self.demands.replace(signal, intervals)
                self._room = None
            case Role.TARGET:
                self._add_up_targets()

    def forget(self, name: str) -> None:
        """As if this signal, which is known, had never been heard."""
        del self.known[name]
        signal = Signal.of(name)
        match signal.kind.role:
            case Role.TARIFF:
                self.tariffs = Tariffs(self._settings, self.tree)
                for each, intervals in self._of_role(Role.TARIFF):
                    self.tariffs.replace(each, intervals)
            case Role.LIMIT:
                self.limits.forget(self.tree.node_of[signal.site])
                self._room = None
            case Role.DEMAND:
                self.demands.forget(signal)
                self._room = None
            case Role.TARGET:
                self._add_up_targets()

    def _of_role(self, role: Role) -> list[tuple[Signal, Intervals]]:
        known = ((Signal.of(name), intervals) for name, intervals in self.known.items())
        return [each for each in known if each[0].kind.role is role]

    def _add_up_targets(self) -> None:
        parts = [intervals for _, intervals in self._of_role(Role.TARGET)]
        total = added(parts) if parts else None
        self._target = total if total is not None and len(total.value) else None

    def has_target(self, now_s: float) -> bool:
        """Now or later."""
        return self._target is not None and bool(self._target.end_s[-1] > now_s)

    def measure(self, node: int, metered: Metered) -> None:
        """Take in what follows from a meter's readings, or from their absence."""
        self.demands.measure(node, metered)
        self._room = None

    def support(self, support: Support) -> None:
        """All the discharge that is confirmed, and so is room."""
        self._support, self._room = support if len(support.pieces) else None, None

    def look_from(self, now: int) -> None:
        """Promise that nobody will ask for the room before now, which saves working it out."""
        if now < self._since_ms:
            self._room = None
        self._since_ms = now

    @property
    def room(self) -> Curve:
        """For each constraint, what is left for devices. The same object until it changes."""
        if self._room is None:
            loads = self.demands.loads
            parts = (self.limits.pieces, loads.allowed, loads.skews)
            room = room_left(self.tree, *(part.clip(self._since_ms) for part in parts))
            self._bare_room = room
            if self._support is not None:
                room = room.combine(Curve.of(self._support.spread(self.tree)), np.add)
            self._signed_room, self._room = room, room.positive()
        return self._room

    @property
    def bare_room(self) -> Curve:
        """The signed room without any support."""
        _ = self.room
        return self._bare_room

    def at(self, now: int) -> tuple[Ints, Ints]:
        """Each node's limit, and the other demand at and below it."""
        tree = self.tree
        limit = np.where(tree.limited, self.limits.pieces.at(now, tree.size), UNLIMITED)
        own = self.demands.expected(np.array([now, now + 1])).at(now, tree.size)
        return limit, tree.totals(np.arange(tree.size), own)

    def rooms_at(self, now: int) -> Ints:
        """What is left of each constraint."""
        room = self.room.at(keys_of(np.arange(self.tree.constraints), max(now, self._since_ms)))
        return np.where(self.tree.bounded, room, UNLIMITED)

    @property
    def billed(self) -> Flags:
        """The sites that pay for themselves.

        One site's surplus is no use to another, so where exports are paid for differently, each
        topmost main meter has its own bill. But not if the fleet's own demand is known, since the
        fleet then has one connection.
        """
        tree, billed, main = self.tree, self.tariffs.billed, self.demands.main
        if not self.tariffs.pays_for_export or main.sum() < 2 or self.demands.is_known(tree.root):
            return billed.copy()
        return np.asarray(billed | (main & (tree.covering(main | billed) < 0)))

    def conditions(
        self,
        start_s: float,
        end_s: float,
        fine_until_s: float | None = None,
        *,
        stays_ms: Ints | None = None,
        cuts_ms: Sequence[int] = (),
    ) -> Conditions:
        """Slots on the settings' grid, also cut where a signal steps and at the given times."""
        settings, root = self._settings, self.tree.root
        fine_until_s = end_s if fine_until_s is None else fine_until_s
        steps = list(self.tariffs.steps(start_s, fine_until_s))
        if (target := self._target) is not None:
            steps.append(target.steps_ms())
        if settings.ramp_kw is None:  # A ramp limit counts per slot, so more would loosen it.
            steps += self.demands.steps(to_ms(start_s))
        slot = to_ms(settings.slot_s)
        edges = slot_edges(to_ms(start_s), to_ms(end_s), slot, to_ms(fine_until_s), steps)
        if stays_ms is not None:
            edges = cut_at_stays(edges, stays_ms, all_of_them=not settings.needs_whole_slots)
        if cuts_ms:
            edges = np.union1d(edges, np.clip(cuts_ms, edges[0], edges[-1]))
        quotes, other, billed = (
            self.tariffs.quotes(edges),
            self.demands.expected(edges),
            self.billed,
        )
        bills = Bills(self.tree, billed, self._export_limited, quotes, other)
        return Conditions(
            edges_ms=edges,
            price=quotes.of(root).price,
            price_estimated=quotes.of(root).estimated,
            export_price=quotes.of(root).export_price,
            carbon=quotes.carbon,
            objective=quotes.objective(root),
            demand_kw=np.round(other.mean_kw(edges), 9),
            room=self.room,
            signed_room=self._signed_room,
            mains_kw=self.demands.mains_kw.copy(),
            tree=self.tree,
            limit_kw=self.limits.lowest_kw(root, edges),
            target_kw=None if target is None else target_means(target, edges),
            bills=bills if billed.any() or self._export_limited.any() else None,
        )

    def demand_kw(self, edges_ms: Ints) -> Floats:
        """The mean of all other load, the sites' included, between any edges."""
        return np.round(self.demands.expected(edges_ms).mean_kw(edges_ms), 9)

    def faults(self, now_s: float) -> list[str]:
        """One sentence for each feed or meter that has stopped."""
        return self.tariffs.faults(now_s) + self.demands.faults(now_s)

    def notes(self, now_s: float) -> list[str]:
        return self.limits.notes(now_s)
