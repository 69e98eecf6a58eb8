"""One term of leadership: from loading the state until the lease, the settings or the process end.

The daemon holds two connections to the broker. It can then stop reading messages, to push back,
and still hear the confirmations of the setpoints that it goes on publishing.
"""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from gridflockd.mqtt.broker import ANSWER_TIMEOUT_S, Broker, BrokerError
from gridflockd.mqtt.link import Link, connect
from gridflockd.mqtt.send_queue import SendQueue
from gridflockd.service.clock import ManualClock
from gridflockd.service.context import Context
from gridflockd.service.intake import Intake, Listener
from gridflockd.service.leadership import Leadership
from gridflockd.service.plan_loop import PlanLoop
from gridflockd.service.preflight import client_id
from gridflockd.service.publisher import LAST_WILL, Publisher
from gridflockd.service.queries import Queries
from gridflockd.service.recorder import Recorder

log = logging.getLogger(__name__)

DRAIN_STEP_S = 4.0
SLOW_S = 3.0
_WATCH_S = 0.1


class LeaderTerm:
    def __init__(
        self,
        context: Context,
        broker: Broker,
        leadership: Leadership,
        listener: Listener,
        recorder: Recorder,
        status: Callable[[], dict[str, Any]],
    ) -> None:
        self._context = context
        self._broker = broker
        self._leadership = leadership
        self._recorder = recorder
        self._client_id = client_id(context.config)
        self._in_lock_step = isinstance(context.clock, ManualClock)
        self._listening = False
        self.controller = recorder.controller
        self._listener = listener
        self.send_queue = SendQueue(leadership.may_publish)
        self._intake = Intake(
            context, recorder, listener.receive_queue, self.send_queue, self._wake
        )
        filters = self._intake.filters + [self._intake.echo_topic] * self._in_lock_step
        listener.listen_for(filters, self._update_listening)
        self.submit = self._intake.submit
        self._plan_loop = PlanLoop(context, self.controller, self._wake)
        self.queries = Queries(context, self.controller.market)
        self._publisher = Publisher(context, recorder, self.send_queue, status)
        depth = context.metrics.queue_depth
        depth.labels("in").set_function(self._intake.receive_queue.__len__)
        depth.labels("out").set_function(self.send_queue.__len__)

    @property
    def is_connected(self) -> bool:
        return self._listener.is_subscribed and self.send_queue.is_connected

    async def run(self, compiled: asyncio.Event) -> None:
        """Serve until cancelled. Until the kernels are `compiled`, plans are stopgaps."""
        self.controller.set_listening(False, self._context.clock.now())
        async with asyncio.TaskGroup() as tasks:
            problems = self._context.problems
            tasks.create_task(self._leadership.stay_connected("publish", self._publish, problems))
            tasks.create_task(self._intake.run())
            tasks.create_task(self._recorder.keep_saving())
            tasks.create_task(self._recorder.recall_history())
            tasks.create_task(self._watch())
            if not self._in_lock_step:
                tasks.create_task(self._publisher.keep_sending())
                tasks.create_task(self._publisher.keep_reporting())
                tasks.create_task(self.queries.keep_turning_current(compiled))
                await self._recorder.recalled.wait()
                tasks.create_task(self._plan_loop.run(compiled))

    async def settle(self) -> None:
        """With a manual clock: take in, plan and publish all that is due at the present time."""
        await self._recorder.recalled.wait()
        await self._intake.caught_up()
        await self._publisher.send_status()
        while True:
            await self._plan_loop.plan_now()
            await self._publisher.send_setpoints()
            if not self.controller.needs_plan:
                break
        await self._recorder.save()
        await self.queries.refresh_turning()
        await self._publisher.send_status()

    async def can_store(self) -> bool:
        await self._recorder.save()
        return not self._recorder.is_failing

    async def drain(self, *, for_good: bool = True) -> None:
        """Finish what has begun, as far as the database and the broker allow."""
        steps: list[Callable[[], Awaitable[None]]] = []
        if not self._recorder.is_failing:
            steps.append(self._intake.finish if for_good else self._intake.hand_over)
        if self.send_queue.is_connected:
            steps += [self._publisher.send_setpoints, partial(self._publisher.sign_off, for_good)]
        self.controller.close_books(self._context.clock.now())
        for step in [*steps, self._recorder.save]:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(DRAIN_STEP_S):
                    await step()
        if not for_good and (len(self.send_queue) or self._intake.is_busy):
            self._listener.reconnect()  # The broker must repeat what was never acknowledged.

    def _wake(self) -> None:
        self._plan_loop.wake.set()
        self._publisher.wake.set()
        self.queries.wake.set()

    async def _watch(self) -> None:
        """Pass on the changes that no message announces."""
        problems = self._context.problems
        while True:
            self._update_listening()
            problems.note("refusal", self.send_queue.refusals.latest())
            self.send_queue.flush()
            await asyncio.sleep(_WATCH_S)

    def _update_listening(self) -> None:
        """No device is judged silent while the fault is on this side."""
        listening = self.is_connected and "commit" not in self._context.problems
        if listening != self._listening:
            self._listening = listening
            self.controller.set_listening(listening, self._context.clock.now())

    async def _publish(self) -> None:
        will = (self._publisher.status_topic, LAST_WILL)
        async with connect(self._broker, f"{self._client_id}-out", will=will) as link:
            if not self._leadership.is_held():  # It ran out while connecting.
                return
            self._context.problems.clear("publish")
            log.debug("connected", extra={"mqtt": link.version, "window": link.window})
            self.send_queue.attach(link)
            try:
                self._publisher.start_afresh()
                self._update_listening()
                await self._expect_confirmations(link)
            finally:
                self.send_queue.detach()

    async def _expect_confirmations(self, link: Link) -> None:
        """MQTT lets a client send a message again only on a new connection."""
        stalled = "the broker has not confirmed a message, so setpoints wait"
        while (stalled_s := self.send_queue.stalled_s) < ANSWER_TIMEOUT_S:
            self._context.problems.note("publish", stalled if stalled_s > SLOW_S else None)
            await link.until_lost(_WATCH_S)
        raise BrokerError(stalled)
