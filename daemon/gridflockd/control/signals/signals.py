"""Prices, carbon, other demand and limits over time, with their gaps filled."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gridflockd.control.base.connections import room_left
from gridflockd.control.base.curves import (
    FOREVER,
    NO_PIECES,
    UNLIMITED,
    Curve,
    Flags,
    Floats,
    Ints,
    Pieces,
    keys_of,
    to_milliwatt,
    to_ms,
)
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.base.times import format_time
from gridflockd.control.signals.intervals import Intervals, flatten
from gridflockd.control.signals.slots import cut_at_stays, slot_edges, slot_values

_ESTIMATE_PREMIUM = 1e-4
"""Added to an estimated price when planning, so that a known price wins a tie with it."""


@dataclass(frozen=True, slots=True)
class Conditions:
    """The surroundings of one plan."""

    edges_ms: Ints
    price: Floats | None
    price_estimated: Flags
    carbon: Floats | None
    objective: Floats | None
    """The price to plan with, weighted carbon included; None for the flattest load."""
    demand_kw: Floats
    """All other load, the sites' included."""
    room: Curve
    """For each constraint, what other demand leaves of it."""
    tree: SiteTree
    fleet_limit_kw: float | None

    @property
    def edges_s(self) -> Floats:
        return self.edges_ms / 1000

    @property
    def limit_kw(self) -> Floats:
        limit = np.inf if self.fleet_limit_kw is None else self.fleet_limit_kw
        return np.full(len(self.edges_ms) - 1, limit)


