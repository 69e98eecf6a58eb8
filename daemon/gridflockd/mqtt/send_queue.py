"""Messages on their way to the broker, in order, until it confirms or refuses them."""

import asyncio
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from typing import NamedTuple

from gridflockd.mqtt import packets
from gridflockd.mqtt.broker import FIRST_FAILURE, TOO_LARGE, describe
from gridflockd.mqtt.link import Link
from gridflockd.mqtt.refusals import Refusals
from gridflockd.protocol.messages import halves

_SMALLEST_GUESS = 1024


class _Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool
    on_refused: Callable[[str, bytes], None] | None


_Entry = _Message | Callable[[], None]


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
        self._oldest_since = 0.0
        self._largest_bundle = packets.LARGEST
        self.refusals = Refusals()
        self._lost_on: str | None = None
        self.published = 0

    def __len__(self) -> int:
        return len(self._waiting) + len(self._sent)

    @property
    def is_connected(self) -> bool:
        return self._link is not None

    @property
    def stalled_s(self) -> float:
        """How long the oldest unconfirmed message has been the oldest. A broker confirms in order,
        so this stays small for one that is merely slow."""
        return time.monotonic() - self._oldest_since if self._sent else 0.0

    def put(
        self,
        topic: str,
        payload: bytes,
        retain: bool,
        on_refused: Callable[[str, bytes], None] | None = None,
    ) -> None:
        """Queue a reply or, with `on_refused`, state.

        State goes stale, so it is dropped with the connection; its sender says it all anew on the
        next one. `on_refused` gets the topic and the part of the payload that the broker refused,
        or that was held back because the broker has just refused that topic.
        """
        message = _Message(topic, payload, retain, on_refused)
        if self._link or not _goes_stale(message):
            self._waiting.append(message)

    def then(self, action: Callable[[], None]) -> None:
        """Run `action` once everything queued so far is confirmed, refused or dropped."""
        self._waiting.append(action)
        self.flush()

    def confirmation(self) -> "asyncio.Future[None]":
        """Done when `then` would act."""
        future: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.then(lambda: None if future.done() else future.set_result(None))
        return future

    def attach(self, link: Link) -> None:
        self._link = link
        link.on_confirmed = self._confirmed
        self.flush()

    def detach(self) -> None:
        if self._link:
            self._link.on_confirmed = lambda packet_id, code: None
            self._look_for_the_cause(self._link)
        entries = [*self._sent.values(), *self._waiting]
        self._link = None
        self._sent.clear()
        self._waiting = deque(each for each in entries if callable(each) or not _goes_stale(each))

    def flush(self) -> None:
        link, waiting, sent = self._link, self._waiting, self._sent
        if link is None or not waiting or not self._may_send():
            return
        if not sent:
            self._oldest_since = time.monotonic()
        while waiting and len(sent) < link.window:
            entry = waiting.popleft()
            if isinstance(entry, _Message):
                self._send(link, entry)
            elif sent:
                self._actions -= 1
                sent[self._actions] = entry
            else:
                entry()

    def _send(self, link: Link, message: _Message) -> None:
        topic, payload, retain, on_refused = message
        fits = packets.most_bytes(topic, payload) <= link.largest_packet
        if self.refusals.is_paused(topic, is_reply=on_refused is None):
            if on_refused:
                on_refused(topic, payload)
        elif (not fits or len(payload) > self._largest_bundle) and (parts := halves(payload)):
            self._waiting.extendleft(message._replace(payload=part) for part in reversed(parts))
        elif fits:
            self._sent[link.send(topic, payload, retain)] = message
        else:
            self._refuse(message, TOO_LARGE, sent=False)

    def _confirmed(self, packet_id: int, code: int) -> None:
        if packet_id == next(iter(self._sent), None):
            self._oldest_since = time.monotonic()
        message = self._sent.pop(packet_id, None)
        if isinstance(message, _Message):
            if code < FIRST_FAILURE:
                self.published += 1
                self.refusals.remove(message.topic)
                if message.topic == self._lost_on:
                    self._lost_on = None
            else:
                self._refuse(message, code, sent=True)
        while self._sent and (first := next(iter(self._sent))) < 0:
            action = self._sent.pop(first)
            if callable(action):
                action()
        self.flush()

    def _refuse(self, message: _Message, code: int, *, sent: bool) -> None:
        self.refusals.add(message.topic, describe(code), pause=sent)
        if sent and code == TOO_LARGE:
            self._bundle_less_than(len(message.payload))
        if message.on_refused:
            message.on_refused(message.topic, message.payload)

    def _look_for_the_cause(self, link: Link) -> None:
        """A broker may refuse a message by hanging up, or by silence. A topic that heads the
        unconfirmed messages of two connections counts as refused, and its reply is given up.

        So are its replies during the pause. Otherwise a message that the broker delivers again
        would be answered again, and lose every connection before it could be acknowledged.
        """
        sent = {key: each for key, each in self._sent.items() if isinstance(each, _Message)}
        if not sent:
            return
        if link.version == "3.1.1":  # It cannot state a largest packet.
            self._bundle_less_than(max(len(each.payload) for each in sent.values()))
        packet_id, first = next(iter(sent.items()))
        if first.topic == self._lost_on:
            hopeless = len(first.payload) <= self._largest_bundle or not halves(first.payload)
            why = "it hangs up, or does not confirm them"
            self.refusals.add(first.topic, why, replies_too=hopeless)
            if hopeless:
                del self._sent[packet_id]
        self._lost_on = first.topic

    def _bundle_less_than(self, too_large: int) -> None:
        if too_large > _SMALLEST_GUESS:
            self._largest_bundle = min(self._largest_bundle, too_large // 2)


def _goes_stale(message: _Message) -> bool:
    """Clearing a retained message does not."""
    return bool(message.payload) and (message.retain or message.on_refused is not None)
