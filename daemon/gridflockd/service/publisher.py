"""From the controller to the broker: setpoints, and the retained status."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any

import orjson

from gridflockd import homeassistant
from gridflockd.mqtt.send_queue import SendQueue
from gridflockd.protocol.messages import devices_in
from gridflockd.protocol.setpoints import setpoint_messages
from gridflockd.service.context import Context
from gridflockd.service.plan_loop import LONGEST_SLEEP_S
from gridflockd.service.recorder import Recorder
from gridflockd.service.waiting import wait

BATCH_SETPOINTS = 500
# Each batch costs a commit and a scan of the fleet, so a very large fleet gets larger batches.
MOST_BATCHES_PER_FLEET = 200
STATUS_S = 1.0
STATUS_ROUNDS_PER_REPEAT = 30

LAST_WILL = orjson.dumps({"state": "offline", "reasons": ["the broker lost the daemon"]})
_STOPPED = orjson.dumps({"state": "offline", "reasons": ["the daemon was stopped"]})


class Publisher:
    def __init__(
        self,
        context: Context,
        recorder: Recorder,
        send_queue: SendQueue,
        status: Callable[[], dict[str, Any]],
    ) -> None:
        self._context = context
        self._recorder = recorder
        self._controller = recorder.controller
        self._send_queue = send_queue
        self._status = status
        self._prefix = f"{context.config.prefix}/"
        self._retained: dict[str, bytes] = {}
        self._one_batch = asyncio.Lock()
        self._signed_off = False
        self._devices = 0
        self._refused: list[str] = []
        self.status_topic = f"{self._prefix}status"
        self.wake = asyncio.Event()

    async def keep_sending(self) -> None:
        while True:
            self.wake.clear()
            await self.send_setpoints()
            now = self._context.clock.now()
            due_s = self._controller.next_due(now) - now
            await wait(self.wake, min(max(due_s, 0.01), LONGEST_SLEEP_S))

    async def keep_reporting(self) -> None:
        """Publish each change, and repeat it now and then in case a late will has replaced it."""
        while True:
            for _ in range(STATUS_ROUNDS_PER_REPEAT):
                # A message that is never confirmed must not hold back the status that says so.
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(STATUS_S):
                        await self.send_status()
                await asyncio.sleep(STATUS_S)
            self._retained.pop(self.status_topic, None)

    async def send_setpoints(self) -> None:
        """Commit each batch, publish it, and see it confirmed before asking for the next.

        The controller puts an increase in a later batch than the reductions that make room for it.
        It takes back what the broker refuses, so that the increase goes on waiting.
        """
        async with self._one_batch:
            while self._send_queue.is_connected and not self._signed_off:
                now = self._context.clock.now()
                self._controller.tick(now)
                limit = max(BATCH_SETPOINTS, self._devices // MOST_BATCHES_PER_FLEET)
                if not (batch := self._controller.next_setpoints(now, limit)):
                    return
                messages = setpoint_messages(batch)
                await self._recorder.save()
                for topic, payload, retain in messages:
                    self._send_queue.put(self._prefix + topic, payload, retain, self._note_refusal)
                await self._send_queue.confirmation()
                self._context.metrics.setpoints.inc(len(messages))
                if self._refused:
                    refused, self._refused = self._refused, []
                    self._controller.take_back(refused, self._context.clock.now())
                    await self._recorder.save()

    async def send_status(self) -> None:
        if not self._send_queue.is_connected or self._signed_off:
            return
        config = self._context.config
        status = self._status()
        self._devices = status["devices"]
        self._retain([(self.status_topic, orjson.dumps(status, option=orjson.OPT_SERIALIZE_NUMPY))])
        if config.homeassistant_prefix:
            now = self._context.clock.now()
            self._retain(homeassistant.site_states(config.prefix, self._controller, now))
        await self._send_queue.confirmation()

    def start_afresh(self) -> None:
        """After a connect, assume that the broker has lost everything."""
        config = self._context.config
        self._retained.clear()
        if ha_prefix := config.homeassistant_prefix:
            self._retain(homeassistant.discovery(ha_prefix, config.prefix, config.planning.sites))
        self._controller.republish_all(self._context.clock.now())
        self.wake.set()

    async def sign_off(self, for_good: bool) -> None:
        self._signed_off = True
        if for_good:
            self._retain([(self.status_topic, _STOPPED)])
        await self._send_queue.confirmation()

    def _retain(self, messages: list[tuple[str, bytes]]) -> None:
        for topic, payload in messages:
            if self._retained.get(topic) != payload:
                self._retained[topic] = payload
                self._send_queue.put(topic, payload, True, self._forget)

    def _forget(self, topic: str, payload: bytes) -> None:
        """The broker has refused this state, so the next round says it again."""
        self._retained.pop(topic, None)

    def _note_refusal(self, topic: str, payload: bytes) -> None:
        self._refused += devices_in(topic, payload)
