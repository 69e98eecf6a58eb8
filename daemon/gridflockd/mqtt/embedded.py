"""The broker inside the daemon, for trying Gridflock on one machine."""

import asyncio
import contextlib
import socket
import sys
from typing import Any, Self

from amqtt.broker import Broker as AmqttBroker

from gridflockd.address import Address, listen
from gridflockd.mqtt.link import Broker

_MQTT_5 = b"\x00\x04MQTT\x05"
_UNSUPPORTED_VERSION = b"\x20\x02\x00\x01"
_CONFIG = {
    "listeners": {"default": {"type": "external"}},
    "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
}


class _Amqtt(AmqttBroker):  # type: ignore[misc]
    """amqtt, without two of its faults."""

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


class EmbeddedBroker:
    """Serves the daemon at `private` from the start, and everybody else after `open_to_all()`.

    The broker keeps nothing for a subscriber that has yet to come, so the public port opens only
    once the daemon has subscribed.
    """

    def __init__(self, public: socket.socket) -> None:
        self._public = public
        self._servers: list[asyncio.Server] = []
        self._clients: dict[asyncio.Task[Any], asyncio.StreamWriter] = {}

    async def __aenter__(self) -> Self:
        self._amqtt = _Amqtt(_CONFIG)
        await self._amqtt.start()
        self._servers.append(await asyncio.start_server(self._serve, "127.0.0.1", 0))
        self.private = Broker(Address(*self._servers[0].sockets[0].getsockname()), ("3.1.1",))
        return self

    async def __aexit__(self, *_: object) -> None:
        for server in self._servers:
            server.close()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self.drained(), 1)
        for writer in self._clients.values():
            writer.close()
        if self._clients:
            await asyncio.wait(self._clients, timeout=2)
        await self._amqtt.shutdown()

    async def open_to_all(self) -> None:
        listen(self._public)
        self._servers.append(await asyncio.start_server(self._serve, sock=self._public))

    async def drained(self) -> None:
        """Wait until every confirmed message is passed on; amqtt confirms first."""
        quiet_turns = 0
        while quiet_turns < 10:  # A message spends a few turns of the loop between two queues.
            quiet_turns = quiet_turns + 1 if self._amqtt.is_idle else 0
            await asyncio.sleep(0)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.current_task()
        assert task is not None
        self._clients[task] = writer
        try:
            with contextlib.suppress(OSError):
                if await _welcome(reader, writer):
                    await self._amqtt.stream_connected(reader, writer, "default")
        finally:
            del self._clients[task]
            writer.close()


async def _welcome(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> bool:
    """Turn an MQTT 5 client away as the standard says; amqtt would leave it waiting."""
    greeting = await reader.read(sys.maxsize)
    if _MQTT_5 in greeting[:12]:
        writer.write(_UNSUPPORTED_VERSION)
        return False
    if reader.at_eof():
        return False
    reader.feed_data(greeting)
    return True
