"""The broker inside the daemon, for trying Gridflock on one machine."""

import asyncio
import contextlib
import socket
import sys
from typing import Any, Self

from gridflockd.address import Address, listen
from gridflockd.mqtt.amqtt_patches import PatchedBroker
from gridflockd.mqtt.broker import ANSWER_TIMEOUT_S, Broker

_MQTT_5 = b"\x00\x04MQTT\x05"
_UNSUPPORTED_VERSION = b"\x20\x02\x00\x01"
_CONFIG = {
    "listeners": {"default": {"type": "external"}},
    "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
}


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
        self._amqtt = PatchedBroker(_CONFIG)
        await self._amqtt.start()
        self._servers.append(await asyncio.start_server(self._serve, "127.0.0.1", 0))
        self.private = Broker(Address(*self._servers[0].sockets[0].getsockname()), ("3.1.1",))
        return self

    async def __aexit__(self, *_: object) -> None:
        for server in self._servers:
            server.close()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(1):
                await self.drained()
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
    async with asyncio.timeout(ANSWER_TIMEOUT_S):
        greeting = await reader.read(sys.maxsize)
    if _MQTT_5 in greeting[:12]:
        writer.write(_UNSUPPORTED_VERSION)
        return False
    if reader.at_eof():
        return False
    reader.feed_data(greeting)
    return True
