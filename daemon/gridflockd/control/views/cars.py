"""What the controller believes of a car and its meter, and the margin that it keeps, in words."""

from typing import Any

import numpy as np

from gridflockd.control.base.curves import KW
from gridflockd.control.base.settings import Settings
from gridflockd.control.fleet.states import Car, Register
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.planning.margins import allowance_ms, margin_ms
from gridflockd.control.views.values import figure

_MINUTE_MS = 60_000
_MOST_NAMED = 10
_REGISTER_FAULTS = {
    Register.STUCK: "its register stands still while the car draws",
    Register.RACING: "its register counts faster than the device can draw (is it in Wh?)",
}
_POWER_FAULT = "its power is more than the device can draw (is it in watts?)"


def facts(settings: Settings, table: DeviceTable, row: int) -> dict[str, Any]:
    margin = margin_ms(settings, table, np.array([row])).item()
    soc = table.read_soc_percent.item(row)
    return {
        "car": Car(table.car_state.item(row)).name.lower() if table.read_ms[row] else None,
        "meter_fault": _meter_fault(table, row),
        "soc_percent": figure(soc) if soc >= 0 else None,
        "margin_minutes": figure(round(margin / _MINUTE_MS, 1)),
        "margin_reason": _margin_reason(settings, table, row, margin),
    }


def sentences(table: DeviceTable, row: int, view: dict[str, Any]) -> list[str]:
    said = []
    if behaviour := _behaviour(table, row):
        said.append(behaviour)
    if view["meter_fault"]:
        said.append(f"Its meter is distrusted: {view['meter_fault']}.")
    if view["state"] == "charging" and view["delivered_kwh"] < table.reserve_kwh[row]:
        said.append(f"Its reserve of {table.reserve_kwh[row]:g} kWh is stored at once.")
    if view["margin_minutes"] and view["state"] in ("charging", "waiting"):
        said.append(
            f"It keeps a margin of {view['margin_minutes']:.0f} minutes before its departure: "
            f"{view['margin_reason']}."
        )
    return said


def distrusted_meters(table: DeviceTable) -> list[str]:
    faulty = (table.register_state != Register.COUNTING) | table.power_distrusted
    rows = (faulty & table.live()).nonzero()[0].tolist()
    notes = [
        f"the meter of {table.device[row]} is distrusted: {_meter_fault(table, row)}"
        for row in rows[:_MOST_NAMED]
    ]
    if len(rows) > _MOST_NAMED:
        notes.append(f"the meters of {len(rows) - _MOST_NAMED} more devices are distrusted")
    return notes


def _meter_fault(table: DeviceTable, row: int) -> str | None:
    register = _REGISTER_FAULTS.get(Register(table.register_state.item(row)))
    power = _POWER_FAULT if table.power_distrusted[row] else None
    return ", and ".join(filter(None, (register, power))) or None


def _behaviour(table: DeviceTable, row: int) -> str | None:
    uptake, cap_kw = table.uptake.item(row), table.cap_milliwatt.item(row) / KW
    return {
        Car.TESTING: "It takes little of its offer, which is being tried further.",
        Car.CAPPED: f"It takes only {uptake * cap_kw:.3g} kW, so it is offered {cap_kw:.3g} kW.",
        Car.LAGGING: f"It takes {uptake:.0%} of its offer, and is asked for that much more.",
        Car.TAPERING: "Its power is tapering off.",
        Car.PROMPTED: "It has ignored its offer, so it gets full power to wake it.",
        Car.FULL: "The car draws nothing more and seems full, so others may have its room.",
        Car.ASLEEP: "The car draws nothing, so it is offered the room that others leave.",
    }.get(Car(table.car_state.item(row)))


def _margin_reason(settings: Settings, table: DeviceTable, row: int, margin: int) -> str:
    if margin and margin == table.precondition_ms[row]:
        return "it is to be full when preconditioning starts"
    if settings.departure_margin_minutes != "auto":
        return "set by departure_margin_minutes"
    own, others = table.driver_sessions.item(row), table.site_sessions.item(row)
    evidence = f"{own} of this driver's sessions" if own else f"{others} earlier sessions"
    reasons = []
    if early := round(table.early_ms.item(row) / _MINUTE_MS):
        why = f"going by {evidence}" if own or others else "since its departure is only a guess"
        reasons.append(f"{early} minutes in case it leaves early, {why}")
    if slow := round(allowance_ms(table, np.array([row])).item() / _MINUTE_MS):
        reasons.append(f"{slow} minutes for a taper and an under-draw")
    nothing = f"going by {evidence}, none is needed" if own or others else "none has been learnt"
    return ", and ".join(reasons) or nothing
