"""Fees by the local clock and calendar, as intervals of real time."""

from datetime import date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from gridflockd.control.base.tariff_settings import DAYS, Fee
from gridflockd.control.signals.intervals import Intervals

_DAY_S = 86_400
_QUARTER_S = 900


def fee_intervals(fees: tuple[Fee, ...], timezone: str, start_s: float, end_s: float) -> Intervals:
    """The sum of the fees, without a gap, over the local days that this time touches."""
    zone = ZoneInfo(timezone)
    first, last = (datetime.fromtimestamp(each, zone).date() for each in (start_s, end_s))
    return _over_days(fees, zone, first, last)


@lru_cache(maxsize=1024)
def _over_days(fees: tuple[Fee, ...], zone: ZoneInfo, first: date, last: date) -> Intervals:
    days = (first + timedelta(days=count) for count in range((last - first).days + 1))
    edges = np.unique([moment for day in days for moment in _possible_steps(fees, zone, day)])
    clocks = (datetime.fromtimestamp(moment, zone) for moment in edges[:-1].tolist())
    sums = [sum(fee.per_kwh for fee in fees if _applies(fee, clock)) for clock in clocks]
    return Intervals(edges[:-1], edges[1:], np.array(sums, dtype=np.float64).round(12))


def _possible_steps(fees: tuple[Fee, ...], zone: ZoneInfo, day: date) -> list[float]:
    """On a day when the clocks change, a time may come twice or be leapt over. The change itself
    falls on a quarter hour."""
    start, end = (
        datetime.combine(each, time(), zone).timestamp() for each in (day, day + timedelta(days=1))
    )
    times = {each.replace(fold=0) for fee in fees for each in (fee.start, fee.end)}
    steps = [start, end] + [
        datetime.combine(day, each.replace(fold=fold), zone).timestamp()
        for each in times
        for fold in (0, 1)
    ]
    return steps if end - start == _DAY_S else steps + np.arange(start, end, _QUARTER_S).tolist()


def _applies(fee: Fee, clock: datetime) -> bool:
    begun, ended = fee.start <= clock.time(), fee.end <= clock.time()
    in_hours = (begun and not ended) if fee.start < fee.end else (begun or not ended)
    return in_hours and DAYS[clock.weekday()] in fee.days and clock.month in fee.months
