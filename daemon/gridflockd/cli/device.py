"""`gridflock device ID`."""

import json
from typing import TYPE_CHECKING, Any

import typer

from gridflockd.cli._client import AsJson, DeviceId, Url, device_path, fetch

if TYPE_CHECKING:
    from rich.table import Table


def device(
    device_id: DeviceId,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Show one device: its schedule, and why it is charging or waiting."""
    view = fetch(url, device_path(device_id), "id")
    if as_json:
        typer.echo(json.dumps(view, indent=2))
        return
    from gridflockd.terminal import listing, local_time, terminal

    console = terminal()
    console.print(_summary(view))
    rows = [
        (local_time(step["start"]), local_time(step["end"]), f"{step['power_kw']:,.2f}")
        for step in view["schedule"]
    ]
    if rows:
        console.print("", listing(["From", "Until"], ["kW"], rows))


def _summary(view: dict[str, Any]) -> "Table":
    from gridflockd.terminal import amount, facts, local_time, state_word

    power = f"{amount(view['power_kw'], 'kW')} now, rated {amount(view['rated_kw'], 'kW')}"
    if view["min_power_kw"]:
        power += f", minimum {amount(view['min_power_kw'], 'kW')}"
    source = "metered" if view["metered"] else "by its setpoints"
    energy = f"{amount(view['delivered_kwh'])} of {amount(view['energy_kwh'], 'kWh')} ({source})"
    windows = (
        f"{local_time(each['start'])} to {local_time(each['end'])}" for each in view["windows"]
    )
    thresholds = [("Threshold", _level(view["threshold"], view["objective"]))]
    if battery := view.get("battery"):
        stored = f"{amount(battery['stored_kwh'])} of {amount(battery['capacity_kwh'], 'kWh')}"
        energy = f"holds {stored}" if battery["stationary"] else f"{energy}; holds {stored}"
        sides = {"Charges below": "charge_below", "Discharges above": "discharge_above"}
        thresholds = [
            (text, _level(battery[key], view["objective"])) for text, key in sides.items()
        ]
    expiry = f"{local_time(view['valid_until'])}, then {amount(view['fallback_kw'], 'kW')}"
    return facts(
        [
            ("Device", view["id"]),
            ("State", state_word(view["state"])),
            ("Why", view["reason"]),
            *thresholds,
            ("Level now", _level(view["level"], view["objective"])),
            ("Power", power),
            (
                "Measured",
                None if view["measured_kw"] is None else amount(view["measured_kw"], "kW"),
            ),
            ("Energy", energy),
            ("Shortfall", view["shortfall_kwh"] and amount(view["shortfall_kwh"], "kWh")),
            ("Available", "\n".join(windows)),
            ("Valid until", view["valid_until"] and expiry),
            ("Site", view["site"]),
            ("Gateway", view["gateway"]),
            ("Priority", view["priority"] and str(view["priority"])),
            ("Session", view["session_id"]),
        ]
    )


def _level(value: float | None, objective: str) -> str | None:
    if value is None:
        return None
    return f"{value:.4g} per kWh" if objective == "price" else f"{value:z,.1f} kW of total load"
