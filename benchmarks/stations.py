"""Many OCPP stations on one `gridflock run --ocpp`, on loopback, with SQLite and its own broker.

python -m benchmarks.stations [--stations 5000] [--ramp 80] [--seconds 25] [--starts 10]

In the ramp-up, `--ramp` stations a second connect and start a transaction. In service, all report
each minute while `--starts` cars a second are replaced. The time is from sending a start until the
planned profile for that very transaction arrives. One that takes over 10 s counts as infinite.
"""

import argparse
import asyncio
import itertools
import random
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import orjson
from websockets.asyncio.client import connect

from benchmarks.load_fleet import memory_mb
from tests.support.daemon import DaemonProcess, stamp
from tests.support.servers import free_port

READING_S = 60
PER_SITE = 50
SITE_LIMIT_A = 400
PATIENCE_S = 10
CONNECT_S = 60
ON_TIME_S = 2


class Station:
    """Speaks OCPP 1.6, and draws the first limit of its last profile."""

    def __init__(self, socket) -> None:
        self._socket = socket
        self._ids = itertools.count()
        self._answers: asyncio.Queue[dict] = asyncio.Queue()
        self._turn = asyncio.Lock()
        self._profiled = asyncio.Event()
        self._profile_for = None
        self._transaction = None
        self._watts = self._register_wh = 0.0
        self._since = time.time()
        self.listening = asyncio.create_task(self._listen())

    async def call(self, action: str, **payload: object) -> dict:
        async with self._turn:
            await self._socket.send(orjson.dumps([2, str(next(self._ids)), action, payload]), True)
            return await self._answers.get()

    async def replace_car(self) -> float:
        """Returns how long the new transaction waited for its profile."""
        if self._transaction:
            ending, self._transaction = self._transaction, None
            await self.call("StopTransaction", transactionId=ending, **self._meter("meterStop"))
        began, self._watts = time.monotonic(), 0.0
        tag = f"card-{random.getrandbits(40):x}"
        answer = await self.call(
            "StartTransaction", connectorId=1, idTag=tag, **self._meter("meterStart")
        )
        self._transaction = answer["transactionId"]
        try:
            async with asyncio.timeout(began + PATIENCE_S - time.monotonic()):
                while self._profile_for != self._transaction:
                    self._profiled.clear()
                    await self._profiled.wait()
        except TimeoutError:
            return float("inf")
        return time.monotonic() - began

    async def report(self, waits_s: list[float]) -> None:
        await asyncio.sleep(random.uniform(0, READING_S))
        while True:
            began, meter = time.monotonic(), self._meter("wh")
            values = {
                "Energy.Active.Import.Register": meter["wh"],
                "Power.Active.Import": self._watts,
            }
            samples = [{"measurand": name, "value": str(value)} for name, value in values.items()]
            entry = {"timestamp": meter["timestamp"], "sampledValue": samples}
            await self.call("MeterValues", connectorId=1, meterValue=[entry])
            waits_s.append(time.monotonic() - began)
            await asyncio.sleep(READING_S - waits_s[-1])

    def _meter(self, name: str) -> dict:
        now = time.time()
        self._register_wh += self._watts * (now - self._since) / 3600
        self._since = now
        return {"timestamp": stamp(now), name: round(self._register_wh)}

    async def _listen(self) -> None:
        async for text in self._socket:
            kind, name, *rest = orjson.loads(text)
            if kind != 2:
                self._answers.put_nowait(rest[0])
                continue
            if profile := rest[1].get("connectorId") and rest[1].get("csChargingProfiles"):
                self._meter("wh")
                self._watts = (
                    690 * profile["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"]
                )
                self._profile_for = profile["transactionId"]
                self._profiled.set()
            answer = {} if rest[0] == "GetConfiguration" else {"status": "Accepted"}
            await self._socket.send(orjson.dumps([3, name, answer]), True)


async def at_a_rate(jobs, per_second: float) -> list:
    began, tasks = time.monotonic(), []
    for number, job in enumerate(jobs):
        await asyncio.sleep(began + number / per_second - time.monotonic())
        tasks.append(asyncio.create_task(job))
    return await asyncio.gather(*tasks)


def cpu_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / 100


def describe(waits_s: list[float]) -> str:
    if not waits_s:
        return "none"
    median, most = np.quantile(waits_s, [0.5, 0.99], method="higher")
    on_time = np.mean(np.array(waits_s) <= ON_TIME_S)
    times = f"median {median:.2f} s, 99th percentile {most:.2f} s"
    return f"{len(waits_s):,}, {on_time:.1%} within {ON_TIME_S} s; {times}"


async def measure(daemon: DaemonProcess, url: str, options: argparse.Namespace) -> None:
    readings_s: list[float] = []
    reporting = []

    async def switch_on(number: int) -> tuple[Station, float]:
        quiet = {
            "proxy": None,
            "ping_interval": None,
            "compression": None,
            "open_timeout": CONNECT_S,
        }
        station = Station(await connect(f"{url}/s{number}", subprotocols=["ocpp1.6"], **quiet))
        await station.call("BootNotification", chargePointVendor="Bench", chargePointModel="One")
        waited_s = await station.replace_car()
        reporting.append(asyncio.create_task(station.report(readings_s)))
        return station, waited_s

    pid = daemon.process.pid
    busy_s = cpu_s(pid)
    everyone = (switch_on(number) for number in range(options.stations))
    stations, first_s = zip(*await at_a_rate(everyone, options.ramp), strict=True)
    print(f"Starts in the ramp-up, {options.ramp:g} a second: {describe(first_s)}")
    each_ms = 1000 * (cpu_s(pid) - busy_s) / len(stations)
    print(f"Processor time to connect a station and start it: {each_ms:.1f} ms")
    await asyncio.sleep(5)
    readings_s.clear()
    began, busy_s = time.monotonic(), cpu_s(pid)
    chosen = random.sample(stations, min(round(options.seconds * options.starts), len(stations)))
    later_s = await at_a_rate((each.replace_car() for each in chosen), options.starts)
    share = (cpu_s(pid) - busy_s) / (time.monotonic() - began)
    print(f"Starts in service, {options.starts:g} a second: {describe(later_s)}")
    print(f"Readings answered: {describe(readings_s)}")
    status, connected = daemon.status(), sum(not each.listening.done() for each in stations)
    print(f"Connected: {connected:,}; sessions: {status['devices']:,}; state: {status['state']}")
    print(*status["reasons"][:3], sep="\n", end="\n" * bool(status["reasons"]))
    print(f"Daemon: {memory_mb(pid, 'VmHWM'):,.0f} MB at most, {share:.0%} of a core in service")
    for task in [*reporting, *(each.listening for each in stations)]:
        task.cancel()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stations", type=int, default=5000)
    parser.add_argument("--seconds", type=float, default=25)
    parser.add_argument("--ramp", type=float, default=80)
    parser.add_argument("--starts", type=float, default=10)
    options = parser.parse_args()
    random.seed(0)
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    address, numbers = f"127.0.0.1:{free_port()}", range(options.stations)
    tables = [f"[sites.g{n // PER_SITE}]\nlimit_a = {SITE_LIMIT_A}" for n in numbers[::PER_SITE]]
    tables += [f'[stations.s{n}]\nsite = "g{n // PER_SITE}"\nmax_a = 16' for n in numbers]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "stations.toml").write_text("\n".join(tables))
        with DaemonProcess(Path(folder), "--ocpp", address, "--config", "stations.toml") as daemon:
            asyncio.run(measure(daemon.wait_ready(), f"ws://{address}/ocpp", options))


if __name__ == "__main__":
    main()
