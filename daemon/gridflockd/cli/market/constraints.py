"""`gridflock constraints`."""

import json
from typing import Any

import typer

from gridflockd.cli._client import QUERY_TIMEOUT_S, AsJson, Url, fetch

ROWS = 12
INTERVALS = 3


def constraints(url: Url = None, as_json: AsJson = False) -> None:
    """Show the most energy that a running daemon's fleet can take in each set of times."""
    view = fetch(url, "constraints", "constraints", timeout_s=QUERY_TIMEOUT_S)
    if as_json:
        typer.echo(json.dumps(view, indent=2))
        return
    from gridflockd.terminal import amount, listing, terminal

    chain = _binding(view["constraints"])
    shown = chain[:: -len(chain) // ROWS][::-1]
    table = listing(
        ["In these times"],
        ["Hours", "At most kWh"],
        ([_times(each), f"{_hours(each):,.2f}", amount(each["energy_kwh"])] for each in shown),
    )
    if len(shown) < (total := len(view["constraints"]) + view["left_out"]):
        table.caption = f"{len(shown)} of {total:,} constraints; --json has the chain"
    terminal().print(table)


def _binding(chain: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A set says nothing new if the next one holds no more energy."""
    energies = [each["energy_kwh"] for each in chain[1:]] + [float("inf")]
    return [each for each, more in zip(chain, energies, strict=True) if more > each["energy_kwh"]]


def _times(constraint: dict[str, Any]) -> str:
    from gridflockd.terminal import local_span

    intervals = constraint["intervals"]
    lines = [local_span(each["start"], each["end"]) for each in intervals[:INTERVALS]]
    more = len(intervals) - INTERVALS
    return "\n  and ".join(lines) + (f", and {more} more" if more > 0 else "")


def _hours(constraint: dict[str, Any]) -> float:
    from gridflockd.control.base.times import parse_time

    spans = constraint["intervals"]
    return sum(parse_time(each["end"]) - parse_time(each["start"]) for each in spans) / 3600
