"""Turns the payloads of signals, feeds and sites' meters into calls of the controller."""

from collections import defaultdict

from gridflockd.control.base.inputs import Measurement, Rejected, shown
from gridflockd.control.base.settings import FeedSettings
from gridflockd.control.base.signal_kinds import KINDS, Role, Signal
from gridflockd.control.base.times import parse_time
from gridflockd.control.controller import Controller
from gridflockd.control.signals.intervals import Intervals
from gridflockd.protocol import measurements
from gridflockd.protocol.price_feeds import UNITS, decode_signal, read_signal

SITE_SIGNALS = tuple(word for word, kind in KINDS.items() if kind.of_sites)
MAX_INTERVALS = 10_000
_HOUR_S = 3600

_Readings = dict[str, dict[str | None, Measurement]]


class SignalReader:
    """Both ways in raise Rejected."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._settings = settings = controller.settings
        self.feeds: dict[str, list[tuple[Signal, FeedSettings]]] = {}
        """By topic."""
        for name, feed in settings.feeds.items():
            self.feeds.setdefault(feed.topic, []).append((settings.signal_of(name), feed))

    def from_topic(self, name: str, payload: bytes, now: float, *, retained: bool) -> None:
        if "+" in name or not self._settings.signal_units(name):
            raise Rejected(f"topic: {shown(name)} is not a signal, or its site is not configured")
        if (since := _withdrawn_since(payload)) is None:
            self._read([(Signal.of(name), None)], payload, now, retained=retained)
        elif Signal.of(name).kind.role is Role.METER:
            raise Rejected("withdraw: a meter is no signal, and cannot be withdrawn")
        elif not retained:  # The broker's copy may be older than what is known.
            self._controller.withdraw(name, since, now)

    def from_feed(self, topic: str, payload: bytes, now: float, *, retained: bool) -> None:
        self._read(list(self.feeds.get(topic, [])), payload, now, retained=retained)

    def _read(
        self,
        uses: list[tuple[Signal, FeedSettings | None]],
        payload: bytes,
        now: float,
        *,
        retained: bool,
    ) -> None:
        """The parts of a meter that one message holds are taken in together, or not at all. A
        feed that is refused does not keep the message from the others."""
        if not payload.strip():
            return
        readings: _Readings = defaultdict(dict)
        refusals: dict[str, Rejected] = {}
        for signal, feed in uses:
            name = signal._replace(part=None).key
            try:
                if (
                    reading := self._use(signal, feed, payload, now, retained=retained)
                ) is not None:
                    readings[name][signal.part] = reading.over(readings[name].get(signal.part))
            except Rejected as refusal:
                refusals.setdefault(name, refusal)
        for name, parts in readings.items():
            if name not in refusals and not retained:  # The broker's copy may be of any age.
                self._controller.measure(name, parts, now)
        if refusals:
            raise next(iter(refusals.values()))

    def _use(
        self,
        signal: Signal,
        feed: FeedSettings | None,
        payload: bytes,
        now: float,
        *,
        retained: bool,
    ) -> Measurement | None:
        """Passes a series on, and returns a reading of the moment."""
        role = signal.kind.role
        if role is Role.METER:
            self._controller.expect_meter(signal._replace(part=None).key)
            return measurements.read_measurement(measurements.decode_measurement(payload), feed)
        if feed is None:
            intervals = read_signal(decode_signal(payload), signal.kind.units, None, MAX_INTERVALS)
        else:
            xml = payload.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<")
            document = (decode_signal if xml else measurements.decode_measurement)(payload)
            found = measurements.find(document, feed.path)
            if not measurements.is_number(found):
                intervals = read_signal(found, signal.kind.units, feed, MAX_INTERVALS)
            elif role is Role.DEMAND:
                return measurements.read_measurement(document, feed)
            else:
                number = measurements.read_number(found, feed.unit, feed.path or "payload")
                end = (now // _HOUR_S + 1) * _HOUR_S if role is Role.TARIFF else now + _HOUR_S
                intervals = Intervals.one(now, end, round(number * UNITS[feed.unit], 12))
            intervals = intervals._replace(value=intervals.value * feed.scale)
        self._controller.signal(signal.key, intervals, now, retained=retained, most=MAX_INTERVALS)
        return None


def _withdrawn_since(payload: bytes) -> float | None:
    """None for any other payload, such as a feed's that merely has the word in it."""
    document = decode_signal(payload) if b'"withdraw"' in payload else None
    if not isinstance(document, dict) or document.keys() - {"from"} != {"withdraw"}:
        return None
    if document["withdraw"] is not True:
        raise Rejected("withdraw: must be true")
    try:
        return parse_time(document["from"]) if "from" in document else 0.0
    except ValueError as error:
        raise Rejected(f"from: {error}") from None
