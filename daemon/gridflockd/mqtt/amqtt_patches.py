"""amqtt, without two of its faults. No other module touches its private parts."""

import asyncio
from typing import Any

from amqtt.broker import Broker


class PatchedBroker(Broker):  # type: ignore[misc]
    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Any
    ) -> None:
        # amqtt greets a new client with the retained messages of everybody's subscriptions.
        if any(owner is session for owner, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)

    async def _client_message_loop(self, session: Any, handler: Any) -> None:
        # From Python 3.12 on, amqtt forgets what a client sent just before it left.
        wait_disconnect = handler.wait_disconnect

        async def wait_until_gone_and_heard() -> Any:
            farewell = await wait_disconnect()
            while not session.delivered_message_queue.empty():  # noqa: ASYNC110
                await asyncio.sleep(0)
            return farewell

        handler.wait_disconnect = wait_until_gone_and_heard
        await super()._client_message_loop(session, handler)

    @property
    def is_idle(self) -> bool:
        queues = [session.delivered_message_queue for session, _ in self._sessions.values()]
        return all(queue.empty() for queue in [*queues, self._broadcast_queue])
