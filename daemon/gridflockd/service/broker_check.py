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
from gridflockd.mqtt.broker import ANSWER_TIMEOUT_S, FIRST_FAILURE, Broker, BrokerError, describe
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
    rehearsal = _Rehearsal(config, broker)
    try:
        await rehearsal.run()
    except BrokerError as error:
        rehearsal.faults.append(str(error))
    if rehearsal.faults:
        raise StartError("; ".join(rehearsal.faults))
    return rehearsal.warnings


class _Rehearsal:
    def __init__(self, config: Config, broker: Broker) -> None:
        self._broker = broker
        self._id = f"check-{secrets.token_hex(3)}"
        self._name = f"{client_id(config)}-{self._id[-6:]}"
        self.faults: list[str] = []
        self.warnings: list[str] = []
        self._prefix = prefix = f"{config.prefix}/"
        self._router = Router(Controller(config.planning, durable=False))
        self._echo = f"{prefix}echo/{self._id}"
        self._written = [prefix + topic.format(self._id) for topic in _WRITTEN]
        self._read = [prefix + topic.format(self._id) for topic in _READ]
        self._unheard = {self._echo, *self._written, *self._read, *self._router.feed_topics}
        self._all_heard = asyncio.Event()

    async def run(self) -> None:
        async with connect(self._broker, f"{self._name}a", on_delivery=self._hear) as reader:
            refused = await reader.listen_to([self._echo, *self._router.filters(self._prefix)])
            self.faults += refused.values()
            self._unheard -= {*refused, *await reader.listen_to(self._written)}
            for topic in (self._echo, *self._written, *self._read):
                if refusal := await self._refusal(topic, retain=False):
                    self._unheard.discard(topic)
                    if topic not in self._read:  # The daemon only reads those.
                        self.faults.append(f"{self._shown(topic)} cannot be written: {refusal}")
            await wait(self._all_heard, PATIENCE_S)
        self.warnings += self._doubts(reader)
        if self._echo in self._unheard:
            self.faults.append(
                f"a message to {self._echo} did not come back. In the broker's ACL, let this user"
                f" read and write {self._prefix}#."
            )
        if not self.faults and await self._refusal(self._echo, retain=True):
            self.faults.append(
                "the broker must allow retained messages (in Mosquitto, retain_available true)"
            )

    def _hear(self, delivery: Delivery) -> None:
        delivery.link.acknowledge(delivery.packet_id)
        self._unheard.discard(delivery.topic)
        if not self._unheard:
            self._all_heard.set()

    async def _refusal(self, topic: str, *, retain: bool) -> str | None:
        """Each message gets a connection of its own, because a broker may hang up on it."""
        codes: list[int] = []
        confirmed = asyncio.Event()

        def note(packet_id: int, code: int) -> None:
            codes.append(code)
            confirmed.set()

        async with connect(self._broker, f"{self._name}b") as link:
            link.on_confirmed = note
            link.send(topic, b"", retain)
            if connected := await link.answers():
                await wait(confirmed, ANSWER_TIMEOUT_S)
        if codes and codes[0] >= FIRST_FAILURE:
            return f"the broker refuses it ({describe(codes[0])})"
        if not connected:
            return "the broker hangs up; check its ACL"
        if not codes:
            raise BrokerError(f"the broker does not confirm a message to {self._shown(topic)}")
        return None

    def _doubts(self, link: Link) -> Iterator[str]:
        for topic in (*self._written, *self._read):
            if topic in self._unheard:
                verb = "read" if topic in self._read else "write"
                yield (
                    f"a message to {self._shown(topic)} did not come back."
                    f" Make sure that the broker's ACL lets this user {verb} it."
                )
        for topic in self._router.feed_topics:
            if topic in self._unheard:
                yield (
                    f"nothing came on the feed topic {topic}. Either the broker's ACL does not let"
                    " this user read it, or nothing is retained there."
                )
        if link.largest_packet < SMALL_PACKET_BYTES:
            yield (
                f"the broker takes packets of at most {link.largest_packet} bytes, which a long"
                " schedule or a price list can exceed. Raise its max_packet_size."
            )
        if 0 < link.session_s < SESSION_EXPIRY_S:
            yield f"the broker keeps messages for a stopped daemon for only {link.session_s} s"

    def _shown(self, topic: str) -> str:
        return topic.replace(self._id, "+")
