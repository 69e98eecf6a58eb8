"""OCPP wallboxes for some of the demo's cars, which then know nothing but their profiles."""

import asyncio
import itertools
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TYPE_CHECKING, Any

import orjson
from websockets.asyncio.client import ClientConnection, connect
from websockets.typing import Subprotocol

from gridflockd.control.base.stations import StationSettings
from gridflockd.control.base.times import format_time, parse_time
from gridflockd.demo.cars import Car, Draw, Stay
from gridflockd.ocpp.wire.frames import Call, Payload, Result, read_frame, write_frame
from gridflockd.ocpp.wire.samples import ENERGY, POWER

if TYPE_CHECKING:
    from gridflockd.service.daemon import Daemon

WALLBOXES = 4

_RATED_KW = 7.4
# Profiles are rounded down, so a driver who wants a full battery asks for a little more.
_SPARE_KWH = 0.1


def with_wallboxes(stays: Sequence[Stay]) -> dict[str, Stay]:
    """The first cars that fit a wallbox, by its name."""
    fitting = sorted((s for s in stays if s.power_kw == _RATED_KW), key=lambda s: s.arrival_s)
    return {f"wallbox-{number}": stay for number, stay in enumerate(fitting[:WALLBOXES], start=1)}


def station_for(stay: Stay) -> StationSettings:
    return StationSettings(site=stay.site, max_a=32, phases=("L1",), unit="W")


class Wallbox:
    """Speaks OCPP 1.6. Its driver says what the car needs, as on the driver's page."""

    def __init__(self, name: str, socket: ClientConnection, daemon: "Daemon") -> None:
        self.device = f"{name}:1"
        self._socket, self._daemon = socket, daemon
        self._answers: asyncio.Queue[Payload] = asyncio.Queue()
        self._ids = itertools.count()
        self._car: Car | None = None
        self._transaction: Payload = {}

    async def boot(self) -> None:
        await self._call("BootNotification", chargePointVendor="Gridflock", chargePointModel="Demo")
        await self._report_status("Available")

    async def plug(self, car: Car, now: float) -> None:
        self._car = car
        facts = {"connectorId": 1, "idTag": car.stay.id, "timestamp": format_time(now)}
        answer = await self._call("StartTransaction", meterStart=0, **facts)
        self._transaction = {"transactionId": answer["transactionId"]}
        await self._report_status("Charging")

    async def state_needs(self, stay: Stay) -> None:
        wish = {
            "departure": format_time(stay.departure_s),
            "energy_kwh": stay.energy_kwh + _SPARE_KWH,
        }
        if reason := await self._daemon.reception.wish(self.device, orjson.dumps(wish)):
            raise RuntimeError(f"the daemon rejected {self.device}: {reason}")

    async def report(self, car: Car, now: float) -> None:
        reading = car.reading(now)
        samples = [
            {"measurand": measurand, "value": f"{1000 * reading[name]:.0f}"}
            for measurand, name in ((ENERGY, "total_kwh"), (POWER, "power_kw"))
        ]
        values = [{"timestamp": reading["at"], "sampledValue": samples}]
        await self._call("MeterValues", connectorId=1, meterValue=values, **self._transaction)

    async def unplug(self, car: Car, now: float) -> None:
        facts = {"meterStop": round(1000 * car.total_kwh), "timestamp": format_time(now)}
        await self._call("StopTransaction", **facts, **self._transaction)
        await self._report_status("Available")

    async def listen(self) -> None:
        async for text in self._socket:
            match read_frame(text):
                case Call(name, action, payload):
                    if action == "SetChargingProfile" and payload["connectorId"] and self._car:
                        self._car.follow(_orders(payload["csChargingProfiles"], self._car.stay))
                    answer = {} if action == "GetConfiguration" else {"status": "Accepted"}
                    await self._socket.send(write_frame(Result(name, answer)))
                case Result(_, payload):
                    self._answers.put_nowait(payload)

    async def _report_status(self, status: str) -> None:
        await self._call("StatusNotification", connectorId=1, errorCode="NoError", status=status)

    async def _call(self, action: str, **payload: Any) -> Payload:
        await self._socket.send(write_frame(Call(str(next(self._ids)), action, payload)))
        return await self._answers.get()


def _orders(profile: Payload, stay: Stay) -> list[Draw]:
    schedule = profile["chargingSchedule"]
    periods, origin_s = schedule["chargingSchedulePeriod"], parse_time(schedule["startSchedule"])
    edges_s = [*(origin_s + period["startPeriod"] for period in periods), stay.departure_s]
    spans = zip(itertools.pairwise(edges_s), periods, strict=True)
    return [Draw(*span, period["limit"] / 1000) for span, period in spans]


@asynccontextmanager
async def switch_on(daemon: "Daemon", stays: dict[str, Stay]) -> AsyncIterator[dict[str, Wallbox]]:
    """The wallboxes, booted, by the id of their car."""
    wallboxes = {}
    async with AsyncExitStack() as stack:
        for name, stay in stays.items():
            url = f"{daemon.addresses['ocpp']}/{name}"
            dialling = connect(
                url, subprotocols=[Subprotocol("ocpp1.6")], proxy=None, ping_interval=None
            )
            wallbox = wallboxes[stay.id] = Wallbox(
                name, await stack.enter_async_context(dialling), daemon
            )
            stack.callback(asyncio.create_task(wallbox.listen()).cancel)
            await wallbox.boot()
        yield wallboxes
