"""What the HTTP side needs from the daemon."""

from typing import TYPE_CHECKING, Any, Protocol

from prometheus_client import CollectorRegistry

if TYPE_CHECKING:
    from gridflockd.config import Config
    from gridflockd.control.controller import Controller


class Backend(Protocol):
    """Used from the event loop only, which is why every handler is a coroutine."""

    @property
    def controller(self) -> "Controller":
        """Replaced on failover, so read it anew for each request."""

    @property
    def config(self) -> "Config": ...

    @property
    def registry(self) -> CollectorRegistry: ...

    def now(self) -> float: ...

    def status(self) -> dict[str, Any]: ...

    def alive(self) -> bool: ...

    def ready(self) -> bool: ...
