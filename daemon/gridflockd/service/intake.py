"""From the broker to the controller: commit, apply, ack, and only then PUBACK."""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable
from functools import partial

from gridflockd.mqtt.broker import Broker
from gridflockd.mqtt.link import Delivery, connect
from gridflockd.mqtt.receive_queue import ReceiveQueue
from gridflockd.mqtt.send_queue import SendQueue
from gridflockd.service.context import Context
from gridflockd.service.leadership import Leadership
from gridflockd.service.preflight import client_id
from gridflockd.service.recorder import Recorder
from gridflockd.store.journal import Received

log = logging.getLogger(__name__)

MOST_UNCONFIRMED = 2_000
LOGGED_REJECTIONS_PER_SECOND = 10
RESUBSCRIBE_S = 5.0
_WATCH_S = 0.1

# Above every limit of the controller, which therefore rejects a cut payload as too large.
_JOURNALLED_PAYLOAD_BYTES = 2 * 2**20


class Listener:
    """The connection that brings messages. It outlasts a reload, during which they queue up."""

    def __init__(self, context: Context, broker: Broker, leadership: Leadership) -> None:
        self._context, self._broker, self._leadership = context, broker, leadership
        self.receive_queue = ReceiveQueue()
        self._filters: list[str] = []
        self._asked: set[str] = set()
        self._on_subscribed: Callable[[], None] = lambda: None
        self._has_filters = asyncio.Event()
        self._worn = False
        self.is_subscribed = False

    def listen_for(self, filters: list[str], on_subscribed: Callable[[], None]) -> None:
        self._filters, self._on_subscribed = filters, on_subscribed
        self.is_subscribed &= self._asked.issuperset(filters)
        self._has_filters.set()

    def reconnect(self) -> None:
        self._worn = True

    async def run(self) -> None:
        await self._has_filters.wait()
        await self._leadership.stay_connected("subscribe", self._listen, self._context.problems)

    async def _listen(self) -> None:
        """One refused topic does not keep the daemon from the others."""
        if self.receive_queue.is_full:
            return
        name, put = f"{client_id(self._context.config)}-in", self.receive_queue.put
        faults: dict[str, str] = {}
        self._worn, retry_at = False, 0.0
        async with connect(self._broker, name, persistent=True, on_delivery=put) as link:
            try:
                while not self._worn:
                    new = [topic for topic in self._filters if topic not in self._asked]
                    if new or (faults and time.monotonic() >= retry_at):
                        faults = await link.listen_to(
                            new + [t for t in faults if t in self._filters]
                        )
                        retry_at = time.monotonic() + RESUBSCRIBE_S
                        self._asked.update(new)
                        self.is_subscribed = self._asked.issuperset(self._filters)
                        self._on_subscribed()
                    self._context.problems.note("subscribe", "; ".join(faults.values()))
                    await link.until_lost(_WATCH_S)
            finally:
                self._asked, self.is_subscribed = set(), False


class Intake:
    def __init__(
        self,
        context: Context,
        recorder: Recorder,
        receive_queue: ReceiveQueue,
        send_queue: SendQueue,
        on_change: Callable[[], None],
    ) -> None:
        self._context = context
        self._recorder = recorder
        self._router = recorder.router
        self._rejections = recorder.controller.rejections
        self._send_queue = send_queue
        self._on_change = on_change
        self._prefix = f"{context.config.prefix}/"
        self._rejected = self._rejections.count
        self._log_second = self._logged = 0
        self._idle = asyncio.Event()
        self._echoed = asyncio.Event()
        self._committing = asyncio.Lock()
        self._handed_over = self.is_busy = False
        self.receive_queue = receive_queue
        self.echo_topic = f"{self._prefix}echo/{secrets.token_hex(8)}"
        self.filters = self._router.filters(self._prefix)

    async def run(self) -> None:
        while True:
            if not self.receive_queue:
                self._idle.set()
                await self.receive_queue.filled.wait()
                self._idle.clear()
            if len(self._send_queue) > MOST_UNCONFIRMED:
                await self._send_queue.confirmation()
            if self._handed_over:
                return
            self.is_busy = True
            await self._take_in(self.receive_queue.take())
            self.is_busy = False

    async def hand_over(self) -> None:
        """Finish the present batch, and leave the queue to the next term."""
        self._handed_over = True
        while self.is_busy:  # noqa: ASYNC110
            await asyncio.sleep(0.005)

    async def caught_up(self) -> None:
        """Wait for all that the broker has accepted so far, by sending an echo after it."""
        self._echoed.clear()
        self._send_queue.put(self.echo_topic, b"{}", False)
        self._send_queue.flush()
        await self._echoed.wait()

    async def submit(self, topic: str, payload: bytes) -> bytes:
        """Commit and apply a message that did not come through the broker, and return its ack."""
        async with self._committing:
            replies = await self._recorder.commit([(topic, payload, False)])
        self._on_change()
        return replies[0].payload

    async def finish(self) -> None:
        """Take no more, and commit what has arrived."""
        self.receive_queue.close()
        if self.receive_queue:
            self._idle.clear()
        await self._idle.wait()

    async def _take_in(self, deliveries: list[Delivery]) -> None:
        if messages := [message for each in deliveries if (message := self._received(each))]:
            async with self._committing:
                replies = await self._recorder.commit(messages)
            for topic, payload, retain in replies:
                self._send_queue.put(self._prefix + topic, payload, retain)
            self._note_rejections()
            self._on_change()
        self._send_queue.then(partial(_acknowledge, deliveries))
        if any(delivery.topic == self.echo_topic for delivery in deliveries):
            self._echoed.set()

    def _received(self, delivery: Delivery) -> Received | None:
        """None for a topic that is not the controller's, as from an old subscription."""
        topic = self._router.route_of(delivery.topic, self._prefix)
        if topic is None or delivery.topic == self.echo_topic:
            return None
        return topic, delivery.payload[:_JOURNALLED_PAYLOAD_BYTES], delivery.retained

    def _note_rejections(self) -> None:
        if self._rejections.count == self._rejected:
            return
        self._context.metrics.rejections.inc(self._rejections.count - self._rejected)
        self._rejected = self._rejections.count
        if (second := int(time.monotonic())) != self._log_second:
            self._log_second, self._logged = second, 0
        allowance = LOGGED_REJECTIONS_PER_SECOND - self._logged
        for topic, reason in self._rejections.take()[:allowance]:
            self._logged += 1
            log.warning("rejected", extra={"topic": topic[:300], "reason": reason})


def _acknowledge(deliveries: list[Delivery]) -> None:
    for delivery in deliveries:
        delivery.link.acknowledge(delivery.packet_id)
