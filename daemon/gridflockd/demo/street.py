"""Many cars on one MQTT connection, in lock-step with a daemon on a manual clock.

The clock moves on only when every message has arrived, so the result does not depend on how fast
the machine is.
"""

import asyncio
import socket
from collections import deque
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

import aiomqtt
import orjson

from gridflockd.control.base.times import format_time
from gridflockd.demo.cars import Car, Stay
from gridflockd.demo.outcome import Curve, Outcome, measure
from gridflockd.demo.wallboxes import Wallbox
from gridflockd.mqtt.client import heed_cancellation
from gridflockd.service.clock import ManualClock

if TYPE_CHECKING:
    from gridflockd.service.daemon import Daemon

PATIENCE_S = 300
_AT_ONCE = 20
_MARKER = "gridflock-demo/marker"

_Message = tuple[str, object]


class Street:
    """Every stay is a device of its own, with its own topics, unless it has one of `wallboxes`."""

    def __init__(
        self, client: aiomqtt.Client, daemon: "Daemon", clock: ManualClock, stays: Sequence[Stay]
    ) -> None:
        self.cars = [Car(stay) for stay in sorted(stays, key=lambda stay: stay.arrival_s)]
        self.plugged_in: dict[str, Car] = {}
        self.wallboxes: dict[str, Wallbox] = {}
        self.messages = 0
        self._coming = deque(self.cars)
        self._reported: dict[str, tuple[float, float]] = {}
        self._client, self._daemon, self._clock = client, daemon, clock

    async def announce(self, signal: str, curve: Curve) -> None:
        edges = [format_time(edge) for edge in curve.edges_s.tolist()]
        steps = zip(edges, edges[1:], curve.values.tolist(), strict=False)
        payload = [{"start": start, "end": end, "value": value} for start, end, value in steps]
        await self._publish([(f"signals/{signal}", payload)])

    async def advance(self, now: float) -> None:
        """Charge until `now`; then arrive, report, leave, and take the new setpoints."""
        for car in self.plugged_in.values():
            car.charge(self._clock.now(), now)
        self._clock.set(now)
        async with asyncio.timeout(PATIENCE_S):
            arrived = self._arrive(now)
            await self._use_wallboxes(arrived, now)
            registrations = [
                (f"devices/{car.stay.id}/register", car.registration())
                for car in arrived
                if car.stay.id not in self.wallboxes
            ]
            await self._publish([*registrations, *self._readings(now), *self._departures(now)])
            await self._daemon.settled()
            await self._listen()

    def outcomes(self, demand: Curve, price: Curve | None = None) -> tuple[Outcome, Outcome]:
        """What the cars drew, and what they would have drawn with no control."""
        stays = [car.stay for car in self.cars]
        return (
            measure(stays, [car.drawn for car in self.cars], demand, price),
            measure(stays, [[stay.uncontrolled()] for stay in stays], demand, price),
        )

    def _departures(self, now: float) -> list[_Message]:
        gone = [name for name, car in self.plugged_in.items() if car.stay.departure_s <= now]
        for name in gone:
            del self.plugged_in[name]
        return [(f"devices/{name}/unregister", {}) for name in gone if name not in self.wallboxes]

    def _arrive(self, now: float) -> list[Car]:
        arrived = []
        while self._coming and self._coming[0].stay.arrival_s <= now:
            car = self._coming.popleft()
            self.plugged_in[car.stay.id] = car
            arrived.append(car)
        return arrived

    async def _use_wallboxes(self, arrived: list[Car], now: float) -> None:
        for name, wallbox in self.wallboxes.items():
            if (car := self.plugged_in.get(name)) is None:
                continue
            if car in arrived:
                await wallbox.plug(car, now)
                await self._daemon.settled()
                await wallbox.state_needs(car.stay)
            elif car.stay.departure_s <= now:
                await wallbox.unplug(car, now)
            else:
                await wallbox.report(car, now)

    def _readings(self, now: float) -> list[_Message]:
        """A meter reports only when it has something new to say."""
        news: list[_Message] = []
        for name, car in self.plugged_in.items():
            reading = car.reading(now)
            values = reading["total_kwh"], reading["power_kw"]
            if self._reported.get(name) != values and name not in self.wallboxes:
                self._reported[name] = values
                news.append((f"devices/{name}/meter", reading))
        return news

    async def _publish(self, messages: Sequence[_Message]) -> None:
        prefix = self._daemon.config.prefix
        for first in range(0, len(messages), _AT_ONCE):
            await asyncio.gather(
                *(
                    self._client.publish(f"{prefix}/{topic}", orjson.dumps(payload), qos=1)
                    for topic, payload in messages[first : first + _AT_ONCE]
                )
            )
            heed_cancellation()
        self.messages += len(messages)

    async def _listen(self) -> None:
        """Read up to a marker of our own, which the broker queues behind all that came before."""
        await self._client.publish(_MARKER, b"", qos=1)
        heed_cancellation()
        async for message in self._client.messages:
            if message.topic.value == _MARKER:
                return
            self.messages += 1
            *_, name, kind = message.topic.value.split("/")
            payload = orjson.loads(message.payload or b"null")
            if kind == "ack" and payload["status"] != "accepted":
                raise RuntimeError(f"the daemon rejected {name}: {payload['reason']}")
            if kind == "setpoint" and name in self.plugged_in:
                self.plugged_in[name].obey(payload)


@asynccontextmanager
async def connect(
    daemon: "Daemon", clock: ManualClock, stays: Sequence[Stay]
) -> AsyncIterator[Street]:
    host, port = daemon.broker_address
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client(host, port, timeout=PATIENCE_S, socket_options=no_delay) as client:
        client.pending_calls_threshold = _AT_ONCE
        devices = f"{daemon.config.prefix}/devices/+"
        for topic in (f"{devices}/ack", f"{devices}/setpoint", _MARKER):
            await client.subscribe(topic, qos=1)
        yield Street(client, daemon, clock, stays)
