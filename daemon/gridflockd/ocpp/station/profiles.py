"""Limits in kW become charging profiles, in whichever form a station accepts."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gridflockd.ocpp.station import steps as step
from gridflockd.ocpp.station.context import LEAST_A, Context, Request
from gridflockd.ocpp.station.state import Transaction
from gridflockd.ocpp.station.steps import Steps
from gridflockd.ocpp.wire.dialect import Profile
from gridflockd.ocpp.wire.frames import Answer

# A schedule that starts now has not begun on a station whose clock is a little behind.
BACKDATED_S = 60
MAX_PERIODS = 48

# A plan of 16 A may come as 15.99999, which is not worth a tenth of an ampere. A watt is no loss.
_ROUNDING_KW = {"A": 1e-5, "W": 1e-9}

Outcome = Callable[[str | None, float], Request | None]
"""Gets what went wrong, or None, and the time."""


class Limits(NamedTuple):
    """In the station's unit. After `until`, if there is one, the default profile holds."""

    steps: Steps
    kw_per_unit: float
    until: float | None = None

    def in_kw(self, default_kw: float) -> Steps:
        after = [] if self.until is None else [(self.until, default_kw)]
        return [*((start, limit * self.kw_per_unit) for start, limit in self.steps), *after]

    def says_the_same(self, other: "Limits") -> bool:
        return (self.steps[0][1], self.steps[1:], self.until) == (
            other.steps[0][1],
            other.steps[1:],
            other.until,
        )


def fit(
    context: Context, wanted: Steps, kw_per_a: float, transaction: Transaction | None
) -> Limits:
    """Round down to tenths of an ampere or to watts, and to the station's number of periods."""
    is_dc = context.config.dc_kw is not None or bool(transaction and transaction.car.is_dc)
    least_kw = 0.0 if is_dc else LEAST_A * kw_per_a
    most_kw = context.config.dc_kw or context.config.max_a * kw_per_a
    kw_per_unit, parts = (kw_per_a, 10) if context.unit == "A" else (0.001, 1)

    def rounded(kw: float) -> float:
        kw = min(kw, most_kw) + _ROUNDING_KW[context.unit]
        return math.floor(kw / kw_per_unit * parts) / parts if kw >= least_kw else 0.0

    exact = step.on_whole_seconds(step.merged((start, rounded(kw)) for start, kw in wanted))
    by_car = transaction and transaction.car.periods
    count = max(min(context.state.abilities.periods, by_car or MAX_PERIODS, MAX_PERIODS), 1)
    if count == 1 and len(exact) > 1 and context.state.default_kw == 0:
        return Limits(exact[:1], kw_per_unit, exact[1][0])
    return Limits(step.at_most(exact, count), kw_per_unit)


class _Form(NamedTuple):
    top_of_stack: bool
    relative: bool


class Profiles:
    """Tries each form in turn, and first the one that this connection last accepted."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._forms = [_Form(True, False), _Form(False, False), _Form(False, True)]

    def offer(
        self, limits: Limits, transaction: Transaction | None, then: Outcome, now: float
    ) -> Request:
        """Without a transaction, this sets the default profile."""
        forms = self._forms
        if transaction and transaction.clock_doubted:
            forms = [_Form(forms[0].top_of_stack, True), *forms]
        profiles = [self._profile(limits, transaction, form, now) for form in forms]
        attempts = [
            (form, profile)
            for index, (form, profile) in enumerate(zip(forms, profiles, strict=True))
            if profile not in profiles[:index]
        ]
        return self._attempt(attempts, then)

    def _attempt(self, attempts: list[tuple[_Form, Profile]], then: Outcome) -> Request:
        (form, profile), dialect = attempts[0], self._context.dialect

        def answered(answer: Answer | None, now: float) -> Request | None:
            if dialect.is_accepted(answer):
                self._forms.sort(key=lambda other: other != form)
                return then(None, now)
            if answer is None:
                return then("does not answer", now)
            if attempts[1:]:
                return self._attempt(attempts[1:], then)
            return then("refuses its profile", now)

        return Request(dialect.set_profile(profile), answered)

    def _profile(
        self, limits: Limits, transaction: Transaction | None, form: _Form, now: float
    ) -> Profile:
        context = self._context
        began = transaction.started_at if transaction else now
        origin = int(began) if form.relative else int(now) - BACKDATED_S
        (_, first), *later = limits.steps
        return Profile(
            transaction.connector if transaction else 0,
            transaction.id if transaction else None,
            min(max(context.state.abilities.stack_level, 0), 1000) if form.top_of_stack else 0,
            None if form.relative else origin,
            None if limits.until is None else int(limits.until) - origin,
            context.unit,
            None if context.config.dc_kw else len(context.config.phases),
            [(0, first), *((int(start) - origin, limit) for start, limit in later)],
        )
