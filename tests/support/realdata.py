"""The public data sets as plain arrays, through the product's own readers."""

from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from gridflockd.files.reading import Hints
from gridflockd.files.series import read_series
from gridflockd.files.session_log import read_sessions

OSLO = ZoneInfo("Europe/Oslo")
LONDON = ZoneInfo("Europe/London")
WEEK_S = 7 * 86_400


def trondheim(data_dir, start=None, end=None):
    """Apartment garages, 2018-12 to 2020-01, at 7.4 kW, with the garage as the site."""
    return _arriving(_trondheim(Path(data_dir)), start, end, OSLO)


def dundee(data_dir, start=None, end=None):
    """Public chargers, 2018-03 to 2018-06, rated by their model: 7, 22 or 50 kW."""
    return _arriving(_dundee(Path(data_dir)), start, end, LONDON)


@cache
def gb_demand(data_dir):
    """The half hours of 2024, in kW."""
    return read_series(Path(data_dir) / "demand-gb-2024.csv", "demand", Hints())[0]


def gb_demand_kw(data_dir, start_s, slots, slot_hours, mean_kw=None):
    """GB demand at the same season, weekday and UTC hour as slots of any year."""
    demand = gb_demand(data_dir)
    first_s = demand.start_s[0]
    in_2024 = datetime.fromtimestamp(start_s, UTC).replace(year=2024).timestamp()
    shift_s = round((in_2024 - start_s) / WEEK_S) * WEEK_S
    middles_s = start_s + shift_s + (np.arange(slots) + 0.5) * slot_hours * 3600
    wrapped_s = first_s + (middles_s - first_s) % (52 * WEEK_S)
    demand_kw = demand.value[demand.start_s.searchsorted(wrapped_s, side="right") - 1]
    return demand_kw if mean_kw is None else demand_kw * (mean_kw / demand_kw.mean())


def austrian_prices(data_dir, day):
    """Quarter-hour prices per kWh of 2025-10-26, 2026-03-29 or 2026-05-01."""
    return read_series(Path(data_dir) / f"prices-at-{day}.json", "prices", Hints())[0]


@cache
def _trondheim(data_dir):
    return read_sessions(data_dir / "sessions-trondheim.csv", Hints(OSLO), power_kw=7.4)[0]


@cache
def _dundee(data_dir):
    path = data_dir / "sessions-dundee.csv"
    log, _ = read_sessions(path, Hints(LONDON), power_kw=1)
    by_model, _ = read_sessions(path, Hints(LONDON, columns={"site": "Model"}), power_kw=1)
    ratings = [7.0 if "7kW" in name else 22.0 if "22kW" in name else 50.0 for name in by_model.site]
    return replace(log, power_kw=np.array(ratings))


def _arriving(log, start, end, zone):
    def midnight_s(day):
        return datetime.fromisoformat(day).replace(tzinfo=zone).timestamp()

    first_s, last_s = midnight_s(start or "1990-01-01"), midnight_s(end or "2200-01-01")
    return log.take((log.arrival_s >= first_s) & (log.arrival_s < last_s))
