"""The central system's connection to the broker.

Nothing is kept for a connection that has broken. On the next one the central system says again all
that the daemon has not acknowledged, and asks for every setpoint.
"""

import asyncio
import secrets
from collections.abc import Callable, Iterable

from gridflockd.mqtt.broker import ANSWER_TIMEOUT_S, Broker, BrokerError
from gridflockd.mqtt.link import Delivery, Link, connect
from gridflockd.mqtt.send_queue import SendQueue
from gridflockd.ocpp.central import GATEWAY, VERBS, CentralSystem, gateway_messages
from gridflockd.ocpp.station.context import Output
from gridflockd.service.context import Context
from gridflockd.service.preflight import client_id

RETRY_S = 0.5
SYNC_AGAIN_S = 30.0

_WATCH_S = 1.0
_ECHO = b"[]"
_WHOLLY_REFUSED = b'[{"id":null'


class Messenger:
    def __init__(
        self, context: Context, broker: Broker, central: CentralSystem, wake: Callable[[], None]
    ) -> None:
        self._context = context
        self._broker = broker
        self._central = central
        self._wake = wake
        self._topics = f"{context.config.prefix}/gateways/{GATEWAY}"
        self._queue = SendQueue(lambda: True)
        self._echoed = asyncio.Event()
        self._gathered: list[Output] = []
        self._sending = False
        self._sync_at: float | None = None
        self.heard = 0

    @property
    def is_connected(self) -> bool:
        return self._queue.is_connected

    def publish(self, outputs: Iterable[Output]) -> None:
        """Items gather while a message is unconfirmed, so a slow broker gets fewer and larger."""
        if self.is_connected:
            self._gathered += (each for each in outputs if each.to in VERBS)
        if self._gathered and not self._sending:
            outputs, self._gathered, self._sending = self._gathered, [], True
            for topic, payload, _ in gateway_messages(outputs):
                self._put(f"{self._context.config.prefix}/{topic}", payload)
            self._queue.then(self._send_more)

    async def round_trip(self) -> None:
        """Wait until the broker has all that was sent, and has delivered all that it had."""
        self._echoed.clear()
        self._put(f"{self._topics}/ack", _ECHO)
        await self._echoed.wait()

    async def sent(self) -> None:
        while (self._sending or self._gathered) and self.is_connected:
            await self._queue.confirmation()
            await asyncio.sleep(0)

    async def run(self) -> None:
        name = f"{client_id(self._context.config)}-ocpp-{secrets.token_hex(4)}"
        while True:
            try:
                async with connect(self._broker, name, on_delivery=self._take) as link:
                    await self._serve(link)
            except BrokerError as error:
                self._context.problems.report("gateway", f"stations get no plans: {error}")
            await asyncio.sleep(RETRY_S)

    async def _serve(self, link: Link) -> None:
        if faults := await link.listen_to([f"{self._topics}/ack", f"{self._topics}/setpoint"]):
            raise BrokerError("; ".join(faults.values()))
        queue, clock = self._queue, asyncio.get_running_loop().time
        queue.attach(link)
        try:
            self._sync_at = clock()
            self._central.repeat(self._context.clock.now())
            self._wake()
            while queue.stalled_s < ANSWER_TIMEOUT_S:
                if self._sync_at is not None and clock() >= self._sync_at:
                    self._sync_at = None
                    self._put(f"{self._topics}/sync", b"{}")
                self._context.problems.note("gateway", queue.refusals.latest())
                await link.until_lost(_WATCH_S)
            raise BrokerError("the broker has not confirmed a message")
        finally:
            queue.detach()
            self._gathered.clear()
            self._central.forget_setpoints()

    def _send_more(self) -> None:
        self._sending = False
        asyncio.get_running_loop().call_soon(self.publish, ())

    def _put(self, topic: str, payload: bytes) -> None:
        self._queue.put(topic, payload, False, lambda topic, payload: None)
        self._queue.flush()

    def _take(self, delivery: Delivery) -> None:
        delivery.link.acknowledge(delivery.packet_id)
        if delivery.payload == _ECHO:
            self._echoed.set()
        elif delivery.payload.startswith(_WHOLLY_REFUSED):  # As are more than a few syncs a minute.
            self._sync_at = self._sync_at or asyncio.get_running_loop().time() + SYNC_AGAIN_S
        elif not delivery.retained:
            self.heard += 1
            kind = delivery.topic.rpartition("/")[2]
            self._central.from_daemon(kind, delivery.payload, self._context.clock.now())
            self._wake()
