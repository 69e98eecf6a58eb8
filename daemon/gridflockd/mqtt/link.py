"""One connection to the broker. No other module touches aiomqtt or paho.

aiomqtt connects, logs in, subscribes and keeps the connection alive. But it acknowledges a message
before anyone has handled it, and discards messages when its queue is full. So `Link` reads the
socket itself, deals with PUBLISH and PUBACK, and hands the rest to the paho client inside aiomqtt.
tests/service/test_dependencies.py guards what that relies on.
"""

import asyncio
import contextlib
import io
import logging
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from gridflockd.address import Address
from gridflockd.mqtt import packets

KEEPALIVE_S = 30
ANSWER_TIMEOUT_S = 10
SESSION_EXPIRY_S = 7 * 86_400
# In MQTT 5 this replaces the broker's own window, which would cap a commit at 20 messages.
RECEIVE_WINDOW = 50_000
SEND_WINDOW = 500
# No less than a TLS record, so that nothing stays hidden in the TLS layer after a read.
READ_BYTES = 64 * 1024

_UNSUPPORTED_VERSION = 0x84
_NOT_AUTHORISED = (0x86, 0x87)

# paho logs every packet, and both libraries log errors that reach the daemon as exceptions anyway.
_silent = logging.Logger("mqtt", logging.CRITICAL)


class BrokerError(Exception):
    """The broker cannot be used; the text says why and what to do."""


class _VersionError(BrokerError):
    """The broker answered as one does that lacks the protocol version."""


@dataclass(frozen=True)
class Broker:
    """Where the broker is and how to log in. `versions` are tried in order."""

    address: Address
    versions: tuple[str, ...] = ("5", "3.1.1")
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None


class Delivery(NamedTuple):
    """A message that the broker will send again until `link.acknowledge(packet_id)`."""

    topic: str
    payload: bytes
    retained: bool
    packet_id: int
    link: "Link"


