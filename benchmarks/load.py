"""Intake, and then steady service, of a large fleet through Mosquitto on loopback.

    python -m benchmarks.load [--devices 100000] [--seconds 20] [--database sqlite|postgres]

The cars have a minimum power, and stand in depots of 50 under 150 kW with quarter-hour prices.
Each newcomer joins one of those depots.
"""

import argparse
import asyncio
import contextlib
import itertools
import multiprocessing
import random
import socket
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import aiomqtt
import numpy as np
import orjson

from benchmarks.load_fleet import (
    DEADLINE_S,
    Wire,
    depot_car,
    memory_mb,
    price,
    processor_s,
    wait_until_quiet,
)
from tests.support.daemon import DaemonProcess, stamp
from tests.support.servers import Mosquitto, Postgres, wait_until

BARE_WORKERS = 20
TICKS_PER_SECOND = 20
REGISTRATIONS_PER_SECOND = 100
READINGS_PER_SECOND = 1000
DEPOT_CARS, DEPOT_KW = 50, 150


def depots(devices: int) -> list[str]:
    return [f"depot{number}" for number in range(-(-devices // DEPOT_CARS))]


class Fleet:
    """Remembers what each device has heard. Its meters follow its setpoints."""

    def __init__(self, port: int, devices: int) -> None:
        self.chance = random.Random(0)
        self._depots = itertools.cycle(depots(devices))
        self.accepted: set[str] = set()
        self.first_setpoint_at: dict[str, float] = {}
        self._setpoints: dict[str, bytes] = {}
        self._meters: dict[str, tuple[float, float]] = {}
        self.wire = Wire(port, ["devices/+/ack", "devices/+/setpoint"], self._hear)

    def registration(self, name: str) -> tuple[str, dict]:
        return f"devices/{name}/register", depot_car(self.chance, time.time(), next(self._depots))

    def reading(self, name: str) -> tuple[str, dict]:
        now = time.time()
        power_kw = orjson.loads(self._setpoints[name])["power_kw"]
        since, total_kwh = self._meters.get(name, (now, 1000.0))
        total_kwh += power_kw * (now - since) / 3600
        self._meters[name] = (now, total_kwh)
        return f"devices/{name}/meter", {"at": stamp(now), "total_kwh": total_kwh}

    def _hear(self, topic: str, payload: bytes) -> None:
        _, name, kind = topic.split("/")
        if kind == "setpoint":
            self._setpoints[name] = payload
            self.first_setpoint_at.setdefault(name, time.monotonic())
        elif b'"accepted"' in payload:
            self.accepted.add(name)


def intake_rate(fleet: Fleet, devices: int) -> float:
    """Send every registration at once, and time them until the last ack."""
    packets = fleet.wire.encode(fleet.registration(f"car{number}") for number in range(devices))
    began = time.monotonic()
    fleet.wire.write(packets)
    wait_until(lambda: len(fleet.accepted) == devices, "every ack", DEADLINE_S)
    return devices / (time.monotonic() - began)


def only_reply(port: int, subscribed: threading.Event) -> None:
    """The yardstick: an aiomqtt client that parses nothing and stores nothing."""

    async def work(client: aiomqtt.Client) -> None:
        async for message in client.messages:
            topic = message.topic.value.removesuffix("register") + "ack"
            await client.publish(topic, b'{"status":"accepted"}', qos=1)

    async def serve() -> None:
        no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
        async with aiomqtt.Client(
            "127.0.0.1", port, socket_options=no_delay, timeout=600
        ) as client:
            client.pending_calls_threshold = BARE_WORKERS
            await client.subscribe("gridflock/devices/+/register", qos=1)
            subscribed.set()
            await asyncio.gather(*(work(client) for _ in range(BARE_WORKERS)))

    asyncio.run(serve())


def bare_rate(devices: int) -> float:
    context = multiprocessing.get_context("spawn")
    subscribed = context.Event()
    with Mosquitto() as broker:
        bare = context.Process(target=only_reply, args=(broker.port, subscribed))
        bare.start()
        try:
            wait_until(subscribed.is_set, "the bare client")
            fleet = Fleet(broker.port, devices)
            with contextlib.closing(fleet.wire):
                return intake_rate(fleet, devices)
        finally:
            bare.kill()
            bare.join()


def time_status(daemon: DaemonProcess, stop: threading.Event) -> list[float]:
    seconds = []
    while not stop.wait(0.1):
        began = time.monotonic()
        assert daemon.get("/api/v1/status")[0] == 200
        seconds.append(time.monotonic() - began)
    return seconds


def hold(fleet: Fleet, daemon: DaemonProcess, devices: int, seconds: int, label: str) -> str:
    """Run the steady load, and describe how long new devices and the status had to wait."""
    registered_at: dict[str, float] = {}
    # Few enough devices report that most do so twice, which is when a reading counts.
    reporting = min(devices, READINGS_PER_SECOND * seconds // 2)
    stop, used_s = threading.Event(), processor_s(daemon.process.pid)
    with ThreadPoolExecutor(1) as pool:
        timing = pool.submit(time_status, daemon, stop)
        try:
            began = time.monotonic()
            for tick in range(seconds * TICKS_PER_SECOND):
                time.sleep(max(0.0, began + tick / TICKS_PER_SECOND - time.monotonic()))
                each = READINGS_PER_SECOND // TICKS_PER_SECOND
                messages = [
                    fleet.reading(f"car{(tick * each + k) % reporting}") for k in range(each)
                ]
                for number in range(REGISTRATIONS_PER_SECOND // TICKS_PER_SECOND):
                    messages.append(fleet.registration(name := f"{label}-{tick}-{number}"))
                    registered_at[name] = time.monotonic()
                fleet.wire.write(fleet.wire.encode(messages))
            heard = fleet.first_setpoint_at
            wait_until(
                lambda: all(name in heard for name in registered_at), "setpoints", DEADLINE_S
            )
        finally:
            stop.set()
    waits = [heard[name] - at for name, at in registered_at.items()]
    cores = (processor_s(daemon.process.pid) - used_s) / seconds
    status_ms = 1000 * np.array(timing.result())
    return (
        f"99% have a setpoint in {np.percentile(waits, 99):.2f} s; status in"
        f" {np.median(status_ms):.0f} ms (median), {np.percentile(status_ms, 99):.0f} ms (99%),"
        f" {status_ms.max():.0f} ms (worst); {memory_mb(daemon.process.pid):,.0f} MB;"
        f" {cores:.2f} s of processor time for each second of load"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--devices", type=int, default=100_000)
    parser.add_argument("--seconds", type=int, default=20)
    parser.add_argument("--database", choices=["sqlite", "postgres"], default="sqlite")
    options = parser.parse_args()
    devices, seconds = options.devices, options.seconds

    print(f"| Load, on {options.database} | Measured |\n|---|---|", flush=True)
    bare = bare_rate(devices)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = stack.enter_context(Mosquitto())
        settings = {"broker": broker.url}
        if options.database == "postgres":
            settings["database"] = stack.enter_context(Postgres(durable=True)).new_database()
        tables = (f"[sites.{name}]\nlimit_kw = {DEPOT_KW}\n" for name in depots(devices))
        (config := folder / "depots.toml").write_text("".join(tables))
        daemon = DaemonProcess(folder, "--config", str(config), **settings)
        stack.enter_context(daemon).wait_ready()
        fleet = Fleet(broker.port, devices)
        stack.callback(fleet.wire.close)
        fleet.wire.send("signals/price", price(time.time()))

        rate = intake_rate(fleet, devices)
        print(
            f"| Intake of {devices:,} registrations, committed and acked"
            f" | {rate:,.0f}/s against {bare:,.0f}/s of a bare aiomqtt client:"
            f" {rate / bare:.2f} times;"
            f" {devices - daemon.status()['devices']} lost |",
            flush=True,
        )
        wait_until(lambda: len(fleet.first_setpoint_at) == devices, "setpoints", DEADLINE_S)
        wait_until_quiet(daemon)
        print(
            f"| {devices:,} held, with {REGISTRATIONS_PER_SECOND} registrations and"
            f" {READINGS_PER_SECOND:,} readings a second for {seconds} s"
            f" | {hold(fleet, daemon, devices, seconds, 'steady')} |",
            flush=True,
        )
        fleet.wire.send("signals/price", price(time.time(), seed=1))
        print(
            "| The same, from the moment that a new price re-plans everybody"
            f" | {hold(fleet, daemon, devices, seconds, 'replanned')} |"
        )


if __name__ == "__main__":
    main()
