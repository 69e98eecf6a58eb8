"""The cars that have not arrived yet: the mean fleet of comparable past days.

Aggregate tables add, and sessions with the same window and charging time add into one larger
device. So a past day is a bounded table of such cohorts, whatever the size of the fleet, and the
weighted sum of past days is a fleet that can be planned beside the real one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike

import gridflock
from gridflockd.control.base.curves import Floats

_DAY_S = 86_400
_QUARTER_S = 900
_HISTORY_DAYS = 28
HISTORY_S = float(_HISTORY_DAYS * _DAY_S)

_HALF_LIFE_DAYS = 14.0
_SAME_WEEKDAY_WEIGHT = 2.0
_COHORTS_PER_DAY = 10_000
_COHORTS_PER_SOLVE = 400
_PENDING_CALLS = 1_000
_FINEST_GRAIN = 8.0
_LEAST_SPREAD = 0.01
_HAIR = 1e-4
_SMALLEST_KW = 1e-9
# Some days bring more cars than the mean, and an empty car is worse than a dearer kWh.
_ROOM_MARGIN = 2.0


@dataclass(frozen=True)
class Cohorts:
    """Devices, or sums of like devices. Times are Unix seconds."""

    arrival_s: Floats
    departure_s: Floats
    energy_kwh: Floats
    power_kw: Floats

    def __len__(self) -> int:
        return len(self.arrival_s)


class Outlook(NamedTuple):
    """What coming cars add to each slot, and the price that leaves them room under the limit."""

    expected_kw: Floats
    price: Floats | None


# Inside this module a table is a (4, N) array with the rows of Cohorts.
_NOBODY = np.zeros((4, 0))


class _Day(NamedTuple):
    """One day's arrivals, with times from its local midnight."""

    table: Floats
    grain: float


