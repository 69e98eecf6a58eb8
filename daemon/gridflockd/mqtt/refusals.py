"""The topics that the broker has lately refused, and when each may be tried again.

Some brokers hang up after a refusal, which loses whatever was sent behind it. The pauses let
everything else through.
"""

import time
from collections import OrderedDict
from typing import NamedTuple

FIRST_PAUSE_S = 0.5
LONGEST_PAUSE_S = 10.0
REMEMBERED_S = 60.0
MOST_TOPICS = 10_000


class _Refusal(NamedTuple):
    why: str
    moment: float
    pause_s: float
    replies_too: bool


class Refusals:
    def __init__(self) -> None:
        self._oldest_first: OrderedDict[str, _Refusal] = OrderedDict()

    def add(self, topic: str, why: str, *, pause: bool = True, replies_too: bool = False) -> None:
        before = self._oldest_first.pop(topic, None)
        pause_s = min(max(2 * before.pause_s if before else 0, FIRST_PAUSE_S), LONGEST_PAUSE_S)
        self._oldest_first[topic] = _Refusal(why, time.monotonic(), pause_s * pause, replies_too)
        if len(self._oldest_first) > MOST_TOPICS:
            self._oldest_first.popitem(last=False)

    def remove(self, topic: str) -> None:
        self._oldest_first.pop(topic, None)

    def is_paused(self, topic: str, *, is_reply: bool) -> bool:
        refusal = self._oldest_first.get(topic)
        if refusal is None or (is_reply and not refusal.replies_too):
            return False
        return time.monotonic() < refusal.moment + refusal.pause_s

    def latest(self) -> str | None:
        """A sentence for the status."""
        for topic, (why, moment, *_) in reversed(self._oldest_first.items()):
            if time.monotonic() < moment + REMEMBERED_S:
                return f"the broker refuses messages to {topic} ({why})"
            break
        self._oldest_first.clear()
        return None
