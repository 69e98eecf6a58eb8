"""`gridflock change ID`."""

import json
from datetime import UTC, datetime, time, timedelta
from typing import Annotated

import typer

from gridflockd.cli._client import AsJson, DeviceId, Url, device_path, fetch
from gridflockd.cli._exit import fail


def change(
    device_id: DeviceId,
    departure: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="When it leaves: 07:30, or 2026-05-05T07:30 with a date."
        ),
    ] = None,
    energy_kwh: Annotated[
        float | None, typer.Option(metavar="KWH", help="What it needs in this whole session.")
    ] = None,
    charge_now: Annotated[
        bool | None,
        typer.Option("--charge-now/--charge-smart", help="Charge at once, or by the plan again."),
    ] = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Change when a device leaves or what it needs, or charge it now. This needs the token."""
    if (departure, energy_kwh, charge_now) == (None, None, None):
        fail("give --departure, --energy-kwh, --charge-now or --charge-smart")
    if energy_kwh is not None and not 0 <= energy_kwh < float("inf"):
        fail("--energy-kwh must be a number, and not negative")
    leaves = None if departure is None else _moment(departure).isoformat()
    wish = {"departure": leaves, "energy_kwh": energy_kwh, "charge_now": charge_now}
    view = fetch(url, device_path(device_id), "id", "PATCH", wish)
    if as_json:
        typer.echo(json.dumps(view, indent=2))
        return
    from gridflockd.terminal import amount, local_time, terminal

    pace = "now" if "charge_now" in view["wishes"] else "by the plan"
    needs = f"{amount(view['energy_kwh'], 'kWh')} by {local_time(view['departure'])}"
    terminal().print(f"{view['id']} gets {needs}, and charges {pace}.")


def _moment(text: str) -> datetime:
    """In this machine's zone, unless it has an offset. A time of day is the next such."""
    try:
        if ":" not in text[:3]:
            return datetime.fromisoformat(text).astimezone()
        now, clock = datetime.now(UTC).astimezone(), time.fromisoformat(text.zfill(5))
        days = (datetime.combine(now.date() + timedelta(days), clock) for days in (0, 1, 2))
        return next(moment for day in days if (moment := day.astimezone()) > now)
    except (ValueError, OverflowError):
        fail(f"--departure must be like 07:30 or 2026-05-05T07:30, not {text!r}")