class Forecast:
    """Learns from finished sessions, in any order, and keeps the last four weeks."""

    def __init__(self, timezone: str = "UTC") -> None:
        self._zone = ZoneInfo(timezone)
        self._days: dict[int, _Day] = {}
        self._pending: list[Floats] = []
        self._pending_rows = 0
        self._asked: tuple[float, float] | None = None
        self._answer = Cohorts(*_NOBODY)

    def learn(
        self,
        arrival_s: ArrayLike,
        departure_s: ArrayLike,
        energy_kwh: ArrayLike,
        power_kw: ArrayLike,
    ) -> None:
        """Add finished sessions, with the energy that they drew."""
        columns = np.broadcast_arrays(arrival_s, departure_s, energy_kwh, power_kw)
        self._pending.append(np.array(columns, dtype=np.float64).reshape(4, -1))
        self._pending_rows += self._pending[-1].shape[1]
        if len(self._pending) >= _PENDING_CALLS or self._pending_rows >= _COHORTS_PER_DAY:
            self._file_pending()
        if not len(self._answer):
            self._asked = None

    def coming(self, now_s: float, until_s: float) -> Cohorts:
        """The arrivals expected before `until_s`. Worked out once in each quarter of an hour."""
        asked = (now_s // _QUARTER_S * _QUARTER_S, -(-until_s // _QUARTER_S) * _QUARTER_S)
        if asked != self._asked:
            self._file_pending()
            self._asked, self._answer = asked, Cohorts(*self._mean_fleet(*asked))
        later = self._answer.arrival_s > now_s
        return Cohorts(*_table(self._answer)[:, later])

    def _file_pending(self) -> None:
        table = np.concatenate([_NOBODY, *self._pending], axis=1)
        self._pending, self._pending_rows = [], 0
        table = _deliverable(table[:, np.isfinite(table).all(axis=0)])
        quarters, quarter_of = np.unique(table[0] // _QUARTER_S, return_inverse=True)
        offsets = np.array([self._offset_s(quarter * _QUARTER_S) for quarter in quarters.tolist()])
        table[:2] += offsets[quarter_of]
        day_of = (table[0] // _DAY_S).astype(np.int64)
        table[:2] -= day_of * _DAY_S
        for day in np.unique(day_of).tolist():
            self._add(day, table[:, day_of == day])
        for day in sorted(self._days)[: -_HISTORY_DAYS - 2]:
            del self._days[day]

    def _add(self, day: int, table: Floats) -> None:
        known, grain = self._days.get(day, _Day(_NOBODY, _FINEST_GRAIN))
        table = np.concatenate([known, table], axis=1)
        while True:
            table = _merge(table, table[0] / _QUARTER_S, _bins(table[1] - table[0], grain), grain)
            if table.shape[1] <= _COHORTS_PER_DAY:
                break
            grain /= 2
        self._days[day] = _Day(table, grain)

    def _offset_s(self, moment_s: float) -> float:
        offset = datetime.fromtimestamp(moment_s, UTC).astimezone(self._zone).utcoffset()
        return offset.total_seconds() if offset else 0.0

    def _mean_fleet(self, now_s: float, until_s: float) -> Floats:
        today, last = (int((s + self._offset_s(s)) // _DAY_S) for s in (now_s, until_s))
        parts = [_NOBODY]
        for target in range(today, last + 1):
            midnight_s = target * _DAY_S - self._offset_s((target + 0.5) * _DAY_S)
            for day, weight in self._comparable(today, target).items():
                table = self._days[day].table
                arrival_s = table[0] + midnight_s
                table = table[:, (arrival_s > now_s) & (arrival_s < until_s)]
                table[:2] += midnight_s
                table[2:] *= weight
                parts.append(table)
        return _condense(np.concatenate(parts, axis=1), now_s)

    def _comparable(self, today: int, target: int) -> dict[int, float]:
        """Weights of past working days for a working day, and of weekends for a weekend.

        A day with no arrivals counts too, once the history has begun.
        """
        known = [day for day in self._days if today - _HISTORY_DAYS <= day < today]
        past = range(min(known, default=today), today)
        alike = [day for day in past if _is_weekend(day) == _is_weekend(target)] or past
        weights = {
            day: 0.5 ** ((today - day) / _HALF_LIFE_DAYS)
            * (_SAME_WEEKDAY_WEIGHT if (target - day) % 7 == 0 else 1.0)
            for day in alike
        }
        total = sum(weights.values())
        return {day: weight / total for day, weight in weights.items() if day in self._days}


def look_ahead(
    coming: Cohorts,
    present: Cohorts,
    *,
    start_s: float,
    demand_kw: Floats,
    slot_hours: float,
    price: Floats | None = None,
    limit_kw: Floats | float | None = None,
) -> Outlook:
    """Plan the real and the forecast devices together, and keep the forecast's share.

    Against that share the real devices' own optimum is their part of the joint one, yet the share
    takes no room from them under any limit.
    """
    slots = len(demand_kw)
    end_s = start_s + slots * slot_hours * 3600
    expected = _within(_table(coming), start_s, end_s)
    if not expected.size:
        return Outlook(np.zeros(slots), price)
    real = _condense(_within(_table(present), start_s, end_s), start_s)
    arrival_s, departure_s, energy_kwh, power_kw = np.concatenate([expected, real], axis=1)
    fleet = gridflock.Fleet(
        (arrival_s - start_s) / 3600, (departure_s - start_s) / 3600, energy_kwh, power_kw
    )
    plan = gridflock.solve(fleet, demand_kw, slot_hours, price, limit_kw)
    expected_kw = plan.device_kw()[: expected.shape[1]].sum(axis=0)
    if price is None or limit_kw is None:
        return Outlook(expected_kw, price)
    return Outlook(expected_kw, _price_with_premium(price, plan, expected_kw))


def _price_with_premium(price: Floats, plan: gridflock.Plan, expected_kw: Floats) -> Floats:
    """Make real devices give up the cheap, full slots that the coming ones will need.

    Such a slot is worth its marginal price in the joint plan. A hair more sends real devices to
    the slots that set that price first, yet forbids nothing.
    """
    spread = float(np.ptp(price)) + _LEAST_SPREAD
    # Where the limit will deny somebody energy the marginal price is infinite: dearer than all.
    marginal = np.minimum(plan.levels, price.max() + spread)
    contested = np.flatnonzero((marginal > price) & (expected_kw > _SMALLEST_KW))
    contested = contested[contested > 0]
    room_kw = plan.aggregate_kw[contested]
    order = np.argsort(-expected_kw[contested] / room_kw, kind="stable")
    already_kw = np.cumsum(room_kw[order]) - room_kw[order] / 2
    ceded = contested[order[already_kw < _ROOM_MARGIN * expected_kw[contested].sum()]]
    lifted = price.copy()
    lifted[ceded] = marginal[ceded] + _HAIR * (spread + price[ceded] - price.min())
    return lifted


def _table(cohorts: Cohorts) -> Floats:
    columns: Sequence[ArrayLike] = (
        cohorts.arrival_s,
        cohorts.departure_s,
        cohorts.energy_kwh,
        cohorts.power_kw,
    )
    return np.array(columns, dtype=np.float64)


def _is_weekend(day: int) -> bool:
    return (day + 3) % 7 >= 5  # day 0, 1970-01-01, was a Thursday


def _deliverable(table: Floats) -> Floats:
    """Drop what would draw nothing, and cut each energy to what its stay allows."""
    table = table[:, (table[1] > table[0]) & (table[2] > 0) & (table[3] > 0)]
    table[2] = np.minimum(table[2], table[3] * (table[1] - table[0]) / 3600)
    return table


def _within(table: Floats, start_s: float, end_s: float) -> Floats:
    """Stays cut to the horizon. One that outlasts it leaves its share of the energy for later."""
    arrival_s = np.maximum(table[0], start_s)
    departure_s = np.minimum(table[1], end_s)
    share = (departure_s - arrival_s) / np.maximum(table[1] - arrival_s, 1e-9)
    return _deliverable(np.array([arrival_s, departure_s, table[2] * share, table[3]]))


def _condense(table: Floats, now_s: float) -> Floats:
    """Merge until a solve is small, keeping the most detail in the hours just ahead."""
    grain = _FINEST_GRAIN
    while table.shape[1] > _COHORTS_PER_SOLVE:
        arrival, departure = _bins(table[:2] - now_s, grain)
        table = _merge(table, arrival, departure, grain / 2)
        grain /= 1.25
    return table


def _bins(length_s: Floats, grain: float) -> Floats:
    """Bins that widen with the square root of the length: `grain` of them in the first quarter."""
    return grain * np.sqrt(np.maximum(length_s, 0) / _QUARTER_S)


def _merge(table: Floats, arrival_bin: Floats, departure_bin: Floats, grain: float) -> Floats:
    """Sum the devices that share both bins and a charging time.

    Times are averaged by power, so a cohort's stay still holds its energy.
    """
    charging_bin = _bins(3600 * table[2] / table[3], grain)
    bins = np.minimum([arrival_bin, departure_bin, charging_bin], 2**20 - 1).astype(np.int64)
    _, cohort = np.unique(bins[0] << 40 | bins[1] << 20 | bins[2], return_inverse=True)
    weighted = (table[0] * table[3], table[1] * table[3], table[2], table[3])
    merged = np.array([np.bincount(cohort, weights=row) for row in weighted], dtype=np.float64)
    merged[:2] /= merged[3]
    return merged
