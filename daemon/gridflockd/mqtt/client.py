"""A connection at the level of packets. No other module touches aiomqtt or paho.

aiomqtt connects, logs in, subscribes and keeps the connection alive. But it acknowledges a message
before anyone has handled it, and discards messages when its queue is full. So `Client` reads the
socket itself, offers each packet to its owner, and hands the rest to the paho client inside
aiomqtt. tests/service/test_dependencies.py guards the private parts that this relies on.
"""

import asyncio
import io
import logging
import socket
import ssl
from collections.abc import Callable
from typing import Any

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from gridflockd.mqtt import packets
from gridflockd.mqtt.broker import ANSWER_TIMEOUT_S, Broker

KEEPALIVE_S = 30
SESSION_EXPIRY_S = 7 * 86_400
# In MQTT 5 this replaces the broker's own window, which would cap a commit at 20 messages.
RECEIVE_WINDOW = 50_000
# No less than a TLS record, so that nothing stays hidden in the TLS layer after a read.
READ_BYTES = 64 * 1024

# paho logs every packet, and both libraries log errors that reach the daemon as exceptions anyway.
_silent = logging.Logger("mqtt", logging.CRITICAL)


class ConnectError(Exception):
    """`code` is the CONNACK's, if one came. `reached` is whether the socket had opened."""

    def __init__(self, text: str, code: int | None, *, reached: bool) -> None:
        super().__init__(text)
        self.code, self.reached = code, reached


class _NoAnswerError(aiomqtt.MqttError):
    """The connection closed before the CONNACK."""


class Client(aiomqtt.Client):
    """Connected once. `take(packet, offset of its body)` says whether it has dealt with it."""

    def __init__(
        self,
        broker: Broker,
        version: str,
        client_id: str,
        persistent: bool,
        will: tuple[str, bytes] | None,
        take: Callable[[bytes, int], bool],
    ) -> None:
        super().__init__(
            *broker.address,
            identifier=client_id,
            username=broker.username,
            password=broker.password,
            tls_context=broker.tls,
            will=aiomqtt.Will(*will, qos=1, retain=True) if will else None,
            keepalive=KEEPALIVE_S,
            timeout=ANSWER_TIMEOUT_S,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_silent,
            **_session_options(version, persistent),
        )
        self._take = take
        self._incoming = bytearray()
        self._outgoing: list[bytes] = []
        self._paused = False
        self.granted: dict[str, Any] = {}
        """The properties of the CONNACK, by their names in the standard without the spaces."""

    @property
    def lost(self) -> "asyncio.Future[None]":
        return self._disconnected

    async def open(self) -> None:
        try:
            await self.__aenter__()
        except aiomqtt.MqttError as error:
            code = error.rc if isinstance(error, aiomqtt.MqttCodeError) else None
            number = code if code is None or isinstance(code, int) else code.value
            reached = isinstance(error, _NoAnswerError) or bool(self._client.socket())
            raise ConnectError(str(error), number, reached=reached) from None
        finally:
            heed_cancellation()

    async def close(self) -> None:
        """Say goodbye if possible, so that the broker discards the will, and free the socket."""
        try:
            if self._connected.done() and not self._disconnected.done():
                self._flush()
                self._client.disconnect()
                await asyncio.wait([self._disconnected], timeout=1)
        finally:
            self._client._sock_close()
            if self._disconnected.done() and not self._disconnected.cancelled():
                self._disconnected.exception()
            else:
                self._disconnected.cancel()

    async def subscribe_once(self, topic: str) -> int | None:
        """The SUBACK's code for a subscription at QoS 1, or None if none came in time."""
        try:
            (granted,) = await self.subscribe(topic, qos=1)
        except aiomqtt.MqttError:
            return None
        finally:
            heed_cancellation()
        return granted if isinstance(granted, int) else granted.value

    def write(self, packet: bytes) -> None:
        """All that one turn of the event loop writes goes out in one system call."""
        if not self._outgoing:
            self._loop.call_soon(self._flush)
        self._outgoing.append(packet)

    def pause(self) -> None:
        if not self._paused and (sock := self._client.socket()):
            self._paused = True
            self._loop.remove_reader(sock.fileno())

    def resume(self) -> None:
        if self._paused and (sock := self._client.socket()):
            self._paused = False
            self._loop.add_reader(sock.fileno(), self._read, sock)

    def _flush(self) -> None:
        data, self._outgoing = b"".join(self._outgoing), []
        if data and self._client.socket():
            self._client._packet_queue(packets.PUBLISH << 4, data, mid=0, qos=1)

    def _read(self, sock: Any) -> None:
        try:
            if not (data := sock.recv(READ_BYTES)):
                raise ConnectionResetError
            self._incoming += data
            for packet, body in packets.take_whole(self._incoming):
                if not self._take(packet, body):
                    self._hand_to_paho(packet)
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            pass
        except (OSError, ValueError, LookupError):  # Closed, or not MQTT.
            self._hand_to_paho(b"")

    def _hand_to_paho(self, packet: bytes) -> None:
        """No bytes mean the end of the connection, as they do from a socket."""
        self._client._sock_recv = io.BytesIO(packet).read  # type: ignore[method-assign,assignment]
        self._client.loop_read()

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        """Called in the thread that connects."""

        def start() -> None:
            if sock.fileno() >= 0:
                self._loop.add_reader(sock.fileno(), self._read, sock)
                self._misc_task = self._loop.create_task(self._misc_loop())

        self._loop.call_soon_threadsafe(start)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """Unlike aiomqtt's, this allows for a socket that closes before the loop gets to it."""

        def watch() -> None:
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), client.loop_write)

        self._loop.call_soon_threadsafe(watch)

    def _on_connect(
        self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None
    ) -> None:
        self.granted = properties.json() if properties else {}
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_disconnect(
        self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None
    ) -> None:
        if not self._connected.done():  # aiomqtt would wait for its time-out.
            self._connected.set_exception(_NoAnswerError())
        super()._on_disconnect(client, userdata, flags, reason_code, properties)


def _session_options(version: str, persistent: bool) -> dict[str, Any]:
    if version == "3.1.1":
        return {"protocol": aiomqtt.ProtocolVersion.V311, "clean_session": not persistent}
    properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    properties.ReceiveMaximum = RECEIVE_WINDOW
    properties.SessionExpiryInterval = SESSION_EXPIRY_S if persistent else 0
    return {
        "protocol": aiomqtt.ProtocolVersion.V5,
        "clean_start": not persistent,
        "properties": properties,
    }


def heed_cancellation() -> None:
    """Call this after awaiting aiomqtt. It waits with `asyncio.wait_for`, which before Python 3.12
    swallows a cancellation that comes together with the result."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
