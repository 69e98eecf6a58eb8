"""Takes in signals: their units, their bounds, how long they are kept, and who must re-plan."""

import numpy as np

from gridflockd.control.agenda import Agenda
from gridflockd.control.commands import Rejected
from gridflockd.control.feeds import UNITS, FeedError, Intervals, flatten, parse_feed
from gridflockd.control.payloads import MAX_BULK_BYTES, decode, shown
from gridflockd.control.planner import Planner
from gridflockd.control.settings import Settings
from gridflockd.control.signals import Signals

MAX_INTERVALS = 10_000
_LARGEST = 1e9
# How much of the past stays, in seconds and in intervals: estimates look back a week.
_PAST = (8 * 86_400, 2400)
_SITE_PAST = (3600, 120)


class SignalDesk:
    def __init__(
        self, settings: Settings, signals: Signals, agenda: Agenda, planner: Planner
    ) -> None:
        self._settings = settings
        self._signals = signals
        self._agenda = agenda
        self._planner = planner
        self.unsaved: set[str] = set()

    def receive(
        self, name: str, payload: bytes, unit: str | None, now: int, *, retained: bool
    ) -> None:
        """Raises Rejected. `unit` is the configured one; a feed that states another is refused."""
        units = self._settings.signal_units(name)
        if not units:
            raise Rejected(f"topic: {shown(name)} is not a signal, or its site is not configured")
        if not payload.strip():
            return
        document = decode(payload, MAX_BULK_BYTES)
        try:
            (start, end, value), stated = parse_feed(document, MAX_INTERVALS)
        except FeedError as error:
            raise Rejected(str(error)) from None
        if stated is not None and stated not in ((unit,) if unit else units):
            raise Rejected(f"unit: the feed is in {stated}, but {unit or units[0]} is expected")
        factor = UNITS[unit or stated or units[0]]
        scaled = value if factor == 1 else np.round(value * factor, 12)
        intervals = Intervals(start, end, scaled)
        if retained and name in self._signals.known and name not in ("price", "carbon"):
            intervals = _stricter(
                self._signals.known[name], intervals, limit=name.endswith("/limit")
            )
        self.update(name, intervals, now, most=MAX_INTERVALS)

    def update(self, name: str, intervals: Intervals, now: int, most: int | None = None) -> None:
        if not (abs(intervals.value) <= _LARGEST).all():
            raise Rejected(f"value: must lie within ±{_LARGEST:g}")
        if (name.endswith("/limit") or name == "carbon") and (intervals.value < 0).any():
            raise Rejected("value: must not be negative")
        if not len(intervals.value):
            return
        known = self._signals.known.get(name)
        merged = _recent(self._signals.overlaid(name, intervals), now / 1000, site="/" in name)
        if most is not None and (merged.end_s > now / 1000).sum() > most:
            raise Rejected(f"payload: would leave more than {most} intervals ahead")
        if known is not None:
            known = _recent(known, now / 1000, site="/" in name)
            if all(map(np.array_equal, known, merged)):
                return
        self._signals.replace(name, merged)
        self.unsaved.add(name)
        if name not in ("price", "carbon"):
            self._agenda.room_changed(self._signals.node(name))
        if "/" not in name:
            self._planner.reconsider_everyone(now)


def _stricter(known: Intervals, repeated: Intervals, *, limit: bool) -> Intervals:
    """The lower limit or the higher demand. The broker repeats a retained message on every
    reconnect, so it may be older than what is known, and nothing in it tells."""
    both = Intervals(*map(np.concatenate, zip(known, repeated, strict=True)))
    order = np.argsort(-both.value if limit else both.value, kind="stable")
    return flatten(Intervals(*(column[order] for column in both)))


def _recent(intervals: Intervals, now_s: float, *, site: bool) -> Intervals:
    """Drop the distant past. A feed that has stopped keeps its last values."""
    if not len(intervals.value):
        return intervals
    seconds, count = _SITE_PAST if site else _PAST
    past = int(intervals.end_s.searchsorted(now_s, side="right"))
    oldest = min(now_s, intervals.end_s[-1]) - seconds
    first = max(int(intervals.end_s.searchsorted(oldest, side="right")), past - count)
    return Intervals(*(column[first:] for column in intervals))
