"""Each site's load, headroom and month, as plain JSON values. Reading changes nothing."""

from typing import Any

import numpy as np

from gridflockd.control.base.curves import KW, UNLIMITED, Floats, to_ms
from gridflockd.control.base.settings import Settings
from gridflockd.control.fleet import charge
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.metering.ledger import Ledger
from gridflockd.control.metering.main_meters import MainMeters
from gridflockd.control.signals.signals import Signals
from gridflockd.control.views.lines import lines_by_node
from gridflockd.control.views.values import figure


class SiteViews:
    def __init__(
        self,
        settings: Settings,
        table: DeviceTable,
        signals: Signals,
        meters: MainMeters,
        ledger: Ledger,
    ) -> None:
        self._settings, self._table, self._signals = settings, table, signals
        self._meters, self._ledger = meters, ledger

    def fleet(self) -> dict[str, Any]:
        root = self._signals.tree.root
        return self._month(root, priced=self._signals.tariffs.is_priced)

    def sites(self, now: float) -> list[dict[str, Any]]:
        table, tree, moment = self._table, self._signals.tree, to_ms(now)
        limit, demand = self._signals.at(moment)
        limit_kw = np.where(limit < UNLIMITED, limit / KW, np.inf)
        fleet_kw = tree.totals(table.node, charge.told_milliwatt(table)) / KW
        devices = tree.totals(table.node, table.live().astype(np.int64))
        prices, lines = self._prices(moment), lines_by_node(table, self._signals, moment)
        return [
            {
                "name": name,
                "parent": site.parent,
                "limit_kw": figure(limit_kw[node]),
                "demand_kw": figure(demand[node] / KW),
                "fleet_kw": figure(fleet_kw[node]),
                "headroom_kw": figure(limit_kw[node] - demand[node] / KW - fleet_kw[node]),
                "devices": int(devices[node]),
                "lines": lines[node],
                "price": figure(prices[node]),
                **self._month(node, priced=not np.isnan(prices[node])),
            }
            for node, (name, site) in enumerate(self._settings.sites.items())
        ]

    def _month(self, node: int, *, priced: bool) -> dict[str, Any]:
        ledger, meter = self._ledger, self._meters.of.get(node)
        peak_kw = ledger.peak_kw(node)
        peak_price = self._settings.connection(self._signals.tree.name(node)).peak_price
        return {
            "meter_kw": figure(meter.power_kw) if meter and meter.main and meter.loads else None,
            "month_kwh": figure(ledger.energy_kwh[node]),
            "month_cost": figure(ledger.cost[node]) if priced else None,
            "peak_kw": figure(peak_kw),
            "peak_cost": None if peak_price is None else figure(peak_price * peak_kw),
        }

    def _prices(self, now: int) -> Floats:
        """What each node pays now; NaN where there is no price."""
        tree = self._signals.tree
        quotes = self._signals.tariffs.quotes(np.array([now, now + 1]))
        bill, prices = tree.nearest(self._signals.billed) % tree.size, np.full(tree.size, np.nan)
        for node in np.unique(bill).tolist():
            if (price := quotes.of(node).price) is not None:
                prices[node] = price[0]
        return prices[bill]
