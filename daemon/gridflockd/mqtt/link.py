"""One connection to the broker, within what the broker says that it allows."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Sequence
from typing import NamedTuple

from gridflockd.mqtt import packets
from gridflockd.mqtt.broker import (
    ANSWER_TIMEOUT_S,
    BAD_LOGIN,
    FIRST_FAILURE,
    NOT_AUTHORISED,
    UNSUPPORTED_VERSION,
    Broker,
    BrokerError,
    describe,
)
from gridflockd.mqtt.client import SESSION_EXPIRY_S, Client, ConnectError

SEND_WINDOW = 500

# What the daemon cannot do without, by the property of a CONNACK that denies it with a zero.
_NEEDED = {
    "RetainAvailable": "retained messages (in Mosquitto, retain_available true)",
    "MaximumQoS": "QoS 1 (in Mosquitto, max_qos 1 or 2)",
    "WildcardSubscriptionAvailable": "subscriptions with wildcards",
}


class _VersionError(BrokerError):
    """The broker answered as one does that lacks the protocol version."""


class Delivery(NamedTuple):
    """A message that the broker will send again until `link.acknowledge(packet_id)`."""

    topic: str
    payload: bytes
    retained: bool
    packet_id: int
    link: "Link"


class Link:
    """Connected once; after a loss, make another. Everything is sent and received at QoS 1."""

    def __init__(
        self,
        broker: Broker,
        version: str,
        client_id: str,
        persistent: bool,
        will: tuple[str, bytes] | None,
    ) -> None:
        self._client = Client(broker, version, client_id, persistent, will, self._take)
        self._packet_id = 0
        self._mqtt_5 = version == "5"
        self._where = f"the broker at {broker.address}"
        self._ponged: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._farewell = 0
        self.version = version
        self.window = SEND_WINDOW
        self.largest_packet = packets.LARGEST
        self.session_s = SESSION_EXPIRY_S
        self.on_delivery: Callable[[Delivery], None] = lambda delivery: None
        self.on_confirmed: Callable[[int, int], None] = lambda packet_id, code: None

    async def open(self) -> None:
        try:
            await self._client.open()
        except ConnectError as error:
            raise self._explain(error) from None
        granted = self._client.granted
        if lacking := [words for name, words in _NEEDED.items() if granted.get(name) == 0]:
            raise BrokerError(f"{self._where} must allow {' and '.join(lacking)}.")
        self.window = min(self.window, granted.get("ReceiveMaximum", self.window))
        self.largest_packet = granted.get("MaximumPacketSize", self.largest_packet)
        self.session_s = granted.get("SessionExpiryInterval", self.session_s)

    async def close(self) -> None:
        await self._client.close()

    def send(self, topic: str, payload: bytes, retain: bool) -> int:
        """Publish without waiting. `on_confirmed` gets the returned packet id, and a code."""
        self._packet_id = self._packet_id % 65_535 + 1
        self._client.write(packets.publish(topic, payload, retain, self._packet_id, self._mqtt_5))
        return self._packet_id

    def acknowledge(self, packet_id: int) -> None:
        if packet_id:
            self._client.write(packets.puback(packet_id))

    async def listen_to(self, filters: Sequence[str]) -> dict[str, str]:
        """Subscribe, and return a sentence for each filter that was not granted in full."""
        faults = {}
        for topic in filters:
            code = await self._client.subscribe_once(topic)
            if code is None:
                raise BrokerError(f"{self._where} did not answer the subscription to {topic}")
            if code >= FIRST_FAILURE:
                faults[topic] = f"the broker refuses the subscription to {topic} ({describe(code)})"
            elif code == 0:
                faults[topic] = f"the broker grants {topic} only QoS 0, at which messages get lost"
        return faults

    async def answers(self) -> bool:
        """Whether the broker still serves this connection."""
        self._ponged = asyncio.get_running_loop().create_future()
        self._client.write(packets.PINGREQ)
        await asyncio.wait(
            [self._ponged, self._client.lost],
            timeout=ANSWER_TIMEOUT_S,
            return_when=asyncio.FIRST_COMPLETED,
        )
        return self._ponged.done() and not self._client.lost.done()

    def pause(self) -> None:
        """Stop reading, which leaves further messages with the broker."""
        self._client.pause()

    def resume(self) -> None:
        self._client.resume()

    async def until_lost(self, seconds: float | None = None) -> None:
        """Raise BrokerError when the connection ends, or return if `seconds` pass first."""
        if (await asyncio.wait([self._client.lost], timeout=seconds))[0]:
            why = f" ({describe(self._farewell)})" if self._farewell >= FIRST_FAILURE else ""
            raise BrokerError(f"the connection to {self._where} was lost{why}")

    def _take(self, packet: bytes, body: int) -> bool:
        kind = packet[0] >> 4
        if kind == packets.PUBLISH:
            self.on_delivery(Delivery(*packets.read_publish(packet, body, self._mqtt_5), self))
        elif kind == packets.PUBACK:
            self.on_confirmed(*packets.read_puback(packet, body))
        elif kind == packets.PINGRESP and not self._ponged.done():
            self._ponged.set_result(None)
        elif kind == packets.DISCONNECT and len(packet) > body:
            self._farewell = packet[body]
        return kind in (packets.PUBLISH, packets.PUBACK)

    def _explain(self, error: ConnectError) -> BrokerError:
        where = self._where
        if error.code in (BAD_LOGIN, NOT_AUTHORISED):
            return BrokerError(
                f"{where} refused the login. Check broker_username and broker_password_file."
            )
        if error.code == UNSUPPORTED_VERSION:
            return _VersionError(f"{where} does not speak MQTT {self.version}. Set mqtt_version.")
        if error.code is not None:
            return BrokerError(f"{where} refused the connection ({describe(error.code)}).")
        if error.reached:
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
