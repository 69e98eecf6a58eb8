"""What the parts of one station share: its settings, its state, and the way out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from gridflockd.control.base.settings import Settings
from gridflockd.control.base.stations import StationSettings
from gridflockd.ocpp.station.state import State, Transaction
from gridflockd.ocpp.wire.dialect import Dialect, Order, Progress, Unit
from gridflockd.ocpp.wire.frames import Answer, Call, Frame, Result, write_frame
from gridflockd.ocpp.wire.v16 import V16
from gridflockd.ocpp.wire.v201 import V201

DIALECTS: dict[str, Dialect] = {each.version: each for each in (V16(), V201())}
NEVER = math.inf
LEAST_A = 6.0
ANSWER_TIMEOUT_S = 30.0

Verb = Literal["register", "meter", "confirm", "unregister"]


class Output(NamedTuple):
    """A frame's text for the station or upstream, an item for one of the daemon's topics, or the
    version in which to dial upstream (None to hang up)."""

    station: str
    to: Literal["station", "upstream", "dial"] | Verb
    body: Any


class Request(NamedTuple):
    """A call to make. `then` gets the answer, or None if there is none, and may give the next."""

    order: Order
    then: "Callable[[Answer | None, float], Request | None]" = lambda answer, now: None
    timeout_s: float = ANSWER_TIMEOUT_S


@dataclass(slots=True)
class Context:
    """`held` waits for the next commit of `state`, and is lost if another process has taken over.

    `offline_since` is None while the station is connected.
    """

    id: str
    settings: Settings
    config: StationSettings
    volts: float
    under_limit: bool
    state: State
    outputs: list[Output]
    offline_since: float | None
    held: list[Output] = field(default_factory=list)
    dirty: bool = False
    changed: dict[int, Transaction] = field(default_factory=dict)

    @property
    def dialect(self) -> Dialect:
        return DIALECTS[self.state.version]

    @property
    def unit(self) -> Unit:
        return self.config.unit or ("W" if self.config.dc_kw else self.state.abilities.unit)

    @property
    def kw_per_a(self) -> float:
        return len(self.config.phases) * self.volts / 1000

    @property
    def rated_kw(self) -> float:
        return self.config.dc_kw or self.config.max_a * self.kw_per_a

    def device(self, connector: int) -> str:
        return f"{self.id}:{connector}"

    def receipt(self, call: Call, news: Progress, transaction: Transaction | None) -> Result:
        """The answer to a transaction message."""
        known = (transaction.id, transaction.allowed) if transaction else (None, True)
        return Result(call.id, self.dialect.receipt(news, *known))

    def send(self, to: Literal["station", "upstream"], frame: Frame) -> None:
        self.outputs.append(Output(self.id, to, write_frame(frame)))

    def send_after_commit(self, to: Literal["station", "upstream"], frame: Frame) -> None:
        self.held.append(Output(self.id, to, write_frame(frame)))
        self.dirty = True

    def tell_daemon(self, verb: Verb, connector: int, item: dict[str, Any]) -> None:
        self.held.append(Output(self.id, verb, {"id": self.device(connector), **item}))
        self.dirty = True

    def record(self, transaction: Transaction) -> None:
        """Its line in the table of transactions is written with the next commit."""
        self.changed[id(transaction)] = transaction
        self.dirty = True
