"""All that is stored of a station, so that any process can carry on where another stopped.

It is one JSON document. A field that an older document lacks gets its default.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import TypeAdapter

from gridflockd.ocpp.station.meter import Meter
from gridflockd.ocpp.station.steps import Steps
from gridflockd.ocpp.wire.dialect import Abilities, Unit

Source = Literal["car", "state of charge", "tag", "history", "site", "driver", "overstay"]


@dataclass(slots=True)
class Demand:
    """When the car leaves and what it needs in all, and on whose word."""

    departure: float = 0.0
    departure_from: Source | None = None
    energy_kwh: float = 0.0
    energy_from: Source | None = None
    charge_first: bool = False
    awaits_history: bool = False


@dataclass(slots=True)
class Car:
    """What the car has said or shown of itself. `lines` are the station's own."""

    max_a: float | None = None
    max_kw: float | None = None
    is_dc: bool = False
    periods: int | None = None
    lines: list[str] = field(default_factory=list)
    slept: bool = False


@dataclass(slots=True)
class Session:
    """The daemon's session. A car that outstays its driver's word gets a further `part`.

    `departure` is the last that the daemon has acknowledged from here.
    """

    since: float
    part: int = 0
    earlier_kwh: float = 0.0
    registered: bool = False
    departure: float = 0.0
    confirmed: bool = False
    closed: bool = False


@dataclass(slots=True)
class Transaction:
    """`connector` is 0 until the station names it. `stopped` says that its stop message came.

    `limits` is what the connector was and will be allowed, in kW, by the profiles it accepted.
    """

    id: str
    fingerprint: str
    connector: int
    started_at: float
    meter: Meter
    session: Session
    plug: int | None = None
    tag: str | None = None
    allowed: bool = True
    clock_doubted: bool = False
    demand: Demand = field(default_factory=Demand)
    car: Car = field(default_factory=Car)
    limits: Steps = field(default_factory=list)
    has_profile: bool = False
    ignores_profile: bool = False
    peak_kw: float = 0.0
    vacant_at: float | None = None
    ended_at: float | None = None
    stopped: bool = False

    @property
    def session_id(self) -> str:
        return f"{self.id[:100]}+{self.session.part}" if self.session.part else self.id

    def has_session(self, session_id: str) -> bool:
        return session_id == self.id or session_id.startswith(f"{self.id[:100]}+")


@dataclass(slots=True)
class Cap:
    """A charging profile of the upstream back end. Without `start`, it is Relative."""

    id: int
    connector: int
    purpose: str
    stack_level: int
    transaction: str | None
    start: float | None
    every_s: int | None
    duration_s: int | None
    valid_from: float | None
    valid_to: float | None
    unit: Unit
    periods: list[tuple[int, float]]


@dataclass(slots=True)
class Owed:
    """A transaction message that the upstream back end has yet to answer."""

    action: str
    payload: dict[str, Any]
    transaction: str | None
    periodic: bool


@dataclass(slots=True)
class Upstream:
    """`ids` gives the back end's own id for each of ours, in OCPP 1.6."""

    boot: dict[str, Any] | None = None
    owed: list[Owed] = field(default_factory=list)
    ids: dict[str, int] = field(default_factory=dict)
    caps: list[Cap] = field(default_factory=list)
    interval_s: int = 0


@dataclass(slots=True)
class State:
    """`transactions` ends with the newest, and keeps a few that are over, to know their repeats.

    `default_kw` is the limit of the default profile, once the station has accepted one.
    """

    version: str = "1.6"
    nameplate: tuple[str | None, str | None, str | None] | None = None
    abilities: Abilities = field(default_factory=Abilities)
    statuses: dict[str, str] = field(default_factory=dict)
    default_kw: float | None = None
    transactions: list[Transaction] = field(default_factory=list)
    heard: list[str] = field(default_factory=list)
    upstream: Upstream = field(default_factory=Upstream)

    def running(self, connector: int | None = None) -> list[Transaction]:
        return [
            each
            for each in self.transactions
            if each.ended_at is None and connector in (None, each.connector)
        ]

    def find(self, transaction: str | None) -> Transaction | None:
        return next((each for each in reversed(self.transactions) if each.id == transaction), None)


_STATE = TypeAdapter(State)


def load(document: bytes | None) -> State:
    return _STATE.validate_json(document) if document else State()
