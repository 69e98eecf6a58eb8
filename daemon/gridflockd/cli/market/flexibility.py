"""`gridflock flexibility`."""

import json
from datetime import datetime, time, timedelta
from typing import Annotated, Any
from urllib.parse import urlencode

import typer

from gridflockd.cli._client import QUERY_TIMEOUT_S, AsJson, Url, fetch
from gridflockd.cli._exit import fail

_FORMS = "17:00, 2026-05-01T17:00 (both local) or 2026-05-01T15:00:00Z"
Start = Annotated[str | None, typer.Option(metavar="TIME", help=f"{_FORMS}. Default: now.")]
End = Annotated[str | None, typer.Option(metavar="TIME", help="Default: an hour after the start.")]


def flexibility(
    start: Start = None, end: End = None, url: Url = None, as_json: AsJson = False
) -> None:
    """Show how little and how much a running daemon's fleet can take between two times."""
    first = _moment("--start", start, datetime.now().astimezone())
    last = _moment("--end", end, first or datetime.now().astimezone())
    given = {name: at.isoformat() for name, at in (("start", first), ("end", last)) if at}
    view = fetch(url, f"flexibility?{urlencode(given)}", "min_kwh", timeout_s=QUERY_TIMEOUT_S)
    if as_json:
        typer.echo(json.dumps(view, indent=2))
        return
    from gridflockd.terminal import amount, facts, local_span, terminal

    rows = [
        ("Time", local_span(view["start"], view["end"])),
        ("At least", amount(view["min_kwh"], "kWh")),
        ("Planned", amount(view["planned_kwh"], "kWh")),
        ("At most", amount(view["max_kwh"], "kWh")),
        ("Could turn down", _change(view, "down")),
        ("Could turn up", _change(view, "up")),
    ]
    terminal().print(facts(rows))


def _moment(option: str, text: str | None, after: datetime) -> datetime | None:
    """A time of day means the next one."""
    if text is None:
        return None
    try:
        if text[:3].count(":") != 1:
            return datetime.fromisoformat(text).astimezone()
        today = datetime.combine(after.astimezone(), time.fromisoformat(text.zfill(5)))
        return (today if today.astimezone() > after else today + timedelta(days=1)).astimezone()
    except (ValueError, OverflowError):
        fail(f"{option} must be a time such as {_FORMS}, not {text!r}")


def _change(view: dict[str, Any], way: str) -> str:
    from gridflockd.terminal import amount

    cost, held = view[f"{way}_cost"], f"{amount(view[f'{way}_kw'], 'kW')} throughout"
    return held if cost is None else f"{held}, at a cost of {cost:z,.2f}"
