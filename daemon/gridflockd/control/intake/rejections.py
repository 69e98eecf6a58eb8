"""The messages that were refused, whichever protocol brought them."""

from collections import deque

from gridflockd.control.base.names import MAX_NAME_LENGTH
from gridflockd.control.base.outputs import Rejection


class Rejections:
    def __init__(self) -> None:
        self.count = 0
        self.last: Rejection | None = None
        self._unlogged: deque[Rejection] = deque(maxlen=100)

    def add(self, source: str, reason: str) -> None:
        short = source[: 2 * MAX_NAME_LENGTH]
        self.last = Rejection(short if short.isprintable() else ascii(short), reason)
        self._unlogged.append(self.last)
        self.count += 1

    def take(self) -> list[Rejection]:
        """The latest of those that have not been taken yet."""
        rejections = list(self._unlogged)
        self._unlogged.clear()
        return rejections
