"""`gridflock status`."""

import json
import math
from typing import TYPE_CHECKING, Any

import typer

from gridflockd.cli._client import AsJson, Url, fetch

if TYPE_CHECKING:
    from rich.table import Table

ROWS = 10


def status(url: Url = None, as_json: AsJson = False) -> None:
    """Show the state of a running daemon, its sites and the devices at risk."""
    view = fetch(url, "status", "state")
    if as_json:
        typer.echo(json.dumps(view, indent=2))
        return
    from gridflockd.terminal import terminal

    console = terminal()
    console.print(_summary(view))
    if sites := fetch(url, "sites", "sites")["sites"]:
        console.print("", _sites(sites))
    if view["at_risk"]:
        devices = fetch(url, f"devices?limit={ROWS}", "devices")["devices"]
        console.print("", _at_risk([row for row in devices if row["at_risk"]], view["at_risk"]))


def _summary(view: dict[str, Any]) -> "Table":
    from gridflockd.terminal import amount, facts, local_time, state_word

    counts = {"charging": view["charging"], "at risk": view["at_risk"], "silent": view["silent"]}
    details = "".join(f", {count:,} {word}" for word, count in counts.items() if count)
    power = f"{amount(view['setpoint_kw'], 'kW')} planned"
    if view["measured_kw"] is not None:
        power += f", {amount(view['measured_kw'], 'kW')} measured"
    if batteries := view.get("batteries"):
        stored = f"{amount(batteries['stored_kwh'])} of {amount(batteries['capacity_kwh'], 'kWh')}"
        power += f"; batteries hold {stored}"
    room = f"{amount(view['up_kw'], 'kW')} up, {amount(view['down_kw'], 'kW')} down"
    off_kwh, target = view.get("target_deviation_kwh"), None
    if off_kwh is not None:
        target = f"{amount(view['target_kw'], 'kW')} now, {amount(off_kwh, 'kWh')} off ahead"
    plan = None
    if view["planned_at"]:
        goal = "lowest cost" if view["objective"] == "price" else "flattest load"
        plan = f"{goal}, made {local_time(view['planned_at'])} in {view['solve_s']:.3f} s"
        plan += f" ({view['method']}" + (
            ")" if view["gap"] is None else f", gap {view['gap']:.1g})"
        )
    last = view["last_rejection"]
    rejected = last and f"{view['rejected']:,}; the last, on {last['topic']}: {last['reason']}"
    return facts(
        [
            ("State", state_word(view["state"])),
            *(("Reason", reason) for reason in view["reasons"]),
            *(("Note", note) for note in view["notes"]),
            ("Devices", f"{view['devices']:,} registered{details}"),
            ("Power", power),
            ("Could turn", view["devices"] and room),
            ("Target", target),
            ("Shortfall", amount(view["shortfall_kwh"], "kWh")),
            ("Plan", plan),
            ("Rejected", rejected),
        ]
    )


def _sites(sites: list[dict[str, Any]]) -> "Table":
    from gridflockd.terminal import amount, listing

    tightest = sorted(sites, key=_spare_share)[:ROWS]
    columns = {"Devices": [f"{site['devices']:,}" for site in tightest]}
    powers = {
        "Fleet": "fleet_kw",
        "Other": "demand_kw",
        "Limit": "limit_kw",
        "Headroom": "headroom_kw",
    }
    for title, key in powers.items():
        if any(site[key] is not None for site in tightest):
            columns[f"{title} kW"] = [amount(site[key]) for site in tightest]
    lines = [
        " ".join(f"{line['headroom_a']:z.0f}" for line in site.get("lines", ()))
        for site in tightest
    ]
    if any(lines):
        columns["Headroom A"] = lines
    if any(site.get("month_cost") is not None for site in tightest):
        columns["Month's cost"] = [amount(site["month_cost"]) for site in tightest]
    names = [site["name"] for site in tightest]
    table = listing(["Site"], list(columns), zip(names, *columns.values(), strict=True))
    if len(sites) > ROWS:
        table.caption = f"and {len(sites) - ROWS:,} more with more headroom"
    return table


def _spare_share(site: dict[str, Any]) -> float:
    """The share that is free of the site's tightest limit."""
    pairs = [(line["headroom_a"], line["limit_a"]) for line in site.get("lines", ())]
    pairs += [(site["headroom_kw"], site["limit_kw"])] * (site["limit_kw"] is not None)
    return min((headroom / max(limit, 1e-9) for headroom, limit in pairs), default=math.inf)


def _at_risk(devices: list[dict[str, Any]], total: int) -> "Table":
    from gridflockd.terminal import amount, listing, local_time

    table = listing(
        ["At risk", "State", "Leaves"],
        ["Short kWh"],
        (
            [row["id"], row["state"], local_time(row["departure"]), amount(row["shortfall_kwh"])]
            for row in devices
        ),
    )
    if total > len(devices):
        table.caption = f"and {total - len(devices):,} more"
    return table
