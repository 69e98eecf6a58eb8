"""Our calls to one peer. OCPP allows one at a time."""

import secrets
from collections.abc import Callable

from gridflockd.ocpp.station.context import NEVER, Request
from gridflockd.ocpp.wire.frames import Answer, Call, Failure, Garbled


class Calls:
    def __init__(self, send: Callable[[Call], None]) -> None:
        self._send = send
        self._open: tuple[str, Request] | None = None
        self.deadline = NEVER

    @property
    def is_free(self) -> bool:
        return self._open is None

    def make(self, request: Request | None, now: float) -> None:
        if request:
            self._open = (secrets.token_hex(8), request)
            self.deadline = now + request.timeout_s
            self._send(Call(self._open[0], *request.order))

    def take(self, answer: Answer | Garbled, now: float) -> None:
        """An answer to no open call is dropped. One that cannot be read is a failure."""
        if self._open is None:
            return
        if not isinstance(answer, Garbled):
            if answer.id == self._open[0]:
                self._close(answer, now)
        elif answer.id in (None, self._open[0]):
            self._close(Failure(self._open[0], "GenericError", answer.reason), now)

    def expire(self, now: float) -> None:
        if now >= self.deadline:
            self._close(None, now)

    def abandon(self, now: float) -> None:
        """The connection is gone."""
        if self._open:
            (_, request), self._open, self.deadline = self._open, None, NEVER
            request.then(None, now)

    def _close(self, answer: Answer | None, now: float) -> None:
        if self._open:
            (_, request), self._open, self.deadline = self._open, None, NEVER
            self.make(request.then(answer, now), now)
