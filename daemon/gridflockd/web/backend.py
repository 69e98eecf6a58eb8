"""What the HTTP side needs from the daemon."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

from prometheus_client import CollectorRegistry

if TYPE_CHECKING:
    from gridflockd.config import Config
    from gridflockd.control.controller import Controller


class UnavailableError(Exception):
    """The request cannot be served just now; the text says why."""


class Reception(Protocol):
    """What is stored, and so takes time. Each method may raise UnavailableError."""

    async def wish(self, device: str, payload: bytes) -> str | None:
        """Commit and apply a wish. Returns why it was rejected, if it was."""

    async def conditions(self) -> dict[str, tuple[bool, bool]]: ...

    async def health(self, names: Sequence[str]) -> dict[str, dict[str, Any]]: ...

    async def transactions(self, station: str, limit: int) -> list[dict[str, Any]]: ...

    async def link(self, device: str) -> str: ...

    async def revoke(self, device: str) -> bool: ...

    async def device_of(self, secret: str) -> str | None: ...


class Queries(Protocol):
    """What costs as much as a plan. Each method may raise UnavailableError."""

    async def constraints(self) -> dict[str, Any]: ...

    async def flexibility(self, start: float | None, end: float | None) -> dict[str, Any]: ...


class Backend(Protocol):
    """Used from the event loop only, which is why every handler is a coroutine."""

    @property
    def controller(self) -> "Controller":
        """Replaced on failover, so read it anew for each request."""

    @property
    def config(self) -> "Config": ...

    @property
    def registry(self) -> CollectorRegistry: ...

    @property
    def reception(self) -> Reception: ...

    @property
    def queries(self) -> Queries: ...

    def now(self) -> float: ...

    def status(self) -> dict[str, Any]: ...

    def alive(self) -> bool: ...

    def ready(self) -> bool: ...
