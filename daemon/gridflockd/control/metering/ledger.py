"""The month so far at every node: its energy, what that cost, and its highest mean load.

A main meter is believed first, then the devices' own meters, and setpoints only where there is
neither. A safe allowance is no load. A window that was seen in part counts with that part alone,
so a peak is never overstated: plans would then spend room that nobody has paid for.
"""

from dataclasses import replace
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from gridflockd.control.base.curves import FOREVER, HOUR_MS, KW, Floats, Ints, to_ms
from gridflockd.control.base.outputs import Record
from gridflockd.control.base.settings import Settings
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.metering.main_meters import MainMeters
from gridflockd.control.signals.bills import Peak
from gridflockd.control.signals.signals import Conditions, Signals

_FLEET = "/"
"""The key of the fleet's record, which no site can have."""


class Ledger:
    """Arrays are by node, and cover the node and all below it."""

    def __init__(
        self, settings: Settings, table: DeviceTable, signals: Signals, meters: MainMeters
    ) -> None:
        self._settings, self._table, self._signals, self._meters = settings, table, signals, meters
        self._zone = ZoneInfo(settings.timezone)
        self.month = ""
        self.energy_kwh, self.cost, self.measured_peak_kw = np.zeros((3, signals.tree.size))
        self._window_kwh, self._unpriced_kwh = np.zeros((2, signals.tree.size))
        self._window_ms = np.array(
            [to_ms(settings.peak_window_s(s)) for s in (*settings.sites, None)]
        )
        self._opened_ms: Ints = 0 * self._window_ms
        self._closes_ms: Ints = 0 * self._window_ms
        connections = list(enumerate(settings.connections))
        self._charged = [node for node, each in connections[:-1] if each.peak_price]
        self._given = {
            node: (each.peak_so_far_kw, "")
            for node, each in connections
            if each.peak_so_far_kw is not None
        }
        """Each peak from the settings, and the month in which it was first seen."""
        self._booked_ms: int | None = None
        self._priced_ms = self._due_ms = 0
        self.unsaved: set[int] = set()

    @property
    def due_ms(self) -> int:
        return self._due_ms or FOREVER

    def peak_kw(self, node: int) -> float:
        given_kw, month = self._given.get(node, (0.0, ""))
        return max(self.measured_peak_kw.item(node), given_kw if month in ("", self.month) else 0.0)

    def with_peaks(self, conditions: Conditions, now: int) -> Conditions:
        if not self._charged or conditions.bills is None:
            return conditions
        self._book(now)
        elapsed_h = (self._window_ms - (self._closes_ms - now)) / HOUR_MS
        seen = np.minimum(elapsed_h * HOUR_MS / np.maximum(now - self._opened_ms, 1), 1)
        peaks = {
            node: Peak(self.peak_kw(node), elapsed_h[node], self._window_kwh[node] * seen[node])
            for node in self._charged
        }
        return replace(conditions, bills=replace(conditions.bills, peaks=peaks))

    def tick(self, now: int) -> None:
        if now < self._due_ms:
            return
        self._book(now)
        self._price(now)
        over = self._closes_ms <= now
        hours = np.maximum(now - self._opened_ms, self._window_ms) / HOUR_MS
        higher = (over & (self._window_kwh / hours > self.measured_peak_kw)).nonzero()[0]
        self.measured_peak_kw[higher] = (self._window_kwh / hours)[higher]
        self.unsaved.update(higher.tolist())
        clock = datetime.fromtimestamp(now / 1000, self._zone)
        shift = to_ms(offset.total_seconds()) % HOUR_MS if (offset := clock.utcoffset()) else 0
        self._closes_ms = now + self._window_ms - (now + shift) % self._window_ms
        self._window_kwh[over], self._opened_ms[over] = 0, now
        self._due_ms = int(self._closes_ms.min())
        self._turn_to(f"{clock:%Y-%m}")

    def step_back(self) -> None:
        self._booked_ms, self._due_ms = None, 0
        self._window_kwh[:] = self._closes_ms[:] = 0

    def take_records(self) -> list[Record]:
        nodes, self.unsaved = self.unsaved, set()
        return [
            Record("month", self._signals.tree.name(n) or _FLEET, self._stored(n)) for n in nodes
        ]

    def restore(self, key: str, stored: dict[str, Any]) -> None:
        """A record of an earlier month than another's is out of date."""
        node = self._signals.tree.node_of.get(None if key == _FLEET else key)
        if node is None:
            return
        given_kw, since = stored["given"] or (None, "")
        if node in self._given and self._given[node][0] == given_kw:
            self._given[node] = given_kw, since
        if self._is_latest(stored["month"]):
            self.measured_peak_kw[node] = stored["peak_kw"]
            self.energy_kwh[node], self.cost[node] = stored["energy_kwh"], stored["cost"]

    def restore_peak(self, month: str, peak_kw: float) -> None:
        """The fleet's, which is all that the first format has."""
        if self._is_latest(month):
            self.measured_peak_kw[-1] = peak_kw

    def _is_latest(self, month: str) -> bool:
        if month > self.month:
            self._start(month)
        return month == self.month

    def _start(self, month: str) -> None:
        self.month = month
        self.energy_kwh[:] = self.cost[:] = self.measured_peak_kw[:] = 0

    def continue_from(self, other: "Ledger", now: int) -> None:
        """Take over the open windows of a controller with other settings, once it has closed."""
        self.tick(now)
        for name, old in other._signals.tree.node_of.items():
            node = self._signals.tree.node_of.get(name)
            if node is not None and self._closes_ms[node] == other._closes_ms[old]:
                self._window_kwh[node] = other._window_kwh[old]
                self._opened_ms[node] = other._opened_ms[old]

    def close(self, now: int) -> None:
        """Bring the figures up to now."""
        self._due_ms = 0
        self.tick(now)

    def _stored(self, node: int) -> dict[str, Any]:
        return {
            "month": self.month,
            "energy_kwh": self.energy_kwh.item(node),
            "cost": self.cost.item(node),
            "peak_kw": self.measured_peak_kw.item(node),
            "given": list(self._given[node]) if node in self._given else None,
        }

    def _turn_to(self, month: str) -> None:
        if month != self.month:
            self._start(month)
        for node, (given_kw, since) in self._given.items():
            if not since:
                self._given[node] = given_kw, month
                self.unsaved.add(node)

    def _book(self, now: int) -> None:
        """Enter the energy since the last call. Before the first, nothing is known."""
        tree, since, self._booked_ms = self._signals.tree, self._booked_ms, now
        own = energy.take_drawn_kwh(self._table, tree.size, now)
        readings = {node: meter.take_kwh(now) for node, meter in self._meters.of.items()}
        if since is None:
            self._priced_ms = now
            return
        demand = self._signals.demands.known_kwh(since, now) + np.zeros(tree.size)
        main, unexplained = np.zeros(tree.size, dtype=bool), np.zeros(tree.size)
        for node, kwh in readings.items():
            if kwh is not None and self._meters.of[node].main:
                main[node], unexplained[node] = True, kwh
            elif kwh is not None:
                demand[node] = kwh
        own += demand
        if main.any():
            unexplained -= self._totals(own) * main
            cover = tree.covering(main)
            own += unexplained - np.bincount(cover[cover >= 0], unexplained[cover >= 0], tree.size)
        self._window_kwh += self._totals(own)
        self._unpriced_kwh += own

    def _price(self, now: int) -> None:
        """Each bill nets what was drawn and exported since the last call."""
        tree, own = self._signals.tree, self._unpriced_kwh
        since, self._priced_ms, self._unpriced_kwh = self._priced_ms, now, np.zeros(tree.size)
        if now <= since or not own.any():
            return
        quotes = self._signals.tariffs.quotes(np.array([since, now]))
        bill = tree.nearest(self._signals.billed) % tree.size
        net, rate = np.bincount(bill, own, tree.size), np.zeros(tree.size)
        for node in np.unique(bill[own != 0]).tolist():
            price, export_price = quotes.of(node).price, quotes.of(node).export_price
            price = export_price if net[node] < 0 and export_price is not None else price
            rate[node] = 0.0 if price is None else price[0]
        self.energy_kwh += self._totals(own)
        self.cost += self._totals(own * rate[bill])
        self.unsaved.update(tree.above(own.nonzero()[0]).nonzero()[0].tolist())

    def _totals(self, own: Floats) -> Floats:
        tree = self._signals.tree
        return tree.totals(np.arange(tree.size), np.rint(own * KW).astype(np.int64)) / KW
