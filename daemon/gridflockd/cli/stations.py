"""`gridflock stations`."""

import json

import typer

from gridflockd.cli._client import AsJson, Url, fetch


def stations(url: Url = None, as_json: AsJson = False) -> None:
    """Show the OCPP stations, those in trouble first."""
    page = fetch(url, "stations", "stations")
    if as_json:
        typer.echo(json.dumps(page, indent=2))
        return
    from gridflockd.terminal import UNKNOWN, listing, terminal

    counts = ", ".join(f"{count:,} {state}" for state, count in page["counts"].items() if count)
    rows = [
        (each["id"], each["state"], each["version"] or UNKNOWN, "; ".join(each["problems"]))
        for each in page["stations"]
    ]
    terminal().print(counts or "No station is configured.")
    if rows:
        terminal().print("", listing(["Station", "State", "OCPP", "Problems"], [], rows))
