from datetime import datetime

import numpy as np
import pytest

from gridflockd.control.base.settings import Settings
from gridflockd.control.signals.intervals import Intervals
from gridflockd.files.session_log import Sessions
from gridflockd.offline.case import Case

MONDAY_S = datetime.fromisoformat("2026-02-02T00:00Z").timestamp()


def _hourly(values):
    start_s = MONDAY_S + 3600.0 * np.arange(len(values))
    return Intervals(start_s, start_s + 3600, np.array(values, dtype=float))


@pytest.fixture(scope="session")
def make_case():
    """Cars are (arrival h, departure h, kWh, kW[, least kW[, site]]) from a Monday's midnight."""

    def make(cars, signals=None, **settings):
        cars = sorted(((*car, *(0, "")[len(car) - 4 :]) for car in cars), key=lambda car: car[0])
        *numbers, sites = zip(*cars, strict=True)
        arrival_h, departure_h, *amounts = np.array(numbers, dtype=float)
        times_s = MONDAY_S + np.round(np.array([arrival_h, departure_h]) * 3600)
        rows = np.arange(len(cars))
        log = Sessions(list(map(str, rows)), list(sites), rows, *times_s, *amounts, 0.0 * rows)
        intervals = {name: _hourly(values) for name, values in (signals or {}).items()}
        return Case(Settings(**settings), log, intervals)

    return make


@pytest.fixture(scope="session")
def stretches():
    """A charging as rows of (car, start h, end h, kW)."""

    def in_hours(charging):
        session, start_s, end_s, power_kw = charging
        hours = (np.array([start_s, end_s]) - MONDAY_S) / 3600
        return list(map(tuple, np.column_stack([session, *hours, power_kw]).round(4).tolist()))

    return in_hours
