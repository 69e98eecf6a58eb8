"""All load but the devices', over time: what limits must allow for, and what is expected.

The two differ. A limit allows for the top of a wobble, for no surplus that is not there now, and
for the safe allowance wherever nothing is known. Costs are worked out with the likely value.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridflockd.control.base.curves import (
    FOREVER,
    KW,
    NO_PIECES,
    Flags,
    Floats,
    Ints,
    Pieces,
    to_milliwatt,
    to_ms,
)
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.signal_kinds import Role, Signal
from gridflockd.control.base.times import LATEST_S, format_time
from gridflockd.control.signals.intervals import (
    Intervals,
    added,
    filled,
    for_all_time,
    overlay,
    whole_ms,
)
from gridflockd.control.signals.limits import Limits
from gridflockd.control.signals.slots import QUARTER_MS, live_until_ms, slot_values

_NOTHING = Intervals(*np.zeros((3, 0)))


class Live(NamedTuple):
    """What a meter that is being read says. Loads are in kW: in all, and then on each line."""

    since_ms: int
    until_ms: int
    held: Floats
    typical_kw: float
    usual_held: Intervals
    usual: Intervals
    usual_skews: Floats


class Metered(NamedTuple):
    main: bool
    """It sees all that is in and below its node. Else it sees the node's own demand."""
    highest: Floats | None = None
    live: Live | None = None


class Loads(NamedTuple):
    """Each node's own demand."""

    allowed: Pieces
    expected: Pieces
    skews: Pieces
    """What each line carries beyond a third, owned by `3 * node + line`."""


