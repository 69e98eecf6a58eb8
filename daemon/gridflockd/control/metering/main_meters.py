"""Takes in the sites' meters, and passes on only what changes a plan."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from math import inf
from typing import Any

from gridflockd.control.base.curves import FOREVER, Ints
from gridflockd.control.base.inputs import Measurement, Rejected
from gridflockd.control.base.outputs import Record
from gridflockd.control.base.phases import LINES
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.signal_kinds import Role, Signal
from gridflockd.control.fleet.pending import PendingChanges
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.metering.draw import Draw, Draws
from gridflockd.control.metering.meter import Meter
from gridflockd.control.signals.signals import Signals
from gridflockd.control.signals.slots import QUARTER_MS

_IMPLAUSIBLE = 50
"""Times the limit: watts that were sent as kW."""
_MOST_KW = 1e7


class MainMeters:
    """A node has a meter once one is configured for it or has sent anything."""

    def __init__(
        self, settings: Settings, table: DeviceTable, signals: Signals, pending: PendingChanges
    ) -> None:
        self._settings, self._table = settings, table
        self._signals, self._pending = signals, pending
        self._draws = Draws(table, settings.reaction_ms)
        self.of: dict[int, Meter] = {}
        self.unsaved: set[int] = set()
        self._exporting: set[int] = set()
        self._stale_ms = self._quarter_ms = FOREVER
        self._feeds: dict[Signal, list[str]] = defaultdict(list)
        for name in settings.feeds:
            self._feeds[settings.signal_of(name)._replace(part=None)].append(name)
        sites = [site for site in (*settings.sites, None) if settings.connection(site).meter]
        for signal in [*self._feeds, *(Signal("meter", site) for site in sites)]:
            if signal.kind.role is Role.METER:
                self.expect(signal)

    @property
    def due_ms(self) -> int:
        return min(self._stale_ms, self._quarter_ms)

    def expect(self, signal: Signal) -> Meter | None:
        """The meter that this signal belongs to, unless it is to be ignored."""
        node, main = self._signals.tree.node_of[signal.site], signal.kind.role is Role.METER
        meter = self.of.get(node)
        if main and self._settings.connection(signal.site).meter is False:
            return None
        if meter is None or (main and not meter.main):
            meter = self.of[node] = Meter(self._settings, signal, self._feeds.get(signal, []))
            self._pass_on(node, 0)
        return meter if meter.main == main else None

    def read(self, signal: Signal, parts: Mapping[str | None, Measurement], now: int) -> None:
        """Raises Rejected."""
        if (meter := self.expect(signal)) is None:
            return
        tree = self._signals.tree
        node = tree.node_of[signal.site]
        limits = self._limits_kw(signal.site, node, now)
        for measurement in parts.values():
            self._check(measurement, node)
        for part, measurement in parts.items():
            meter.sources.take(part, measurement, now)
        if (stale_ms := meter.sources.stale_ms) <= now:
            return
        self._stale_ms = min(self._stale_ms, stale_ms)
        self._quarter_ms = min(self._quarter_ms, (now // QUARTER_MS + 1) * QUARTER_MS)
        power_kw, meter.current_a = meter.sources.reading(tree.voltage_v.item(node), now)
        totals, draws = self._by_line(meter, node, power_kw, now)
        if not meter.loads:
            self.unsaved.add(node)
        if meter.read(now, totals, draws, limits[: len(totals)]):
            self._pass_on(node, now)

    def rows_under(self, node: int) -> Ints:
        return self._draws.rows(self._signals.tree, node)

    def tick(self, now: int) -> None:
        if now < self.due_ms:
            return
        quarter, self._stale_ms = now >= self._quarter_ms, FOREVER
        for node, meter in self.of.items():
            if not meter.loads:
                continue
            if stale := (stale_ms := meter.sources.stale_ms) <= now:
                meter.lose(stale_ms)
            else:
                self._stale_ms = min(self._stale_ms, stale_ms)
            if quarter or stale:
                meter.close_quarter(now)
                self.unsaved.add(node)
                self._pass_on(node, now)
        live = self._stale_ms < FOREVER
        self._quarter_ms = (now // QUARTER_MS + 1) * QUARTER_MS if live else FOREVER

    def step_back(self, now: int) -> None:
        """After a step of the clock, no reading has an age."""
        for meter in self.of.values():
            meter.sources.forget()
        self._stale_ms = now

    def take_records(self) -> list[Record]:
        nodes, self.unsaved = self.unsaved, set()
        return [Record("meter", self.of[node].signal.key, self.of[node].stored()) for node in nodes]

    def restore(self, key: str, stored: dict[str, Any]) -> None:
        """A meter whose feeds have been removed is gone. Any other is stale until it is read."""
        signal = Signal.of(key)
        if not self._settings.signal_units(key) or (stored["fed"] and signal not in self._feeds):
            return
        if (meter := self.expect(signal)) is not None:
            meter.restore(stored)
            self._pass_on(self._signals.tree.node_of[signal.site], 0)

    def continue_from(self, meters: Iterable[Meter], now: int) -> None:
        """Take over the readings of a controller with other settings."""
        for old in meters:
            meter = self.of.get(node := self._signals.tree.node_of.get(old.signal.site, -1))
            if meter is not None and meter.signal == old.signal:
                meter.continue_from(old)
                self._pass_on(node, now)
        self._stale_ms = now

    def _check(self, measurement: Measurement, node: int) -> None:
        """A reading that cannot be true would also spoil the month's peak."""
        most_kw = min(_IMPLAUSIBLE * max(self._signals.limits.supply_kw(node), 1.0), _MOST_KW)
        if abs(power_kw := measurement.power_kw or 0.0) > most_kw:
            raise Rejected(f"power_kw: {power_kw:g} is far beyond the limit; is it in watts?")
        current_a = max((abs(each) for each in measurement.current_a if each), default=0.0)
        if current_a * self._signals.tree.voltage_v[node] / 1000 > most_kw:
            raise Rejected(f"current_a: {current_a:g} is far beyond the limit; is it in mA?")

    def _limits_kw(self, site: str | None, node: int, now: int) -> list[float]:
        limit_a = None if site is None else self._settings.sites[site].limit_a
        line_kw = inf if limit_a is None else limit_a * self._signals.tree.voltage_v[node] / 1000
        return [self._signals.limits.kw_at(node, now / 1000)] + [float(line_kw)] * len(LINES)

    def _by_line(
        self, meter: Meter, node: int, power_kw: float, now: int
    ) -> tuple[list[float], list[Draw]]:
        """The reading and the devices' draw. A line without a current has a third of both."""
        tree = self._signals.tree
        lines = tree.has_lines and any(current is not None for current in meter.current_a)
        draws = [Draw()] * (1 + len(LINES) * lines)
        if meter.main:
            draws = self._draws.under(tree, node, now, lines=lines)
        totals = [power_kw]
        for line, current_a in enumerate(meter.current_a * lines, 1):
            if current_a is None:
                draws[line] = Draw(*(figure / len(LINES) for figure in draws[0]))
                totals.append(power_kw / len(LINES))
            else:
                totals.append(current_a * tree.voltage_v.item(node) / 1000)
        return totals, draws

    def _pass_on(self, node: int, now: int) -> None:
        """Where no device shares a limit with the node, only a surplus is worth a plan before the
        next slot's."""
        tree, metered = self._signals.tree, self.of[node].metered(now)
        self._signals.measure(node, metered)
        exported = node in self._exporting
        if metered.live is not None and metered.live.typical_kw < 0:
            self._exporting.add(node)
        else:
            self._exporting.discard(node)
        shared = len(self._draws.rows(tree, top if (top := tree.top.item(node)) >= 0 else node))
        if self._table.sessions and (shared or exported or node in self._exporting):
            self._pending.room_changed(node)
