"""The time that plans are made for. Leases, retries and time-outs never use these clocks."""

import time


class WallClock:
    def __init__(self) -> None:
        self._offset = time.time() - time.monotonic()

    def now(self) -> float:
        return time.time()

    def at_least(self) -> float:
        """A time that has surely come, even if the system clock has jumped ahead by mistake."""
        return min(time.time(), time.monotonic() + self._offset)


class ManualClock:
    """Stands still until it is set. With it, the daemon plans only inside `settled()`."""

    def __init__(self, now: float) -> None:
        self._now = now

    def now(self) -> float:
        return self._now

    at_least = now

    def set(self, now: float) -> None:
        self._now = now


Clock = WallClock | ManualClock
