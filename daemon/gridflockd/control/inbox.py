"""Routes each incoming message to whoever acts on it, and words the ack."""

from collections import Counter, deque
from typing import Any

import numpy as np
import orjson

from gridflockd.control import payloads
from gridflockd.control.batch import bundle
from gridflockd.control.commands import Rejected
from gridflockd.control.meters import Meters
from gridflockd.control.names import MAX_NAME_LENGTH, name_fault
from gridflockd.control.outbox import Outbox
from gridflockd.control.records import Message, Rejection
from gridflockd.control.sessions import Sessions
from gridflockd.control.settings import Settings
from gridflockd.control.signal_desk import SignalDesk
from gridflockd.control.table import Table

VERBS = ("register", "meter", "unregister")
SUBSCRIPTIONS = (
    *(f"devices/+/{verb}" for verb in VERBS),
    *(f"gateways/+/{verb}" for verb in (*VERBS, "sync")),
    "signals/+",
    "sites/+/limit",
    "sites/+/demand",
)
MAX_GATEWAY_ITEMS = 5000
_SYNCS_PER_MINUTE = 6
_LONGEST_TOPIC = 1024

Ack = dict[str, str | None]


class Inbox:
    def __init__(
        self,
        settings: Settings,
        table: Table,
        sessions: Sessions,
        meters: Meters,
        desk: SignalDesk,
        outbox: Outbox,
    ) -> None:
        self._settings = settings
        self._table = table
        self._sessions = sessions
        self._meters = meters
        self._desk = desk
        self._outbox = outbox
        self._minute = 0
        self._counts: Counter[str] = Counter()
        self.rejected = 0
        self.rejections: deque[Rejection] = deque(maxlen=100)
        self.last_rejection: Rejection | None = None

    def receive(self, topic: str, payload: bytes, now: int, *, retained: bool) -> list[Message]:
        if now // 60_000 != self._minute:
            self._minute = now // 60_000
            self._counts.clear()
        try:
            match topic.split("/"):
                case ["devices", device, verb] if verb in VERBS:
                    return self._from_device(device, verb, payload, now, retained=retained)
                case ["gateways", gateway, verb] if verb in VERBS or verb == "sync":
                    return self._from_gateway(gateway, verb, payload, now, retained=retained)
                case ["signals", name]:
                    self._desk.receive(name, payload, None, now, retained=retained)
                case ["sites", _, "limit" | "demand"]:
                    self._desk.receive(topic, payload, None, now, retained=retained)
                case ["", *_]:
                    for name, feed in self._settings.feeds.items():
                        if feed.topic == topic[1:]:
                            signal = feed.signal or name
                            self._desk.receive(signal, payload, feed.unit, now, retained=retained)
        except Rejected as refusal:
            self._refuse(topic, refusal)
        return []

    def _from_device(
        self, device: str, verb: str, payload: bytes, now: int, *, retained: bool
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
        self, gateway: str, verb: str, payload: bytes, now: int, *, retained: bool
    ) -> list[Message]:
        topic = f"gateways/{gateway}/{verb}"
        acks: list[Ack] = []
        try:
            if fault := name_fault(gateway):
                raise Rejected(f"gateway: {fault}")
            if verb == "sync":
                self._sync(gateway, now)
            elif payload:
                for item in _items(payload):
                    if ack := self._from_item(gateway, verb, item, now, retained=retained):
                        acks.append(ack)
        except Rejected as refusal:
            acks.append({"id": None} | self._refuse(topic, refusal))
        if not _can_answer(gateway):
            return []
        return list(bundle(f"gateways/{gateway}/ack", map(orjson.dumps, acks)))

    def _from_item(
        self, gateway: str, verb: str, item: object, now: int, *, retained: bool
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
        now: int,
        *,
        retained: bool,
    ) -> Ack | None:
        sessions = self._sessions
        session_id: str | None
        if verb == "meter":
            reading = payloads.read_meter(document)
            self._meters.check(reading, now)
            if (row := sessions.find(device, gateway)) is not None:
                self._meters.read(row, reading, now, retained=retained)
            return None
        if verb == "register":
            wish = payloads.read_registration(document)
            session_id = sessions.register(device, wish, now, gateway, retained=retained)
        else:
            session_id, sent_at = payloads.read_unregistration(document)
            if (row := sessions.find(device, gateway)) is not None:
                sessions.unregister(row, session_id, sent_at, now, retained=retained)
            if session_id is None and (left := sessions.departures.of.get(device)):
                session_id = left.session_id
        return {"status": "accepted", "session_id": session_id, "reason": None}

    def _sync(self, gateway: str, now: int) -> None:
        self._counts[f"{gateway}/"] += 1
        if self._counts[f"{gateway}/"] > _SYNCS_PER_MINUTE:
            raise Rejected(f"rate: more than {_SYNCS_PER_MINUTE} requests to sync in a minute")
        rows = [row for row, owner in enumerate(self._table.gateway) if owner == gateway]
        self._outbox.mark(np.array(rows, dtype=np.int64), now)

    def _refuse(self, topic: str, refusal: Rejected, document: object = None) -> Ack:
        short = topic[: 2 * MAX_NAME_LENGTH]
        self.last_rejection = Rejection(
            short if short.isprintable() else ascii(short), str(refusal)
        )
        self.rejections.append(self.last_rejection)
        self.rejected += 1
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
