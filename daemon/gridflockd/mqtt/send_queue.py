"""Messages on their way to the broker, in order, until it confirms them."""

import asyncio
from collections import OrderedDict, deque
from collections.abc import Callable

from gridflockd.mqtt.link import Link

Message = tuple[str, bytes, bool]
"""Topic, payload, and whether the broker retains it."""

_Entry = Message | Callable[[], None]


class SendQueue:
    """Keeps the broker's window full, and outlives a connection.

    Nothing leaves while `may_send()` is false; call `flush()` when that may have changed.
    """

    def __init__(self, may_send: Callable[[], bool]) -> None:
        self._may_send = may_send
        self._link: Link | None = None
        self._waiting: deque[_Entry] = deque()
        # Unconfirmed messages by packet id and, under negative keys, the actions between them.
        self._sent: OrderedDict[int, _Entry] = OrderedDict()
        self._actions = 0
        self.published = 0
        self.refused_topic: str | None = None

    def __len__(self) -> int:
        return len(self._waiting) + len(self._sent)

    @property
    def is_connected(self) -> bool:
        return self._link is not None

    def put(self, topic: str, payload: bytes, retain: bool) -> None:
        """Queue a message. Retained state is dropped while there is no connection."""
        if self._link or not (retain and payload):
            self._waiting.append((topic, payload, retain))

    def then(self, action: Callable[[], None]) -> None:
        """Run `action` once the broker has confirmed everything queued so far."""
        self._waiting.append(action)
        self.flush()

    def confirmation(self) -> "asyncio.Future[None]":
        """Done once the broker has confirmed everything queued so far."""
        future: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.then(lambda: None if future.done() else future.set_result(None))
        return future

    def attach(self, link: Link) -> None:
        self._link = link
        self.refused_topic = None
        link.on_confirmed = self._confirmed
        self.flush()

    def detach(self) -> None:
        """Keep replies for the next connection, but not retained state, which goes stale."""
        entries = [*self._sent.values(), *self._waiting]
        self._link = None
        self._sent.clear()
        self._waiting = deque(e for e in entries if callable(e) or not (e[2] and e[1]))

    def flush(self) -> None:
        link, waiting, sent = self._link, self._waiting, self._sent
        if link is None or not waiting or not self._may_send():
            return
        while waiting and len(sent) < link.window:
            entry = waiting.popleft()
            if not callable(entry):
                sent[link.send(*entry)] = entry
            elif sent:
                self._actions -= 1
                sent[self._actions] = entry
            else:
                entry()

    def _confirmed(self, packet_id: int, accepted: bool) -> None:
        message = self._sent.pop(packet_id, None)
        if isinstance(message, tuple):
            self.published += 1
            if not accepted:
                self.refused_topic = message[0]
            elif message[0] == self.refused_topic:
                self.refused_topic = None
        while self._sent and (first := next(iter(self._sent))) < 0:
            action = self._sent.pop(first)
            if callable(action):
                action()
        self.flush()