class Demands:
    def __init__(self, settings: Settings, limits: Limits) -> None:
        self._settings, self._limits, tree = settings, limits, limits.tree
        self._tree = tree
        self._fixed_kw = np.array([site.demand_kw for site in settings.sites.values()] + [0.0])
        self._fixed = -to_milliwatt(-self._fixed_kw)
        self._parts: dict[int, dict[str | None, Intervals | None]] = {}
        """What each source of a node's demand has said; None for a feed that never has."""
        self._feeds: dict[int, Intervals] = {}
        self._meters: dict[int, Metered] = {}
        self._loads: dict[int, Loads] = {}
        self._joined: Loads | None = None
        self._live = np.zeros(tree.size, dtype=bool)
        self.main: Flags = np.zeros(tree.size, dtype=bool)
        """The nodes whose main meter is being read."""
        self.mains_kw: Floats = np.full(tree.size, np.nan)
        """The typical other load behind each main meter; inf while that is not being read."""
        for signal in map(settings.signal_of, settings.feeds):
            if signal.kind.role is Role.DEMAND:
                self._parts.setdefault(tree.node_of[signal.site], {})[signal.part] = None
        connections = enumerate(settings.connections)
        guarded = [node for node, each in connections if each.safe_demand_kw is not None]
        for node in sorted({*guarded, *self._parts}):
            self._work_out(node)

    def replace(self, signal: Signal, intervals: Intervals) -> None:
        node = self._tree.node_of[signal.site]
        parts = self._parts.setdefault(node, {})
        parts[signal.part] = intervals
        heard = [part for part in parts.values() if part is not None]
        if len(heard) == len(parts) and len((total := added(heard)).value):
            self._feeds[node] = total
        self._work_out(node)

    def forget(self, signal: Signal) -> None:
        """As if it had never been heard: a configured feed is then still awaited."""
        node = self._tree.node_of[signal.site]
        parts = self._parts[node]
        parts[signal.part] = None
        if signal not in map(self._settings.signal_of, self._settings.feeds):
            del parts[signal.part]
        if not parts:
            del self._parts[node]
        self._feeds.pop(node, None)
        self._work_out(node)
        if not self.is_known(node) and self._safe_kw(node) is None:
            del self._loads[node]

    def measure(self, node: int, metered: Metered) -> None:
        self._meters[node] = metered
        self._live[node] = metered.live is not None
        self.main[node] = metered.main and metered.live is not None
        if metered.main:
            self.mains_kw[node] = np.inf if metered.live is None else metered.live.typical_kw
        self._work_out(node)

    @property
    def loads(self) -> Loads:
        """The same object until it changes."""
        if self._joined is None:
            each = self._loads.items()
            allowed = for_all_time(self._fixed, {node: own.allowed for node, own in each})
            expected = for_all_time(self._fixed, {node: own.expected for node, own in each})
            skews = Pieces.join(NO_PIECES, *(own.skews for _, own in each))
            self._joined = Loads(allowed, expected, skews)
            if self.main.any():
                cover = self._tree.covering(self.main)
                lines = np.where(cover[:, None] < 0, -1, 3 * cover[:, None] + np.arange(3)).ravel()
                self._joined = Loads(
                    _net(allowed, cover), _net(expected, cover), _net(skews, lines)
                )
        return self._joined

    def expected(self, edges_ms: Ints) -> Pieces:
        """Without a limit to protect, a likely value fills a gap better than a safe one."""
        root, expected = self._tree.root, self.loads.expected
        if self._is_guarded(root) or root not in self._feeds or self._live[root]:
            return expected
        known = _with_lasting_surplus(self._feeds[root])
        power = to_milliwatt(slot_values(known, edges_ms / 1000, least_mean=0.0)[0])
        top = Pieces(np.full(len(power), root), edges_ms[:-1], edges_ms[1:], power)
        return Pieces.join(expected[expected.owner != root], top)

    def least(self) -> Pieces:
        """Each node's own demand as an export may count on it: none where nothing is known, and
        no forecast where a meter should know better."""
        known = {}
        for node in self._loads:
            feed = self._feeds.get(node, _NOTHING)
            if node in self._meters:
                feed = feed._replace(value=np.minimum(feed.value, 0))
            if self.is_known(node):
                known[node] = filled(node, feed, min(self._fixed.item(node), 0))
        return for_all_time(self._fixed, known)

    def known_kwh(self, start_ms: int, end_ms: int) -> Floats:
        """Each node's own demand in this time, by its feed or else its fixed figure."""
        feeds = self._feeds.items()
        known = {node: _rounded_up(node, feed, self._fixed_kw[node]) for node, feed in feeds}
        return for_all_time(self._fixed, known).clip(start_ms, end_ms).energy_kwh(self._tree.size)

    def steps(self, now: int) -> Iterator[Ints]:
        """Where a slot's mean would smear demand. The end of a feed's last value is no such step:
        a cut there would move every setpoint at every reading."""
        if (feed := self._feeds.get(self._tree.root)) is not None:
            start, end, value = feed
            yield whole_ms(start[1:][(value[1:] != value[:-1]) & (start[1:] == end[:-1])])
        if self._live.any():
            yield live_until_ms(now) - np.array([QUARTER_MS, 0])

    def is_known(self, node: int) -> bool:
        """Whether the node's demand has a source."""
        return node in self._parts or node in self._meters

    def _unknown(self, now_s: float) -> list[int]:
        """The nodes whose demand should be known, but is not."""
        return [
            node
            for node in self._loads
            if not self._live[node]
            and (node in self._meters or self._feeds.get(node, _NOTHING).at(now_s) is None)
        ]

    def faults(self, now_s: float) -> list[str]:
        return [fault for node in self._unknown(now_s) if (fault := self._fault(node, now_s))]

    def _fault(self, node: int, now_s: float) -> str | None:
        meter, feed = self._meters.get(node), self._feeds.get(node)
        if meter is None and feed is not None and not self._is_guarded(node):
            last = format_time(float(feed.end_s[-1]))
            stopped = f"the demand feed has stopped: its last value ended at {last}"
            return f"{stopped}, so the plan uses estimates" if feed.end_s[-1] <= now_s else None
        source = "meter" if meter and meter.main else "demand feed"
        unread = self._highest_kw(node) is None and (meter is not None or node in self._parts)
        blind = self._stated_kw(node) is None and self._allowance_kw(node) > 0
        return (
            f"the {source} of {self._tree.describe(node)} "
            f"{'has never been read' if unread else 'is silent'}, so a safe allowance of "
            f"{self._allowance_kw(node):g} kW applies"
            + "; set safe_demand_kw to leave some of the limit for charging"
            * (unread and blind)
        )

    def _work_out(self, node: int) -> None:
        feed, meter = self._feeds.get(node, _NOTHING), self._meters.get(node)
        allowance_kw, skews = self._allowance_kw(node), NO_PIECES
        allowed, expected = feed, _with_lasting_surplus(feed)
        if meter is not None and (live := meter.live) is not None:
            allowed = _with_live(overlay(live.usual_held, feed), live, live.held[0])
            expected = _with_live(overlay(live.usual, feed), live, live.typical_kw)
            skews = Pieces.join(
                _skews(node, line_skews(live.held), 0, live.until_ms),
                _skews(node, live.usual_skews, live.until_ms, to_ms(LATEST_S)),
            )
        elif meter is not None:
            allowed = expected = feed._replace(value=np.maximum(feed.value, allowance_kw))
        if meter is not None and meter.highest is not None and self._safe_kw(node) is None:
            beyond_kw = np.maximum(meter.highest[1:] - allowance_kw / 3, 0)
            since = 0 if meter.live is None else to_ms(LATEST_S)
            skews = Pieces.join(skews, _skews(node, beyond_kw, since, FOREVER))
        pieces = (_rounded_up(node, each, allowance_kw) for each in (allowed, expected))
        self._loads[node], self._joined = Loads(next(pieces), next(pieces), skews), None

    def _allowance_kw(self, node: int) -> float:
        """The demand assumed where nothing is known. With nothing to go by, the whole limit."""
        if (stated_kw := self._stated_kw(node)) is not None:
            return stated_kw
        return supply_kw if (supply_kw := self._limits.supply_kw(node)) < np.inf else 0.0

    def _stated_kw(self, node: int) -> float | None:
        if (safe_kw := self._safe_kw(node)) is not None:
            return safe_kw
        fixed_kw: float = self._fixed_kw.item(node)
        if (highest_kw := self._highest_kw(node)) is not None:
            return max(fixed_kw, highest_kw)
        return fixed_kw or None

    def _highest_kw(self, node: int) -> float | None:
        meter, seen = self._meters.get(node), self._feeds.get(node, _NOTHING).value
        if meter is not None and meter.highest is not None:
            seen = np.append(seen, max(meter.highest[0], 0))
        return float(seen.max()) if len(seen) else None

    def _safe_kw(self, node: int) -> float | None:
        return self._settings.connection(self._tree.name(node)).safe_demand_kw

    def _is_guarded(self, node: int) -> bool:
        limited = node != self._tree.root or self._limits.tree.limited[node]
        return bool(limited) or self._safe_kw(node) is not None