class Link(aiomqtt.Client):
    """Connected once; after a loss, make another. Everything is sent and received at QoS 1."""

    def __init__(
        self,
        broker: Broker,
        version: str,
        client_id: str,
        persistent: bool,
        will: tuple[str, bytes] | None,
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
        self._incoming = bytearray()
        self._outgoing: list[bytes] = []
        self._packet_id = 0
        self._mqtt_5 = version == "5"
        self._address = broker.address
        self._paused = False
        self._ponged: asyncio.Future[None] = self._loop.create_future()
        self.version = version
        self.window = SEND_WINDOW
        self.on_delivery: Callable[[Delivery], None] = lambda delivery: None
        self.on_confirmed: Callable[[int, bool], None] = lambda packet_id, accepted: None

    def send(self, topic: str, payload: bytes, retain: bool) -> int:
        """Publish without waiting. `on_confirmed` gets the returned packet id."""
        self._packet_id = self._packet_id % 65_535 + 1
        self._write(packets.publish(topic, payload, retain, self._packet_id, self._mqtt_5))
        return self._packet_id

    def acknowledge(self, packet_id: int) -> None:
        if packet_id:
            self._write(packets.puback(packet_id))

    async def listen_to(self, filters: Sequence[str]) -> None:
        for topic in filters:
            try:
                (granted,) = await self.subscribe(topic, qos=1)
            except aiomqtt.MqttError as error:
                raise BrokerError(f"the broker did not answer a subscription: {error}") from None
            if isinstance(granted, ReasonCode) and granted.is_failure:
                raise BrokerError(
                    f"the broker refused the subscription to {topic}. Allow it in the broker's ACL."
                )

    async def answers(self) -> bool:
        """Whether the broker still serves this connection."""
        self._ponged = self._loop.create_future()
        self._write(packets.PINGREQ)
        await asyncio.wait(
            [self._ponged, self._disconnected],
            timeout=ANSWER_TIMEOUT_S,
            return_when=asyncio.FIRST_COMPLETED,
        )
        return not self._disconnected.done()

    def pause(self) -> None:
        """Stop reading, which leaves further messages with the broker."""
        if not self._paused and (sock := self._client.socket()):
            self._paused = True
            self._loop.remove_reader(sock.fileno())

    def resume(self) -> None:
        if self._paused and (sock := self._client.socket()):
            self._paused = False
            self._loop.add_reader(sock.fileno(), self._read, sock)

    async def until_lost(self) -> None:
        await asyncio.wait([self._disconnected])
        raise BrokerError(f"the connection to the broker at {self._address} was lost")

    async def open(self) -> None:
        try:
            await self.__aenter__()
        except aiomqtt.MqttError as error:
            raise self._explain(error) from None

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

    def _explain(self, error: aiomqtt.MqttError) -> BrokerError:
        where = f"the broker at {self._address}"
        code = error.rc if isinstance(error, aiomqtt.MqttCodeError) else None
        if code in _NOT_AUTHORISED:
            return BrokerError(
                f"{where} refused the login. Check broker_username and broker_password_file."
            )
        if code == _UNSUPPORTED_VERSION:
            return _VersionError(f"{where} does not speak MQTT {self.version}. Set mqtt_version.")
        if code is not None:
            return BrokerError(f"{where} refused the connection: {code}.")
        if isinstance(error, _NoAnswerError) or self._client.socket():
            return _VersionError(
                f"{where} gave no answer in MQTT. Check the port. If it expects TLS, use mqtts://;"
                " if it expects a client certificate, set broker_cert_file and broker_key_file."
            )
        if "SSL" in str(error):
            return BrokerError(
                f"TLS with {where} failed: {error}. Check that the port speaks TLS, that"
                " broker_ca_file signed its certificate, and that the certificate names this host."
            )
        return BrokerError(
            f"cannot reach {where}: {error}. Start it or correct --broker;"
            " without --broker, Gridflock runs a broker of its own."
        )

    def _write(self, packet: bytes) -> None:
        """All that one turn of the event loop writes goes out in one system call."""
        if not self._outgoing:
            self._loop.call_soon(self._flush)
        self._outgoing.append(packet)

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
                self._handle(packet, body)
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            pass
        except (OSError, ValueError, IndexError):  # Closed, or not MQTT.
            self._hand_to_paho(b"")

    def _handle(self, packet: bytes, body: int) -> None:
        kind = packet[0] >> 4
        if kind == packets.PUBLISH:
            self.on_delivery(Delivery(*packets.read_publish(packet, body, self._mqtt_5), self))
        elif kind == packets.PUBACK:
            self.on_confirmed(*packets.read_puback(packet, body))
        else:
            if kind == packets.PINGRESP and not self._ponged.done():
                self._ponged.set_result(None)
            self._hand_to_paho(packet)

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
        self.window = min(SEND_WINDOW, getattr(properties, "ReceiveMaximum", SEND_WINDOW))
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_disconnect(
        self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None
    ) -> None:
        if not self._connected.done():  # aiomqtt would wait for its time-out.
            self._connected.set_exception(_NoAnswerError())
        super()._on_disconnect(client, userdata, flags, reason_code, properties)


class _NoAnswerError(aiomqtt.MqttError):
    """The connection closed before the CONNACK."""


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


@contextlib.asynccontextmanager
async def connect(
    broker: Broker,
    client_id: str,
    *,
    will: tuple[str, bytes] | None = None,
    on_delivery: Callable[[Delivery], None] | None = None,
    persistent: bool = False,
) -> AsyncIterator[Link]:
    """A link in the first protocol version that the broker speaks."""
    for version in broker.versions:
        link = Link(broker, version, client_id, persistent, will)
        if on_delivery:  # Before opening: a resumed session delivers at once.
            link.on_delivery = on_delivery
        try:
            try:
                await link.open()
            except _VersionError:
                if version == broker.versions[-1]:
                    raise
                continue
            yield link
            return
        finally:
            await link.close()
