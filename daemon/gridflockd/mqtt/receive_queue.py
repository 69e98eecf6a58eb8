"""Messages that have arrived and are not yet committed."""

import asyncio
from collections import deque

from gridflockd.mqtt.link import Delivery, Link

MOST_MESSAGES = 20_000
MOST_BYTES = 64 * 2**20
BATCH_MESSAGES = 1_000
BATCH_BYTES = 2**20


class ReceiveQueue:
    """A bounded queue that drops nothing: when it is full, it stops reading from the broker."""

    def __init__(self) -> None:
        self._deliveries: deque[Delivery] = deque()
        self._bytes = 0
        self._paused: Link | None = None
        self._closed = False
        self.filled = asyncio.Event()

    def __len__(self) -> int:
        return len(self._deliveries)

    @property
    def is_full(self) -> bool:
        return len(self._deliveries) >= MOST_MESSAGES or self._bytes >= MOST_BYTES

    def close(self) -> None:
        """Take no more. What comes later stays unacknowledged, so the broker keeps it."""
        self._closed = True

    def put(self, delivery: Delivery) -> None:
        if self._closed:
            return
        self._deliveries.append(delivery)
        self._bytes += len(delivery.payload)
        self.filled.set()
        if self.is_full:
            self._paused = delivery.link
            delivery.link.pause()

    def take(self) -> list[Delivery]:
        """The oldest messages, as many as one commit should hold."""
        batch: list[Delivery] = []
        size = 0
        while self._deliveries and len(batch) < BATCH_MESSAGES and size < BATCH_BYTES:
            batch.append(self._deliveries.popleft())
            size += len(batch[-1].payload)
        self._bytes -= size
        if not self._deliveries:
            self.filled.clear()
        if self._paused and not self.is_full:
            self._paused.resume()
            self._paused = None
        return batch
