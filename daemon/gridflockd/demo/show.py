"""Play the night, and tell the person at the terminal what happens."""

import asyncio
import tempfile
import time
from contextlib import AsyncExitStack
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Table

from gridflockd.config import Config
from gridflockd.control.base.settings import Settings
from gridflockd.demo.night import HOURS, Night, make_night
from gridflockd.demo.outcome import Outcome
from gridflockd.demo.street import Street, connect
from gridflockd.demo.wallboxes import station_for, switch_on, with_wallboxes
from gridflockd.service.clock import ManualClock
from gridflockd.service.daemon import Daemon
from gridflockd.terminal import amount, facts, listing, terminal

_BARS = "▁▂▃▄▅▆▇█"
_BARS_PER_HOUR = 3


async def play(cars: int, seconds: float) -> None:
    console = terminal()
    night = make_night(cars, datetime.now(UTC).astimezone())
    clock = ManualClock(night.start_s)
    console.print(
        f"{cars} cars come home to {len(night.sites)} garages behind one {night.limit_kw:,.0f} kW "
        "connection.\nMost register over MQTT and a few use OCPP wallboxes, on a fast clock.\n"
    )
    async with AsyncExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="gridflock-demo-"))
        console.print("Starting the daemon. The first run also compiles the solver.", style="dim")
        daemon = await stack.enter_async_context(Daemon(_config(night, Path(folder)), clock=clock))
        street = await stack.enter_async_context(connect(daemon, clock, night.stays))
        street.wallboxes = await stack.enter_async_context(
            switch_on(daemon, with_wallboxes(night.stays))
        )
        secret = await daemon.reception.link(next(iter(street.wallboxes.values())).device)
        await street.announce("price", night.price)
        await street.announce("demand", night.demand)
        console.print("", _addresses(daemon, secret), "", sep="\n")
        await _run(console, night, street, seconds)
    managed, uncontrolled = street.outcomes(night.demand, night.price)
    console.print("", _comparison(night, managed, uncontrolled), "", sep="\n")
    if console.encoding.startswith("utf"):
        console.print(_load_shapes(night, managed, uncontrolled), "", sep="\n")
    console.print(
        f"Measured from what the cars drew, over {street.messages:,} MQTT messages.\n"
        "Next: `gridflock run` for your own devices, `gridflock replay` for your own log."
    )


def _config(night: Night, folder: Path) -> Config:
    """Ports that the system picks, so that the demo never meets a real broker or daemon."""
    planning = Settings(
        limit_kw=night.limit_kw,
        sites=night.sites,
        stations={name: station_for(stay) for name, stay in with_wallboxes(night.stays).items()},
        horizon_hours=HOURS,
        valid_minutes=12 * 60,
        silence_minutes=24 * 60,
        reaction_seconds=0,  # The clock moves in steps of minutes, and the cars follow at once.
    )
    return Config(
        broker=None,
        embedded_broker="127.0.0.1:0",
        http="127.0.0.1:0",
        ocpp="127.0.0.1:0",
        database=f"sqlite:///{folder / 'demo.db'}",
        planning=planning,
    )


def _addresses(daemon: Daemon, secret: str) -> Table:
    host, port = daemon.broker_address
    return facts(
        [
            ("Dashboard", daemon.http_url),
            ("Driver", f"{daemon.http_url}/drive#{secret}"),
            ("Status", f"gridflock status --url {daemon.http_url}"),
            ("Messages", f"mosquitto_sub -h {host} -p {port} -v -t 'gridflock/#'"),
        ]
    )


async def _run(console: Console, night: Night, street: Street, seconds: float) -> None:
    """A terminal gets a bar, a pipe a line for each hour."""
    steps_s = night.steps_s
    columns = BarColumn(bar_width=12), TextColumn("{task.description}")
    began = time.monotonic()
    with Progress(*columns, console=console, disable=not console.is_terminal) as progress:
        task = progress.add_task("", total=len(steps_s))
        for count, now in enumerate(steps_s, start=1):
            await street.advance(now)
            line = _progress_line(street, now)
            progress.update(task, completed=count, description=line)
            if not console.is_terminal and (now - night.start_s) % 3600 == 0:
                console.print(line)
            await asyncio.sleep(began + seconds * count / len(steps_s) - time.monotonic())


def _progress_line(street: Street, now: float) -> str:
    powers_kw = [car.reading(now)["power_kw"] for car in street.plugged_in.values()]
    return (
        f"{_clock_time(now)} {len(powers_kw):4} plugged in {np.count_nonzero(powers_kw):4} charging"
        f" {sum(powers_kw):5,.0f} kW {sum(car.total_kwh for car in street.cars):6,.0f} kWh so far"
    )


def _clock_time(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC).astimezone():%H:%M}"


def _comparison(night: Night, managed: Outcome, uncontrolled: Outcome) -> Table:
    def column(outcome: Outcome) -> list[str]:
        return [
            f"{outcome.ready} of {len(night.stays)}",
            amount(outcome.energy_kwh, "kWh"),
            f"{outcome.cost:,.2f}",
            amount(outcome.peak_kw, "kW"),
            amount(outcome.hours_above(night.limit_kw), "h"),
        ]

    def change(figure: str) -> str:
        return f"{getattr(managed, figure) / getattr(uncontrolled, figure) - 1:+z.0%}"

    labels = ["Cars full on time", "Energy delivered", "Cost", "Peak load", "Time over the limit"]
    changes = ["", change("energy_kwh"), change("cost"), change("peak_kw"), ""]
    rows = zip(labels, column(uncontrolled), column(managed), changes, strict=True)
    return listing([""], ["Uncontrolled", "Gridflock", "Change"], rows)


def _load_shapes(night: Night, managed: Outcome, uncontrolled: Outcome) -> Table:
    """The total load through the night, both on one scale."""
    width = HOURS * _BARS_PER_HOUR
    times_s = night.start_s + (np.arange(width) + 0.5) * 3600 / _BARS_PER_HOUR
    top_kw = max(managed.peak_kw, uncontrolled.peak_kw)

    def bars(outcome: Outcome) -> str:
        load_kw = outcome.load_kw[np.searchsorted(outcome.edges_s, times_s, side="right") - 1]
        return "".join(_BARS[round(value / top_kw * (len(_BARS) - 1))] for value in load_kw)

    hours = (_clock_time(night.start_s + hour * 3600) for hour in range(0, HOURS, 4))
    axis = "".join(hour.ljust(4 * _BARS_PER_HOUR) for hour in hours).rstrip()
    return facts([("Uncontrolled", bars(uncontrolled)), ("Gridflock", bars(managed)), ("", axis)])
