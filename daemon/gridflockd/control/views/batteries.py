"""What the controller knows of batteries, as plain JSON values and in words."""

from typing import Any

import numpy as np

from gridflockd.control.base.curves import KW, Floats, Ints
from gridflockd.control.fleet import charge
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.views.values import figure

_MOST_NAMED = 10


def fleet_facts(table: DeviceTable, now: int) -> dict[str, Any]:
    """None without a battery."""
    if not table.has_batteries or not len(rows := _live(table)):
        return {"batteries": None}
    facts = {
        "count": len(rows),
        "stored_kwh": figure(np.nansum(charge.stored_kwh(table, rows, now))),
        "capacity_kwh": figure(table.capacity_kwh[rows].sum()),
        "discharge_kw": figure(table.told_feed_milliwatt[rows].sum() / KW),
    }
    return {"batteries": facts}


def measured_kw(table: DeviceTable) -> Floats:
    """Of all devices whose power is known, negative for a discharge."""
    known = table.measured_kw >= 0
    if not table.has_batteries:
        return table.measured_kw[known]
    return np.where(table.battery_kw < 0, table.battery_kw, table.measured_kw)[known]


def faults(table: DeviceTable, now: int) -> list[str]:
    rows = _live(table) if table.has_batteries else table.node[:0]
    doubted = rows[table.doubted_ms[rows] > now][:_MOST_NAMED].tolist()
    return [f"battery {table.device[row]}: has not discharged as it was told" for row in doubted]


def facts(table: DeviceTable, row: int, now: int) -> dict[str, Any]:
    """The fields of a battery's view. Some take the place of a car's."""
    if not table.discharge_milliwatt[row]:
        return {"battery": None}
    rows, capacity_kwh = np.array([row]), table.capacity_kwh.item(row)
    stored_kwh = charge.stored_kwh(table, rows, now).item()
    battery = {
        "stationary": bool(charge.is_stationary(table, row)),
        "stored_kwh": figure(stored_kwh),
        "capacity_kwh": figure(capacity_kwh),
        "min_kwh": figure(charge.floor_kwh(table, rows).item()),
        "discharge_kw": figure(table.discharge_milliwatt[row] / KW),
        "charge_below": figure(table.threshold[row]),
        "discharge_above": figure(table.discharge_above[row]),
        "support_kw": figure(table.pieces.load(table.support[rows]).at(now, 1)[0] / KW),
    }
    view = {
        "battery": battery,
        "car": None,
        "soc_percent": figure(100 * stored_kwh / capacity_kwh),
        "measured_kw": figure(table.battery_kw[row]) if table.measured_kw[row] >= 0 else None,
    }
    staying = {"windows": [], "margin_minutes": 0.0, "margin_reason": "it has no departure"}
    return view | staying if battery["stationary"] else view


def sentences(table: DeviceTable, row: int, view: dict[str, Any], now: int) -> list[str]:
    """Nothing for a car that is only to charge from now on."""
    battery, power_kw = view["battery"], view["power_kw"]
    if battery is None or not (battery["stationary"] or power_kw < 0 or table.feed_plan[row]):
        return []
    if battery["stored_kwh"] is None:
        return ["Idle until its meter gives a state of charge."]
    doing = "Discharging" if power_kw < 0 else "Charging"
    said = [f"{doing} at {abs(power_kw):.4g} kW." if power_kw else "Holding its charge."]
    if None not in (below := battery["charge_below"], above := battery["discharge_above"]):
        what, unit = ("price", "per kWh") if view["objective"] == "price" else ("load", "kW")
        said.append(
            f"It charges at a {what} below {below:.4g} and discharges above {above:.4g} {unit}."
        )
    if table.follow_ms[row] > now:
        said.append("It follows the main meter.")
    if battery["support_kw"]:
        said.append(f"Its meter confirms {battery['support_kw']:.4g} kW, which is room for cars.")
    if table.doubted_ms[row] > now:
        said.append("It has not discharged as it was told, so no car counts on it.")
    return said


def _live(table: DeviceTable) -> Ints:
    return (table.live() & (table.discharge_milliwatt > 0)).nonzero()[0]
