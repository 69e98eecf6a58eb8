"""The daemon with no I/O, on a clock that the caller owns."""

from collections.abc import Iterable, Mapping
from typing import Any

from gridflockd.control.base.settings import Settings
from gridflockd.control.controller import Controller
from gridflockd.protocol.messages import Message
from gridflockd.protocol.router import Router
from gridflockd.protocol.setpoints import setpoint_messages

__all__ = ["Simulation"]

_PREFIX = "gridflock/"


class Simulation:
    """Takes the planning keys of the configuration file, and raises ValueError for a bad one.

    Times are Unix seconds, topics are whole, and payloads are bytes.
    """

    def __init__(self, settings: Mapping[str, Any] | None = None) -> None:
        self._controller = Controller(Settings.model_validate(settings or {}), durable=False)
        self._router = Router(self._controller)

    def send(
        self, topic: str, payload: bytes, now: float, *, retained: bool = False
    ) -> list[tuple[str, bytes]]:
        """Deliver a message, and return the acks. A topic that is not the daemon's is ignored."""
        route = self._router.route_of(topic, _PREFIX)
        return [] if route is None else _whole(self._router.receive(route, payload, now, retained))

    def advance(self, now: float) -> list[tuple[str, bytes]]:
        """Make every plan that is due, and return the setpoints in the order of publishing."""
        batches = self._controller.batches_due(now)
        return _whole(message for batch in batches for message in setpoint_messages(batch))

    def next_due(self, now: float) -> float:
        """When `advance` next has something to do."""
        controller = self._controller
        return (
            now if controller.needs_plan or controller.has_setpoints else controller.next_due(now)
        )

    def status(self, now: float) -> dict[str, Any]:
        """As `/api/v1/status` answers. `up_kw` and `down_kw` cost about as much as a plan."""
        self._controller.market.turn_now(now)
        return self._controller.status(now)

    def constraints(self, now: float) -> dict[str, Any]:
        """As `/api/v1/constraints` answers."""
        return self._controller.market.constraints(now)()

    def flexibility(
        self, now: float, start: float | None = None, end: float | None = None
    ) -> dict[str, Any]:
        """As `/api/v1/flexibility` answers. Raises ValueError where that gives 422."""
        return self._controller.market.flexibility(now, start, end)()

    def sites(self, now: float) -> list[dict[str, Any]]:
        """As `/api/v1/sites` lists them."""
        return self._controller.views.sites(now)


def _whole(messages: Iterable[Message]) -> list[tuple[str, bytes]]:
    return [(_PREFIX + message.topic, message.payload) for message in messages]
