"""The stored form of a batch of messages. Every later release must read it."""

import struct
from collections.abc import Iterable, Iterator

Received = tuple[str, bytes, bool]
"""The topic as the controller takes it, the payload, and whether it came retained."""

# Before each message: the bytes in its topic, the bytes in its payload, and the retained flag.
_HEADER = struct.Struct("<II?")


def pack(messages: Iterable[Received]) -> bytes:
    parts: list[bytes] = []
    for topic, payload, retained in messages:
        name = topic.encode()
        parts += (_HEADER.pack(len(name), len(payload), retained), name, payload)
    return b"".join(parts)


def unpack(packed: bytes) -> Iterator[Received]:
    end = 0
    while end < len(packed):
        topic_size, payload_size, retained = _HEADER.unpack_from(packed, end)
        start = end + _HEADER.size
        middle = start + topic_size
        end = middle + payload_size
        yield packed[start:middle].decode(), packed[middle:end], retained
