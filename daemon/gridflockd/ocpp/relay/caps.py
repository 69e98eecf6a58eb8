"""The upstream back end's charging profiles. They never reach the station; they cap ours."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from operator import attrgetter, itemgetter

from gridflockd.ocpp.station.context import NEVER, Context
from gridflockd.ocpp.station.state import Cap, Transaction
from gridflockd.ocpp.station.steps import Steps, merged
from gridflockd.ocpp.wire.frames import Payload
from gridflockd.ocpp.wire.values import moment, number, table, tables, text, whole

MAX_CAPS = 64
MAX_CAP_PERIODS = 1024

_DAY_S = 86_400
_RECURRENCES_S = {"Daily": _DAY_S, "Weekly": 7 * _DAY_S}
_OF_TRANSACTION, _DEFAULT = "TxProfile", "TxDefaultProfile"
_OF_STATION = ("ChargePointMaxProfile", "ChargingStationMaxProfile")


def set_cap(context: Context, payload: Payload, now: float) -> bool:
    """Take in a SetChargingProfile. Returns whether it is accepted."""
    state, cap = context.state, _read(context, payload, now)
    if cap is None:
        return False
    if cap.purpose == _OF_TRANSACTION:
        if not (running := state.running(cap.connector)):
            return False
        cap.transaction = running[0].id
    place = attrgetter("connector", "purpose", "stack_level")
    kept = [each for each in state.upstream.caps if each.id != cap.id and place(each) != place(cap)]
    if len(kept) >= MAX_CAPS:
        return False
    state.upstream.caps = [*kept, cap]
    return True


def clear_caps(context: Context, payload: Payload) -> bool:
    """Take in a ClearChargingProfile. Returns whether it named any."""
    criteria = payload | table(payload.get("chargingProfileCriteria"))
    named = whole(criteria.get("id", criteria.get("chargingProfileId")))
    connector = whole(criteria.get(context.dialect.connector_key))

    def is_meant(cap: Cap) -> bool:
        if named is not None:
            return cap.id == named
        return (
            connector in (None, cap.connector)
            and criteria.get("chargingProfilePurpose") in (None, cap.purpose)
            and whole(criteria.get("stackLevel")) in (None, cap.stack_level)
        )

    upstream, before = context.state.upstream, len(context.state.upstream.caps)
    upstream.caps = [cap for cap in upstream.caps if not is_meant(cap)]
    return len(upstream.caps) < before


def drop_spent_caps(context: Context, now: float) -> None:
    state = context.state
    running = {None, *(each.id for each in state.running())}
    state.upstream.caps = [
        cap
        for cap in state.upstream.caps
        if cap.transaction in running and now < (cap.valid_to or NEVER)
    ]


def cap_steps(context: Context, transaction: Transaction, kw_per_a: float, now: float) -> Steps:
    """In kW, exact for a day, and then the least of the week that follows.

    A cap on the whole station is shared equally among its transactions.
    """
    caps = [
        cap
        for cap in context.state.upstream.caps
        if cap.connector in (0, transaction.connector) and cap.transaction in (None, transaction.id)
    ]
    if not caps:
        return [(now, NEVER)]
    caps.sort(key=lambda cap: (cap.purpose != _OF_TRANSACTION, -cap.connector, -cap.stack_level))
    sharers = max(len(context.state.running()), 1)

    def first_kw(of_station: bool, at: float) -> float:
        for cap in caps:
            if (cap.purpose in _OF_STATION) == of_station:
                limit = _limit(cap, transaction, at)
                if limit is not None:
                    return limit * (kw_per_a if cap.unit == "A" else 0.001)
        return NEVER

    far, last = (now // 3600 + 25) * 3600, now + 9 * _DAY_S
    edges = {at for cap in caps for at in _edges(cap, transaction, now, last) if now < at < last}
    steps = [
        (at, min(first_kw(False, at), first_kw(True, at) / sharers))
        for at in sorted({now, far, *edges})
    ]
    least_kw = min(kw for at, kw in steps if at >= far)
    return merged([*(step for step in steps if step[0] < far), (far, least_kw)])


def _origin(cap: Cap, transaction: Transaction, at: float) -> float:
    start = transaction.started_at if cap.start is None else cap.start
    return start + max((at - start) // cap.every_s, 0) * cap.every_s if cap.every_s else start


def _limit(cap: Cap, transaction: Transaction, at: float) -> float | None:
    elapsed_s = round(at - _origin(cap, transaction, at), 3)
    index = bisect_right(cap.periods, elapsed_s, key=itemgetter(0)) - 1
    is_valid = (cap.valid_from or 0) <= at < (cap.valid_to or NEVER)
    in_force = is_valid and index >= 0 and elapsed_s < (cap.duration_s or NEVER)
    return cap.periods[index][1] if in_force else None


def _edges(cap: Cap, transaction: Transaction, now: float, last: float) -> Iterator[float]:
    yield from (cap.valid_from or now, cap.valid_to or now)
    origin = _origin(cap, transaction, now)
    for turn in range(math.ceil((last - origin) / cap.every_s) if cap.every_s else 1):
        start = origin + turn * (cap.every_s or 0)
        yield from (start + seconds for seconds, _ in cap.periods)
        yield start + (cap.duration_s or 0)


def _read(context: Context, payload: Payload, now: float) -> Cap | None:
    profile = table(payload.get("csChargingProfiles") or payload.get("chargingProfile"))
    schedule = next(iter(tables(profile.get("chargingSchedule"))), {})
    listed = tables(schedule.get("chargingSchedulePeriod"))
    periods = sorted(
        (seconds, limit)
        for each in listed
        if (seconds := whole(each.get("startPeriod"))) is not None
        and (limit := number(each.get("limit"))) is not None
        and limit >= 0
    )
    purpose, kind = text(profile.get("chargingProfilePurpose")), profile.get("chargingProfileKind")
    connector = whole(payload.get(context.dialect.connector_key))
    if not 0 < len(periods) == len(listed) <= MAX_CAP_PERIODS or connector is None:
        return None
    if purpose is None or purpose not in (_OF_TRANSACTION, _DEFAULT, *_OF_STATION):
        return None
    start = moment(schedule.get("startSchedule"))
    return Cap(
        whole(profile.get("chargingProfileId", profile.get("id"))) or 0,
        connector,
        purpose,
        whole(profile.get("stackLevel")) or 0,
        None,
        None if kind == "Relative" else start or now,
        _RECURRENCES_S.get(str(profile.get("recurrencyKind"))) if kind == "Recurring" else None,
        whole(schedule.get("duration")),
        moment(profile.get("validFrom")),
        moment(profile.get("validTo")),
        "W" if schedule.get("chargingRateUnit") == "W" else "A",
        periods,
    )