def line_skews(loads: Floats) -> Floats:
    """From a total and then its lines, what each line carries beyond a third."""
    skews: Floats = loads[1:] - loads[0] / 3
    return skews


def _net(pieces: Pieces, cover: Ints) -> Pieces:
    """A main meter's figure includes the demands below it, so those come off its node's own."""
    below = pieces[cover[pieces.owner] >= 0]
    return Pieces.join(pieces, -below.owned_by(cover[below.owner]))


def _with_live(forecast: Intervals, live: Live, now_kw: float) -> Intervals:
    """The value of the moment, over a forecast. Its last quarter hour takes on a rise."""
    since_s, until_s = live.since_ms / 1000, live.until_ms / 1000
    turn_s = until_s - QUARTER_MS / 1000
    before_kw, after_kw = (forecast.at(moment) or 0.0 for moment in (turn_s - 1, turn_s))
    next_kw = max(now_kw, min(now_kw + after_kw - before_kw, after_kw))
    near = Intervals(*np.array([[since_s, turn_s], [turn_s, until_s], [now_kw, next_kw]]))
    return overlay(forecast, near)


def _with_lasting_surplus(feed: Intervals) -> Intervals:
    """A short last value is a live one. Its surplus is expected to last as a meter's would."""
    if not len(feed.value) or feed.value[-1] >= 0:
        return feed
    start, end = to_ms(feed.start_s[-1]), to_ms(feed.end_s[-1])
    if end - start >= QUARTER_MS:
        return feed
    return feed._replace(end_s=np.append(feed.end_s[:-1], live_until_ms(start) / 1000))


def _rounded_up(node: int, known: Intervals, gap_kw: float) -> Pieces:
    """Demand is rounded up, as limits are rounded down."""
    return -filled(node, known._replace(value=-known.value), int(to_milliwatt(np.array(-gap_kw))))


def _skews(node: int, skew_kw: Floats, start: int, end: int) -> Pieces:
    line = (abs(skew_kw) * KW >= 1).nonzero()[0]
    return Pieces(3 * node + line, 0 * line + start, 0 * line + end, -to_milliwatt(-skew_kw[line]))
