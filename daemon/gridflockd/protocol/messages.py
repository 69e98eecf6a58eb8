"""Messages to publish."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import orjson

GATEWAY_MESSAGE_BYTES = 120_000
"""Below the 128 KB that the strictest brokers allow."""


class Message(NamedTuple):
    """An MQTT message to publish. The topic lacks the prefix."""

    topic: str
    payload: bytes
    retain: bool = False


def bundle(topic: str, items: Iterable[bytes]) -> Iterator[Message]:
    """JSON arrays of encoded items, in as few messages as their size allows."""
    pending: list[bytes] = []
    size = 0
    for item in items:
        if pending and size + len(item) > GATEWAY_MESSAGE_BYTES:
            yield Message(topic, b"[" + b",".join(pending) + b"]")
            pending, size = [], 0
        pending.append(item)
        size += len(item) + 1
    if pending:
        yield Message(topic, b"[" + b",".join(pending) + b"]")


def halves(payload: bytes) -> list[bytes]:
    """A bundle as two, or nothing if the payload is not a bundle of several items."""
    items = orjson.loads(payload) if payload.startswith(b"[") else []
    middle = len(items) // 2
    return [orjson.dumps(items[:middle]), orjson.dumps(items[middle:])] if middle else []


def devices_in(topic: str, payload: bytes) -> list[str]:
    """Whom a message to a device's or a gateway's topic is for."""
    if payload.startswith(b"["):
        return [item["id"] for item in orjson.loads(payload)]
    return [topic.split("/")[-2]]
