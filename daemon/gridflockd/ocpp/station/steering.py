"""One transaction's profile, and the word that the daemon gets about it.

The daemon holds back the neighbours' increases until a setpoint is confirmed. So a setpoint is
confirmed only once the station holds a profile that never allows more, and never during a fault.
"""

import logging
import math
from functools import partial
from typing import Any

from gridflockd.ocpp.relay.caps import cap_steps
from gridflockd.ocpp.station import steps as step
from gridflockd.ocpp.station.context import NEVER, Context, Output, Request
from gridflockd.ocpp.station.profiles import Limits, Profiles, fit
from gridflockd.ocpp.station.state import Transaction
from gridflockd.ocpp.station.steps import Setpoint

log = logging.getLogger(__name__)

RETRY_S = 10.0
OFFLINE_S = 2.0
ASLEEP_S = 300.0

_REPEAT_FAULT_S = 60.0
_LIMITS_KEPT_S = 900.0
_DRAWING_KW = 1.0
_AWAKE_KWH = 0.05


class Steering:
    def __init__(self, context: Context, transaction: Transaction) -> None:
        self._context = context
        self._transaction = transaction
        self._held: Limits | None = None
        self._applied: Setpoint | None = None
        self._due: tuple[Setpoint | None, Limits, float]
        self._review_at = 0.0
        self._refusal: str | None = None
        self._confirmed: Setpoint | None = None
        self._fault_told: dict[str, Any] | None = None
        self._fault_told_at = 0.0
        self._was_ignoring = transaction.ignores_profile

    def forget(self) -> None:
        """The station may no longer hold its profile, so it is sent again."""
        self._held, self._applied, self._review_at = None, None, 0.0

    def review(self) -> None:
        """Something other than the setpoint has changed what the profile should be."""
        self._review_at = 0.0

    def repeat(self) -> None:
        self._confirmed = self._fault_told = None

    def rise(self, setpoint: Setpoint | None, now: float) -> float | None:
        """By how much the profile that is due raises the limit; None if none is due."""
        context, transaction = self._context, self._transaction
        if transaction.ignores_profile > self._was_ignoring:
            self.forget()
        self._was_ignoring = transaction.ignores_profile
        if now < self._review_at and (self._refusal or setpoint is self._applied):
            return None
        if setpoint is None and (context.state.default_kw is not None or transaction.has_profile):
            self._applied, self._review_at = None, NEVER
            return None
        kw_per_a = self._kw_per_a(setpoint)
        wanted = step.since(setpoint.steps, now) if setpoint else [(now, 0.0)]
        wanted = step.lower_of(wanted, cap_steps(context, transaction, kw_per_a, now))
        limits = fit(context, wanted, kw_per_a, transaction)
        review_at = math.ceil(wanted[1][0]) if wanted[1:] else NEVER
        if self._held and limits.says_the_same(self._held):
            self._applied, self._review_at, self._refusal = setpoint, review_at, None
            return None
        self._due = (setpoint, limits, review_at)
        return limits.steps[0][1] - (self._held.steps[0][1] if self._held else 0.0)

    def request(self, profiles: Profiles, now: float) -> Request:
        """The call that `rise` has just found due. Some stations ignore the first after a pause."""
        setpoint, limits, self._review_at = self._due
        resumes = limits.steps[0][1] > 0 and not (self._held and self._held.steps[0][1])
        then = partial(self._answered, setpoint, limits, profiles if resumes else None)
        self._applied = None
        return profiles.offer(limits, self._transaction, then, now)

    def step(self, setpoint: Setpoint | None, now: float) -> float:
        """Tell the daemon what it does not know yet. Returns when to look again."""
        context, transaction = self._context, self._transaction
        due = min(self._review_at if self._review_at > now else NEVER, self._watch_sleep(now))
        if context.offline_since is not None and now < context.offline_since + OFFLINE_S:
            return min(due, context.offline_since + OFFLINE_S)
        if not transaction.session.registered:
            self._fault_told = None
        elif fault := self.fault():
            item = {"fault": fault, "reserve_kw": self._reserve_kw(now)}
            if item != self._fault_told or now >= self._fault_told_at + _REPEAT_FAULT_S:
                context.tell_daemon("confirm", transaction.connector, item)
                self._fault_told, self._fault_told_at, self._confirmed = item, now, None
            return min(due, self._fault_told_at + _REPEAT_FAULT_S)
        is_news = setpoint is self._applied and setpoint is not self._confirmed
        if setpoint and is_news and not setpoint.ended and not self.fault():
            self._confirm(setpoint)
        return due

    def fault(self) -> str | None:
        if self._context.offline_since is not None:
            return "is offline"
        ignoring = self._transaction.ignores_profile
        return self._refusal or ("ignores its profile" if ignoring else None)

    def _confirm(self, setpoint: Setpoint) -> None:
        """This need not wait for the database, unless it would overtake a fault."""
        context, connector = self._context, self._transaction.connector
        item = {"id": context.device(connector), "sequence": setpoint.sequence}
        if self._fault_told:
            context.tell_daemon("confirm", connector, item)
        else:
            context.outputs.append(Output(context.id, "confirm", item))
        self._confirmed, self._fault_told = setpoint, None
        self._transaction.session.confirmed = True

    def _reserve_kw(self, now: float) -> float | None:
        """None where the draw is bound by setpoints that the daemon knows."""
        context, transaction = self._context, self._transaction
        bounded = transaction.has_profile or context.state.default_kw is not None
        if transaction.ignores_profile or not bounded:
            peak_kw = transaction.peak_kw
            drawn_kw = peak_kw if peak_kw >= _DRAWING_KW else context.rated_kw
        else:
            limits = transaction.limits or [(now, context.state.default_kw or 0.0)]
            drawn_kw = max(step.between(limits, now, NEVER))
            if transaction.session.confirmed or not drawn_kw:
                return None
        return min(math.ceil(drawn_kw * 100 - 1e-6) / 100, context.settings.max_power_kw)

    def _kw_per_a(self, setpoint: Setpoint | None) -> float:
        """By the lines that the plan counted on, which are fewer for a one-phase car."""
        line_kw = self._context.volts / 1000
        if setpoint is None or setpoint.kw_per_a is None:
            return self._context.kw_per_a
        return max(round(setpoint.kw_per_a / line_kw), 1) * line_kw

    def _answered(
        self,
        setpoint: Setpoint | None,
        limits: Limits,
        again: Profiles | None,
        refusal: str | None,
        now: float,
    ) -> Request | None:
        context, transaction = self._context, self._transaction
        if transaction.ended_at is not None:
            return None
        context.dirty = True
        if refusal:
            if refusal != self._refusal:
                device = context.device(transaction.connector)
                log.warning("profile not taken", extra={"device": device, "reason": refusal})
            self._refusal, self._held, self._applied = refusal, None, None
            self._review_at = now + RETRY_S
            return None
        self._refusal, self._held, self._applied = None, limits, setpoint
        earlier = transaction.limits
        if not earlier and context.state.default_kw is not None:
            earlier = [(transaction.started_at, context.state.default_kw)]
        earlier = earlier and step.since(earlier, max(now - _LIMITS_KEPT_S, earlier[0][0]))
        coming = step.since(limits.in_kw(context.state.default_kw or 0.0), now)
        transaction.limits = step.merged([*(each for each in earlier if each[0] < now), *coming])
        transaction.has_profile = True
        return again.offer(limits, transaction, lambda *_: None, now) if again else None

    def _watch_sleep(self, now: float) -> float:
        """Some cars fall asleep if they get nothing at first, and then never start."""
        transaction, car = self._transaction, self._transaction.car
        if transaction.meter.energy_kwh >= _AWAKE_KWH or not transaction.limits:
            car.slept = False
            return NEVER
        status = self._context.state.statuses.get(str(transaction.connector))
        offered_from, offered_kw = step.step_at(transaction.limits, now)
        paused_first = offered_from > transaction.started_at + 60
        if car.slept or status != "SuspendedEV" or not offered_kw or not paused_first:
            return NEVER
        if now < offered_from + ASLEEP_S:
            return offered_from + ASLEEP_S
        car.slept = self._context.dirty = True
        device = self._context.device(transaction.connector)
        log.warning("the car takes nothing and may be asleep", extra={"device": device})
        return NEVER