class Signals:
    """What is known of each signal: price, carbon, demand, sites/NAME/limit, sites/NAME/demand."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.known: dict[str, Intervals] = {}
        self.tree = SiteTree(settings)
        nodes = range(self.tree.size)
        self._limits = [self._limit(node) for node in nodes]
        self._demands = [self._demand(node) for node in nodes]
        self._since_ms = 0
        self._room: Curve | None = None
        self._joined: tuple[Pieces, Pieces] | None = None

    def update(self, name: str, intervals: Intervals) -> None:
        """Lay intervals over what is known."""
        self.replace(name, self.overlaid(name, intervals))

    def overlaid(self, name: str, intervals: Intervals) -> Intervals:
        if not self._settings.signal_units(name):
            raise ValueError(f"{name!r} is not a signal, or its site is not configured")
        parts = [self.known[name], intervals] if name in self.known else [intervals]
        start, end, value = (np.concatenate(column) for column in zip(*parts, strict=True))
        start, end = np.round(start, 3), np.round(end, 3)
        lasts = end > start
        return flatten(Intervals(start[lasts], end[lasts], value[lasts]))

    def replace(self, name: str, intervals: Intervals) -> None:
        if not len(intervals.value):
            return
        self.known[name] = intervals
        if name in ("price", "carbon"):
            return
        node = self.node(name)
        if name.endswith("/limit") and not self.tree.limited[node]:
            signalled = {site for site in self.tree.names if f"sites/{site}/limit" in self.known}
            self.tree = SiteTree(self._settings, signalled)
        self._limits[node], self._demands[node] = self._limit(node), self._demand(node)
        self._room = self._joined = None

    def look_from(self, now: int) -> None:
        """Promise that nobody will ask for the room before now, which saves working it out."""
        if now < self._since_ms:
            self._room = None
        self._since_ms = now

    def node(self, name: str) -> int:
        return self.tree.node_of[name.split("/")[1] if "/" in name else None]

    @property
    def room(self) -> Curve:
        """For each constraint, what is left for devices. The same object until it changes."""
        if self._room is None:
            limits, demands = (pieces.clip(self._since_ms) for pieces in self._all())
            self._room = room_left(self.tree, limits, demands)
        return self._room

    def at(self, now: int) -> tuple[Ints, Ints]:
        """Each node's limit, and the other demand at and below it."""
        limits, demands = self._all()
        tree = self.tree
        limit = np.where(tree.limited, limits.at(now, tree.size), UNLIMITED)
        own = demands.at(now, tree.size)
        own[tree.root] = self._top_demand(np.array([now, now + 1])).at(now, tree.size)[tree.root]
        return limit, tree.totals(np.arange(tree.size), own)

    def room_at(self, now: int) -> Ints:
        """The power left under each node."""
        return self.rooms_at(now)[: self.tree.size]

    def rooms_at(self, now: int) -> Ints:
        """What is left of each constraint."""
        room = self.room.at(keys_of(np.arange(self.tree.constraints), max(now, self._since_ms)))
        return np.where(self.tree.bounded, room, UNLIMITED)

    def conditions(
        self,
        start_s: float,
        end_s: float,
        fine_until_s: float | None = None,
        *,
        stays_ms: Ints | None = None,
    ) -> Conditions:
        """Slots on the settings' grid, also cut where a signal steps and at `stays_ms`."""
        settings = self._settings
        fine_until = to_ms(end_s if fine_until_s is None else fine_until_s)
        slot = to_ms(settings.slot_s)
        edges = slot_edges(to_ms(start_s), to_ms(end_s), slot, fine_until, self._steps())
        if stays_ms is not None:
            edges = cut_at_stays(edges, stays_ms, all_of_them=not settings.needs_whole_slots)
        price = objective = carbon = None
        estimated = np.zeros(len(edges) - 1, dtype=bool)
        if "price" in self.known:
            price, estimated = slot_values(self.known["price"], edges / 1000)
            objective = price + _ESTIMATE_PREMIUM * estimated
        if "carbon" in self.known:
            carbon = slot_values(self.known["carbon"], edges / 1000)[0]
            if settings.carbon_price_per_kg:
                weighted = carbon / 1000 * settings.carbon_price_per_kg
                objective = weighted if objective is None else objective + weighted
        return Conditions(
            edges_ms=edges,
            price=price,
            price_estimated=estimated,
            carbon=carbon,
            objective=objective,
            demand_kw=self.demand_kw(edges),
            room=self.room,
            tree=self.tree,
            fleet_limit_kw=settings.limit_kw,
        )

    def demand_kw(self, edges_ms: Ints) -> Floats:
        """The mean of all other load, the sites' included, between any edges."""
        demands = self._all()[1]
        demand = Pieces.join(demands[demands.owner != self.tree.root], self._top_demand(edges_ms))
        return np.round(demand.mean_kw(edges_ms), 9)

    def faults(self, now_s: float) -> list[str]:
        """One sentence for each feed that has stopped."""
        faults = []
        for name in self._weighed() + ([] if self._guards_top_demand() else ["demand"]):
            if name in self.known and (last := float(self.known[name].end_s[-1])) <= now_s:
                faults.append(
                    f"the {name} feed has stopped: its last value ended at {format_time(last)}, "
                    "so the plan uses estimates"
                )
        for node in range(self.tree.size if self._guards_top_demand() else self.tree.root):
            name, _, safe_kw = self._demand_settings(node)
            if (safe_kw is not None or name in self.known) and self._value(name, now_s) is None:
                faults.append(
                    f"the demand feed of {self.tree.describe(node)} is silent, so a safe "
                    f"allowance of {self._allowance_kw(node):g} kW applies"
                )
        return faults

    def notes(self, now_s: float) -> list[str]:
        """One sentence for each limit signal that is not followed."""
        return [
            f"the limit signal of site {name} is above its configured {site.limit_kw:g} kW, "
            "which applies"
            for name, site in self._settings.sites.items()
            if site.limit_kw is not None
            and (self._value(f"sites/{name}/limit", now_s) or 0) > site.limit_kw
        ]

    def _value(self, name: str, now_s: float) -> float | None:
        known = self.known.get(name)
        if known is None:
            return None
        index = known.start_s.searchsorted(now_s, side="right") - 1
        return float(known.value[index]) if index >= 0 and now_s < known.end_s[index] else None

    def _all(self) -> tuple[Pieces, Pieces]:
        if self._joined is None:
            self._joined = Pieces.join(*self._limits), Pieces.join(*self._demands)
        return self._joined

    def _steps(self) -> Iterator[Ints]:
        """When each signal that shapes the plan steps."""
        for name in self._weighed():
            if name in self.known:
                start, end, value = self.known[name]
                steps = np.ones(len(start) + 1, dtype=bool)
                steps[1:-1] = (value[1:] != value[:-1]) | (start[1:] != end[:-1])
                before_gap = np.append(end[:-1] != start[1:], True)
                yield _ms(np.concatenate([start[steps[:-1]], end[before_gap]]))
        # A ramp limit counts per slot, so more slots would loosen it. And the end of a live meter's
        # last value is no step: a cut there would move every setpoint at every reading.
        if "demand" in self.known and self._settings.ramp_kw is None:
            start, end, value = self.known["demand"]
            yield _ms(start[1:][(value[1:] != value[:-1]) & (start[1:] == end[:-1])])

    def _weighed(self) -> list[str]:
        """The signals that make up the price to plan with."""
        return ["price", "carbon"] if self._settings.carbon_price_per_kg else ["price"]

    def _limit(self, node: int) -> Pieces:
        """A signal can lower the configured limit, but never raise it."""
        if not self.tree.limited[node]:
            return NO_PIECES
        site = self.tree.name(node)
        limit_kw = (self._settings if site is None else self._settings.sites[site]).limit_kw
        ceiling = UNLIMITED if limit_kw is None else int(to_milliwatt(np.array(limit_kw)))
        limit = _filled(node, self.known.get(f"sites/{site}/limit") if site else None, ceiling)
        return Pieces(limit.owner, limit.start, limit.end, np.minimum(limit.power, ceiling))

    def _demand(self, node: int) -> Pieces:
        name = self._demand_settings(node)[0]
        gap_milliwatt = -int(to_milliwatt(np.array(-self._allowance_kw(node))))
        known = self.known.get(name)
        # Demand is rounded up, as limits are rounded down.
        return -_filled(node, known and known._replace(value=-known.value), -gap_milliwatt)

    def _demand_settings(self, node: int) -> tuple[str, float, float | None]:
        """The demand signal's name, the fixed demand, and the safe demand."""
        if node == self.tree.root:
            return "demand", 0.0, self._settings.safe_demand_kw
        site = self._settings.sites[self.tree.names[node]]
        return f"sites/{self.tree.names[node]}/demand", site.demand_kw, site.safe_demand_kw

    def _allowance_kw(self, node: int) -> float:
        """The demand assumed where the signal says nothing."""
        name, fixed_kw, safe_kw = self._demand_settings(node)
        if safe_kw is not None:
            return safe_kw
        return (
            max(fixed_kw, float(self.known[name].value.max())) if name in self.known else fixed_kw
        )

    def _guards_top_demand(self) -> bool:
        return self._settings.limit_kw is not None or self._settings.safe_demand_kw is not None

    def _top_demand(self, edges: Ints) -> Pieces:
        """Without a limit to protect, a likely value fills a gap better than a safe one."""
        if self._guards_top_demand() or "demand" not in self.known:
            return self._demands[self.tree.root]
        power = to_milliwatt(slot_values(self.known["demand"], edges / 1000)[0])
        return Pieces(np.full(len(power), self.tree.root), edges[:-1], edges[1:], power)


def _ms(seconds: Floats) -> Ints:
    return np.rint(seconds * 1000).astype(np.int64)


def _filled(node: int, known: Intervals | None, gap_milliwatt: int) -> Pieces:
    """A signal for all time, with `gap_milliwatt` wherever it says nothing."""
    if known is None:
        return Pieces(
            np.array([node]), np.array([0]), np.array([FOREVER]), np.array([gap_milliwatt])
        )
    edges = np.concatenate([[0], _ms(np.column_stack(known[:2]).ravel()), [FOREVER]])
    power = np.full(len(edges) - 1, gap_milliwatt)
    power[1::2] = to_milliwatt(known.value)
    return Pieces(np.full(len(power), node), edges[:-1], edges[1:], power).clip(0)
