"""A transaction as the daemon's session: registered, metered, and unregistered.

Acks do not say what they answer, so one registration or unregistration is under way at a time. It
is repeated until its ack comes. Readings are cumulative, so only the latest matters.
"""

import logging
import math
from typing import Any

from gridflockd.control.base.times import format_time, parse_time
from gridflockd.ocpp.relay.caps import cap_steps
from gridflockd.ocpp.station import demand
from gridflockd.ocpp.station.context import LEAST_A, NEVER, Context, Verb
from gridflockd.ocpp.station.state import Session, Transaction
from gridflockd.ocpp.station.steps import Setpoint, limit_at, step_at
from gridflockd.ocpp.wire.dialect import fingerprint

log = logging.getLogger(__name__)

RESEND_S = 10.0
LONGEST_RESEND_S = 80.0
# A backlog of readings would pass the daemon's limit on the rate, and its last would be refused.
READING_GAP_S = 0.25
WAKING_KWH = 0.2

_REFRESH_S = 600.0
_REACTED_S = 30.0
_NOT_DRAWING = ("SuspendedEV", "SuspendedEVSE", "Faulted")


class Report:
    def __init__(self, context: Context, transaction: Transaction, now: float) -> None:
        self._context = context
        self._transaction = transaction
        self._accepted: dict[str, Any] | None = None
        self._accepted_at = now
        self._unanswered: tuple[Verb, dict[str, Any]] | None = None
        self._resend_at = now
        self._next_reading_at = 0.0
        self._resend_s = RESEND_S
        self._reading_of: float | None = None
        self._drawn_kwh = transaction.meter.energy_kwh
        self._drawn_at = transaction.meter.heard_at or now
        self.refusal: str | None = None

    def step(self, setpoint: Setpoint | None, now: float) -> float:
        """Returns when there is next something to do."""
        transaction, due = self._transaction, NEVER
        running = transaction.ended_at is None
        if (
            running
            and setpoint
            and setpoint.ended
            and setpoint.session_id == transaction.session_id
        ):
            self._begin_next_part(setpoint, now)
        if transaction.session.registered:
            due = self._send_readings(now)
        if running:
            due = min(due, demand.outlive(self._context, transaction, self._drawn_kwh, now))
            if now >= self._accepted_at + _REFRESH_S and _is_stale(setpoint, now):
                self._accepted = None
        if self._unanswered is None or now >= self._resend_at:
            self._send_session(now)
        return min(due, self._resend_at if self._unanswered else now + _REFRESH_S)

    def take_ack(self, ack: dict[str, Any], now: float) -> None:
        transaction = self._transaction
        if self._unanswered is None or ack.get("session_id") != transaction.session_id:
            return
        verb, item = self._unanswered
        accepted = ack.get("status") == "accepted"
        if not accepted and self.refusal != ack.get("reason"):
            log.warning("session refused", extra={"device": ack["id"], "reason": ack.get("reason")})
        self.refusal = None if accepted else str(ack.get("reason"))
        if verb == "register" and accepted:
            self._accepted, self._accepted_at, self._unanswered = item, now, None
            session = transaction.session
            if not session.registered:
                self._send_reading(session.since, total_kwh=session.earlier_kwh)
            session.registered, session.departure = True, parse_time(item["departure"])
        elif transaction.ended_at is not None:
            transaction.session.closed, self._unanswered = True, None
        self._context.dirty = True

    def repeat(self, now: float) -> None:
        """What was sent may have been lost."""
        self._resend_at, self._reading_of = now, None

    def _send_session(self, now: float) -> None:
        transaction = self._transaction
        message: tuple[Verb, dict[str, Any]]
        if transaction.ended_at is not None and transaction.session.registered:
            message = "unregister", {"session_id": transaction.session_id}
        elif (item := self._registration(now)) != self._accepted:
            message = "register", item
        else:
            self._unanswered = None
            return
        self._context.tell_daemon(message[0], transaction.connector, message[1])
        self._resend_s = min(2 * self._resend_s, LONGEST_RESEND_S) if self._unanswered else RESEND_S
        self._unanswered, self._resend_at = message, now + self._resend_s

    def _begin_next_part(self, ended: Setpoint, now: float) -> None:
        """The daemon's session has reached its departure, but the car is still there."""
        transaction = self._transaction
        wanted, stored_kwh = transaction.demand, self._drawn_kwh * self._context.settings.efficiency
        if now < transaction.session.departure - demand.EXTEND_BEFORE_S:  # So it was the driver's.
            wanted.energy_kwh, wanted.energy_from = stored_kwh + ended.shortfall_kwh, "driver"
        wanted.departure = now
        transaction.session = Session(now, transaction.session.part + 1, self._drawn_kwh)
        self._accepted = self._unanswered = None

    def _registration(self, now: float) -> dict[str, Any]:
        context, transaction = self._context, self._transaction
        settings, wanted, session = context.settings, transaction.demand, transaction.session
        energy_kwh, departure = wanted.energy_kwh * transaction.allowed, wanted.departure
        if transaction.ended_at is not None:
            energy_kwh = transaction.meter.energy_kwh * settings.efficiency
            departure = now + demand.EXTENSION_S
        energy_kwh = max(energy_kwh - session.earlier_kwh * settings.efficiency, 0.0)
        energy_kwh = round(min(energy_kwh, settings.max_energy_kwh), 3)
        habits = demand.habits_of(settings, transaction.tag)
        return {
            "session_id": transaction.session_id,
            "arrival": format_time(session.since),
            "departure": format_time(departure),
            "departure_guessed": wanted.departure_from != "car",
            "energy_kwh": energy_kwh,
            "energy_guessed": transaction.allowed and wanted.energy_from != "car",
            "reserve_kwh": min(WAKING_KWH, energy_kwh) if wanted.charge_first else None,
            "site": context.config.site,
            "driver": transaction.tag and fingerprint(transaction.tag.casefold()),
            "priority": habits.priority if habits else 0,
            "confirms": True,
            **self._rating(now),
        }

    def _rating(self, now: float) -> dict[str, Any]:
        context, transaction = self._context, self._transaction
        car, phases = transaction.car, context.config.phases
        is_dc = car.is_dc or context.config.dc_kw is not None
        if car.lines and len(phases) == 3 and context.unit == "A" and not is_dc:
            phases = tuple(phases[int(line[1]) - 1] for line in car.lines)
        kw_per_a = len(phases) * context.volts / 1000
        # In whole watts, or a profile in watts would be rounded down to a pause.
        least_kw = 0.0 if is_dc else math.ceil(LEAST_A * kw_per_a * 1000 - 1e-6) / 1000
        most_kw = min(
            context.config.dc_kw or context.config.max_a * kw_per_a,
            (car.max_a or NEVER) * kw_per_a,
            car.max_kw or NEVER,
            context.settings.max_power_kw,
        )
        cap_kw = limit_at(cap_steps(context, transaction, kw_per_a, now), now)
        most_kw = max(min(most_kw, cap_kw or NEVER), least_kw, 0.001)
        return {
            "power_kw": round(most_kw, 6),
            "min_power_kw": round(least_kw, 6),
            "phases": sorted(phases),
        }

    def _send_readings(self, now: float) -> float:
        transaction, meter = self._transaction, self._transaction.meter
        if transaction.ended_at is not None:
            if self._reading_of != NEVER:
                total = {"total_kwh": meter.energy_kwh} if meter.is_counted else {}
                at, self._reading_of = max(transaction.ended_at, meter.at or 0.0), NEVER
                self._send_reading(at, **total, power_kw=0.0)
            return NEVER
        if (
            meter.heard_at is not None
            and meter.at is not None
            and meter.heard_at != self._reading_of
        ):
            if now < self._next_reading_at:
                return self._next_reading_at
            self._next_reading_at = now + READING_GAP_S
            self._send_reading(
                meter.heard_at if meter.is_live else meter.at,
                total_kwh=meter.energy_kwh if meter.is_counted else None,
                power_kw=meter.power_kw,
                soc_percent=meter.soc_percent,
            )
            self._reading_of = self._drawn_at = meter.heard_at
            self._drawn_kwh = meter.energy_kwh
        if self._context.offline_since is not None or not transaction.limits:
            self._drawn_at = now
            return NEVER
        quiet_s = self._context.settings.silence_minutes * 30
        if now >= self._drawn_at + quiet_s:
            power_kw = self._assumed_kw(now)
            self._drawn_kwh += power_kw * (now - self._drawn_at) / 3600
            self._drawn_at = now
            self._send_reading(now, power_kw=power_kw)
        return self._drawn_at + quiet_s

    def _assumed_kw(self, now: float) -> float:
        """A connected station that is quiet draws its limit, or what it last drew under that.

        The daemon is told so before it would take the station for silent.
        """
        transaction, meter = self._transaction, self._transaction.meter
        if self._context.state.statuses.get(str(transaction.connector)) in _NOT_DRAWING:
            return 0.0
        since, limit_kw = step_at(transaction.limits, now)
        has_reacted = (meter.heard_at or 0.0) > since + _REACTED_S
        if meter.power_kw is not None and (has_reacted or transaction.ignores_profile):
            return meter.power_kw
        return min(limit_kw, self._context.rated_kw)

    def _send_reading(self, at: float, **facts: float | None) -> None:
        transaction = self._transaction
        if known := {name: round(fact, 6) for name, fact in facts.items() if fact is not None}:
            reading = {"at": format_time(max(at, transaction.session.since)), **known}
            self._context.tell_daemon("meter", transaction.connector, reading)


def _is_stale(setpoint: Setpoint | None, now: float) -> bool:
    """Without a valid setpoint, the daemon may no longer know the session."""
    return setpoint is None or setpoint.valid_until < now
