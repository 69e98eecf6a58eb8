"""Learns from each session that ends, and gives each registration its margin."""

from gridflockd.control.base.curves import Ints
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.fleet.habits import Ending, Habits, Whose
from gridflockd.control.fleet.states import Car, Register
from gridflockd.control.fleet.table import DeviceTable

_FALSE_START_MS = 600_000
"""A session that is over sooner was a mistake or a test, and says nothing about departures."""
_ON_TIME_MS = 300_000
_TELLING_KWH = 1.0
_MOST_SLOWNESS = 2.0


def set_margin(table: DeviceTable, habits: Habits, tree: SiteTree, row: int) -> None:
    stay_ms = table.departure_ms.item(row) - table.arrival_ms.item(row)
    margin = habits.margin(_whose(table, tree, row), stay_ms)
    table.early_ms[row], table.slowness[row] = margin.early_ms, margin.slowness
    table.driver_sessions[row] = margin.driver_sessions
    table.site_sessions[row] = margin.site_sessions


def learn(table: DeviceTable, habits: Habits, tree: SiteTree, rows: Ints, now: int) -> None:
    began = table.arrival_ms[rows].clip(table.registered_ms[rows])
    for row in rows[now - began >= _FALSE_START_MS].tolist():
        early_ms = table.departure_ms.item(row) - now
        ending = Ending(early_ms if early_ms > _ON_TIME_MS else 0, _slowness(table, row))
        habits.learn(_whose(table, tree, row), ending)


def _whose(table: DeviceTable, tree: SiteTree, row: int) -> Whose:
    site = tree.name(table.node.item(row))
    return Whose(table.driver.item(row), site, table.departure_guessed.item(row))


def _slowness(table: DeviceTable, row: int) -> float | None:
    """The offers that the car left unused, less the energy that it asked for and did not need."""
    drawn_kwh = table.metered_kwh.item(row)
    if drawn_kwh < _TELLING_KWH or table.register_state.item(row) == Register.RACING:
        return None
    full = table.car_state.item(row) == Car.FULL
    implied_kwh = table.energy_kwh.item(row) / table.efficiency.item(row) if full else drawn_kwh
    share = (drawn_kwh + table.lost_kwh.item(row)) / max(implied_kwh, drawn_kwh) - 1
    return float(min(max(round(share, 2), 0.0), _MOST_SLOWNESS))
