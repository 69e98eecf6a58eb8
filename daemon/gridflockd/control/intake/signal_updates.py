"""Takes in signals: their bounds, how long they are kept, and who must re-plan."""

import numpy as np

from gridflockd.control.base.inputs import Rejected
from gridflockd.control.base.signal_kinds import Role, Signal
from gridflockd.control.fleet.pending import PendingChanges
from gridflockd.control.planning.replanner import Replanner
from gridflockd.control.signals.intervals import Intervals, flatten, overlay
from gridflockd.control.signals.signals import Signals

_LARGEST = 1e9
# How much of the past stays, in seconds and in intervals: estimates look back a week.
_PAST = (8 * 86_400, 2400)
_SITE_PAST = (3600, 120)


class SignalUpdates:
    def __init__(self, signals: Signals, pending: PendingChanges, replanner: Replanner) -> None:
        self._signals = signals
        self._pending = pending
        self._replanner = replanner
        self.unsaved: set[str] = set()

    def update(
        self, name: str, intervals: Intervals, now: int, most: int | None, *, retained: bool
    ) -> None:
        """Raises Rejected, also if more than `most` intervals would lie ahead."""
        signal, known = Signal.of(name), self._signals.known.get(name)
        if not signal.word:
            raise ValueError(f"{name!r} is not a signal")
        role, of_site = signal.kind.role, signal.site is not None
        if retained and known is not None and role in (Role.LIMIT, Role.DEMAND):
            intervals = _stricter(known, intervals, limit=role is Role.LIMIT)
        if retained and known is not None and role is Role.TARGET:
            intervals = overlay(intervals, known)
        if not (abs(intervals.value) <= _LARGEST).all():
            raise Rejected(f"value: must lie within ±{_LARGEST:g}")
        if not signal.kind.signed and (intervals.value < 0).any():
            raise Rejected("value: must not be negative")
        if not len(intervals.value):
            return
        past = _SITE_PAST if of_site and role is not Role.TARIFF else _PAST
        merged = _recent(self._signals.overlaid(name, intervals), now / 1000, *past)
        if most is not None and (merged.end_s > now / 1000).sum() > most:
            raise Rejected(f"payload: would leave more than {most} intervals ahead")
        if known is not None:
            known = _recent(known, now / 1000, *past)
            if all(map(np.array_equal, known, merged)):
                return
        self._signals.replace(name, merged)
        self._note_change(signal, now)

    def withdraw(self, name: str, since_s: float, now: int) -> None:
        """Forget what the signal, and each feed that adds to it, says from then on."""
        for key, known in list(self._signals.known.items()):
            if key.partition("+")[0] != name or known.end_s[-1] <= since_s:
                continue
            if len((kept := known.before(since_s)).value):
                self._signals.replace(key, kept)
            else:
                self._signals.forget(key)
            self._note_change(Signal.of(key), now)

    def _note_change(self, signal: Signal, now: int) -> None:
        self.unsaved.add(signal.key)
        if signal.site is not None or signal.kind.role in (Role.LIMIT, Role.DEMAND):
            self._pending.room_changed(self._signals.tree.node_of[signal.site])
        if signal.site is None:
            self._replanner.reconsider_everyone(now)


def _stricter(known: Intervals, repeated: Intervals, *, limit: bool) -> Intervals:
    """The lower limit or the higher demand. The broker repeats a retained message on every
    reconnect, so it may be older than what is known, and nothing in it tells."""
    both = Intervals(*map(np.concatenate, zip(known, repeated, strict=True)))
    order = np.argsort(-both.value if limit else both.value, kind="stable")
    return flatten(Intervals(*(column[order] for column in both)))


def _recent(intervals: Intervals, now_s: float, seconds: int, count: int) -> Intervals:
    """Drop the distant past. A feed that has stopped keeps its last values."""
    if not len(intervals.value):
        return intervals
    past = int(intervals.end_s.searchsorted(now_s, side="right"))
    oldest = min(now_s, intervals.end_s[-1]) - seconds
    first = max(int(intervals.end_s.searchsorted(oldest, side="right")), past - count)
    return Intervals(*(column[first:] for column in intervals))
