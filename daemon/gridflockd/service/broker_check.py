"""Tries on a broker what the daemon will do there, without disturbing a daemon or a device.

Only empty messages are sent, and only under a made-up id. An ACL may deny in silence, so a topic
counts as open only when such a message has come back on it.
"""

import asyncio
import secrets
from collections.abc import Iterator

from gridflockd.config import Config
from gridflockd.control.controller import Controller
from gridflockd.errors import StartError
from gridflockd.mqtt.broker import FIRST_FAILURE, Broker, BrokerError, describe
from gridflockd.mqtt.client import SESSION_EXPIRY_S
from gridflockd.mqtt.link import Delivery, Link, connect
from gridflockd.protocol.router import Router
from gridflockd.service.preflight import client_id
from gridflockd.service.waiting import wait

PATIENCE_S = 3.0
SMALL_PACKET_BYTES = 16 * 1024

_WRITTEN = ("devices/{}/ack", "devices/{}/setpoint", "gateways/{}/ack", "gateways/{}/setpoint")
_READ = ("devices/{}/register", "devices/{}/meter", "gateways/{}/register", "gateways/{}/meter")


async def rehearse(config: Config, broker: Broker) -> list[str]:
    """Returns warnings, and raises StartError with every fault that would stop the daemon."""
    rehearsal = _Rehearsal(config)
    name = f"{client_id(config)}-{rehearsal.nonce}"
    try:
        async with (
            connect(broker, f"{name}a", on_delivery=rehearsal.hear) as reader,
            connect(broker, f"{name}b") as writer,
        ):
            await rehearsal.run(reader, writer)
    except BrokerError as error:
        rehearsal.faults.append(str(error))
    if rehearsal.faults:
        raise StartError("; ".join(rehearsal.faults))
    return rehearsal.warnings


class _Rehearsal:
    def __init__(self, config: Config) -> None:
        self.nonce = secrets.token_hex(3)
        self.faults: list[str] = []
        self.warnings: list[str] = []
        self._prefix = prefix = f"{config.prefix}/"
        self._router = Router(Controller(config.planning, durable=False))
        self._echo = f"{prefix}echo/{self.nonce}"
        self._written = [prefix + topic.format(f"check-{self.nonce}") for topic in _WRITTEN]
        self._read = [prefix + topic.format(f"check-{self.nonce}") for topic in _READ]
        self._unheard = {self._echo, *self._written, *self._read, *self._router.feed_topics}
        self._all_heard = asyncio.Event()
        self._codes: dict[str, int] = {}

    def hear(self, delivery: Delivery) -> None:
        delivery.link.acknowledge(delivery.packet_id)
        self._unheard.discard(delivery.topic)
        if not self._unheard:
            self._all_heard.set()

    async def run(self, reader: Link, writer: Link) -> None:
        refused = await reader.listen_to([self._echo, *self._router.filters(self._prefix)])
        self.faults += refused.values()
        self._unheard -= {*refused, *await reader.listen_to(self._written)}
        for topic in (self._echo, *self._written, *self._read):
            await self._publish(writer, topic, retain=False)
        await wait(self._all_heard, PATIENCE_S)
        self.faults += self._faults()
        self.warnings += self._doubts(writer)
        try:
            await self._publish(writer, self._echo, retain=True)
        except BrokerError:
            self.faults.append(
                "the broker hangs up on a retained message, and must allow them"
                " (in Mosquitto, retain_available true)"
            )

    async def _publish(self, link: Link, topic: str, *, retain: bool) -> None:
        confirmed = asyncio.Event()

        def note(packet_id: int, code: int) -> None:
            self._codes[topic] = code
            confirmed.set()

        link.on_confirmed = note
        link.send(topic, b"", retain)
        if not await link.answers():
            raise BrokerError(f"the broker hangs up on a message to {topic}; check its ACL")
        await wait(confirmed, PATIENCE_S)
        if not confirmed.is_set():
            raise BrokerError(f"the broker does not confirm a message to {topic}")

    def _faults(self) -> Iterator[str]:
        for topic in self._written:
            if (code := self._codes[topic]) >= FIRST_FAILURE:
                yield f"the broker refuses messages to {self._shown(topic)} ({describe(code)})"
        if self._echo in self._unheard:
            yield (
                f"a message to {self._echo} did not come back. In the broker's ACL, let this user"
                f" read and write {self._prefix}#."
            )

    def _doubts(self, link: Link) -> Iterator[str]:
        for topic in (*self._written, *self._read):
            if topic in self._unheard and self._codes[topic] < FIRST_FAILURE:
                verb = "read" if topic in self._read else "write"
                yield (
                    f"a message to {self._shown(topic)} did not come back."
                    f" Make sure that the broker's ACL lets this user {verb} it."
                )
        for topic in self._router.feed_topics:
            if topic in self._unheard:
                yield (
                    f"nothing came on the feed topic {topic}. Either the broker's ACL denies this"
                    " user to read it, or nothing is retained there."
                )
        if link.largest_packet < SMALL_PACKET_BYTES:
            yield (
                f"the broker takes packets of at most {link.largest_packet} bytes, which a long"
                " schedule or a price list can exceed. Raise its max_packet_size."
            )
        if link.session_s not in (0, SESSION_EXPIRY_S):
            yield f"the broker keeps messages for a stopped daemon for only {link.session_s} s"

    def _shown(self, topic: str) -> str:
        return topic.replace(f"check-{self.nonce}", "+")
