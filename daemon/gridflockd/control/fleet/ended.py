"""Sessions that were ended early, remembered so that an old message cannot bring them back."""

from collections import defaultdict
from typing import NamedTuple

from gridflockd.control.base.curves import HOUR_MS


class EndedSession(NamedTuple):
    session_id: str
    sent_ms: int
    ended_ms: int
    departure_ms: int


class EndedSessions:
    """Each is kept until its registration has expired anyway."""

    def __init__(self, most: int, *, durable: bool) -> None:
        self._most = most
        self._durable = durable
        self._by_hour: dict[int, set[str]] = defaultdict(set)
        self.of: dict[str, EndedSession] = {}
        self.unsaved: set[str] = set()

    def add(self, device: str, session: EndedSession) -> None:
        self.discard(device)
        if len(self.of) < self._most:
            self.of[device] = session
            self._by_hour[session.departure_ms // HOUR_MS].add(device)
            self._touch(device)

    def discard(self, device: str) -> None:
        if session := self.of.pop(device, None):
            self._by_hour[session.departure_ms // HOUR_MS].discard(device)
            self._touch(device)

    def expire(self, now: int) -> None:
        for hour in [hour for hour in self._by_hour if hour < now // HOUR_MS]:
            for device in self._by_hour.pop(hour):
                del self.of[device]
                self._touch(device)

    def _touch(self, device: str) -> None:
        if self._durable:
            self.unsaved.add(device)
