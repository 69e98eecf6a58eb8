"""Turns each incoming message into a call of the controller, and words the ack."""

from collections import Counter
from typing import Any

import orjson

from gridflockd.control.base.inputs import Rejected
from gridflockd.control.base.names import MAX_NAME_LENGTH, name_fault
from gridflockd.control.controller import Controller
from gridflockd.protocol import payloads
from gridflockd.protocol.messages import Message, bundle
from gridflockd.protocol.readings import read_meter
from gridflockd.protocol.signals import SITE_SIGNALS, SignalReader

VERBS = ("register", "meter", "unregister")
_GATEWAY_VERBS = (*VERBS, "sync", "confirm")
SUBSCRIPTIONS = (
    *(f"devices/+/{verb}" for verb in VERBS),
    *(f"gateways/+/{verb}" for verb in _GATEWAY_VERBS),
    "signals/+",
    *(f"sites/+/{word}" for word in SITE_SIGNALS),
)
MAX_GATEWAY_ITEMS = 5000
_SYNCS_PER_MINUTE = 6
_LONGEST_TOPIC = 1024

Ack = dict[str, str | None]


class Router:
    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._settings = controller.settings
        self._signals = SignalReader(controller)
        self.feed_topics = tuple(self._signals.feeds)
        self._minute = 0
        self._counts: Counter[str] = Counter()
        self._received_at = 0.0

    def filters(self, prefix: str) -> list[str]:
        """What to subscribe to. The prefix ends in a slash."""
        return [*(prefix + topic for topic in SUBSCRIPTIONS), *self.feed_topics]

    def route_of(self, topic: str, prefix: str) -> str | None:
        """A topic as `receive` and the journal take it: without the prefix, or for a feed with a
        slash before it. None if it is not ours."""
        if topic in self._signals.feeds:
            return f"/{topic}"
        return topic[len(prefix) :] if topic.startswith(prefix) else None

    def receive(
        self,
        topic: str,
        payload: bytes,
        now: float,
        retained: bool = False,
        *,
        received_at: float | None = None,
    ) -> list[Message]:
        """Act on a message that has been committed, and return its acks."""
        self._received_at = now if received_at is None else received_at
        if now // 60 != self._minute:
            self._minute = int(now // 60)
            self._counts.clear()
        try:
            match topic.split("/"):
                case ["devices", device, verb] if verb in VERBS:
                    return self._from_device(device, verb, payload, now, retained=retained)
                case ["gateways", gateway, verb] if verb in _GATEWAY_VERBS:
                    return self._from_gateway(gateway, verb, payload, now, retained=retained)
                case ["wishes", device]:  # From the HTTP side only: it is not subscribed to.
                    return [Message(topic, orjson.dumps(self._wish(device, payload, now)))]
                case ["signals", name]:
                    self._signals.from_topic(name, payload, now, retained=retained)
                case ["sites", _, word] if word in SITE_SIGNALS:
                    self._signals.from_topic(topic, payload, now, retained=retained)
                case ["", *_]:
                    self._signals.from_feed(topic[1:], payload, now, retained=retained)
        except Rejected as refusal:
            self._refuse(topic, refusal)
        return []

    def _from_device(
        self, device: str, verb: str, payload: bytes, now: float, *, retained: bool
    ) -> list[Message]:
        if not payload and verb != "unregister":
            return []  # Somebody has cleared a retained message.
        document = None
        try:
            self._admit(device, None, verb)
            if payload.strip() or verb != "unregister":
                document = payloads.decode(payload, payloads.MAX_DEVICE_BYTES)
            else:
                document = {}
            ack = self._act(device, None, verb, document, now, retained=retained)
        except Rejected as refusal:
            ack = self._refuse(f"devices/{device}/{verb}", refusal, document)
        if ack is None or not _can_answer(device):
            return []
        return [Message(f"devices/{device}/ack", orjson.dumps(ack))]

    def _from_gateway(
        self, gateway: str, verb: str, payload: bytes, now: float, *, retained: bool
    ) -> list[Message]:
        topic = f"gateways/{gateway}/{verb}"
        acks: list[Ack] = []
        try:
            if fault := name_fault(gateway):
                raise Rejected(f"gateway: {fault}")
            if verb == "sync":
                self._sync(gateway, now)
            elif payload:
                with self._controller.gathering_confirmations():
                    for item in _items(payload):
                        if ack := self._from_item(gateway, verb, item, now, retained=retained):
                            acks.append(ack)
        except Rejected as refusal:
            acks.append({"id": None} | self._refuse(topic, refusal))
        if not _can_answer(gateway):
            return []
        return list(bundle(f"gateways/{gateway}/ack", map(orjson.dumps, acks)))

    def _from_item(
        self, gateway: str, verb: str, item: object, now: float, *, retained: bool
    ) -> Ack | None:
        device = item.pop("id", None) if isinstance(item, dict) else None
        try:
            if not isinstance(device, str):
                raise Rejected("id: each item must be an object with a string id")
            self._admit(device, gateway, verb)
            ack = self._act(device, gateway, verb, item, now, retained=retained)
        except Rejected as refusal:
            ack = self._refuse(f"gateways/{gateway}/{verb}", refusal, item)
        return ack and {"id": _echo(device)} | ack

    def _wish(self, device: str, payload: bytes, now: float) -> Ack:
        try:
            wish = payloads.read_wish(payloads.decode(payload, payloads.MAX_DEVICE_BYTES))
            session_id = self._controller.wish(device, wish, now)
        except Rejected as refusal:
            return {"status": "rejected", "session_id": None, "reason": str(refusal)}
        return {"status": "accepted", "session_id": session_id, "reason": None}

    def _admit(self, device: str, gateway: str | None, verb: str) -> None:
        if fault := name_fault(device):
            raise Rejected(f"id: {fault}")
        # Counted by sender, so that nobody can use up the allowance of another's device, and by
        # kind, so that a backlog of readings cannot shut out the registration behind it.
        sender = f"{gateway or ''}/{device}/{verb}"
        self._counts[sender] = count = self._counts.get(sender, 0) + 1
        if count > (most := self._settings.max_messages_per_minute):
            raise Rejected(f"rate: more than {most} messages in a minute (max_messages_per_minute)")

    def _act(
        self,
        device: str,
        gateway: str | None,
        verb: str,
        document: object,
        now: float,
        *,
        retained: bool,
    ) -> Ack | None:
        controller = self._controller
        session_id: str | None
        if verb == "meter":
            reading = read_meter(document)
            controller.meter(device, reading, now, gateway=gateway, retained=retained)
            return None
        if verb == "confirm":
            if not retained:  # The broker's copy may be older than anything known.
                controller.confirm(
                    device, payloads.read_confirmation(document), now, gateway=gateway
                )
            return None
        if verb == "register":
            session_id = controller.register(
                device,
                payloads.read_registration(document),
                now,
                gateway=gateway,
                retained=retained,
                received_at=self._received_at,
            )
        else:
            session_id, sent_at = payloads.read_unregistration(document)
            session_id = controller.unregister(
                device, now, session_id, sent_at, gateway=gateway, retained=retained
            )
        return {"status": "accepted", "session_id": session_id, "reason": None}

    def _sync(self, gateway: str, now: float) -> None:
        self._counts[f"{gateway}/"] += 1
        if self._counts[f"{gateway}/"] > _SYNCS_PER_MINUTE:
            raise Rejected(f"rate: more than {_SYNCS_PER_MINUTE} requests to sync in a minute")
        self._controller.republish_gateway(gateway, now)

    def _refuse(self, topic: str, refusal: Rejected, document: object = None) -> Ack:
        self._controller.rejections.add(topic, str(refusal))
        session_id = document.get("session_id") if isinstance(document, dict) else None
        return {"status": "rejected", "session_id": _echo(session_id), "reason": str(refusal)}


def _items(payload: bytes) -> list[Any]:
    items = payloads.decode(payload, payloads.MAX_BULK_BYTES)
    if not isinstance(items, list):
        raise Rejected("payload: must be a JSON array of objects, each with an id")
    if len(items) > MAX_GATEWAY_ITEMS:
        raise Rejected(f"payload: has more than {MAX_GATEWAY_ITEMS} items")
    return items


def _echo(name: object) -> str | None:
    return name[: 2 * MAX_NAME_LENGTH] if isinstance(name, str) else None


def _can_answer(name: str) -> bool:
    """Brokers drop a client that publishes to a topic which they do not allow."""
    return (
        len(name) <= _LONGEST_TOPIC and name.isprintable() and "+" not in name and "#" not in name
    )
