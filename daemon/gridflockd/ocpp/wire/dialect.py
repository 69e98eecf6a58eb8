"""What stations say and are told, in terms that hold for both versions of OCPP."""

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar, Literal, NamedTuple

import orjson
from ocpp.messages import MessageType, get_validator

from gridflockd.ocpp.wire.frames import Answer, Call, Failure, Payload, Result
from gridflockd.ocpp.wire.samples import Sample
from gridflockd.ocpp.wire.values import stamp, whole

MAX_CONNECTORS = 64
HEARTBEAT_S = 60
MAX_SETTING = 420
"""Of the 500 characters that a setting may have, the rest are kept for our measurands."""

Unit = Literal["A", "W"]
Order = tuple[str, Payload]
"""The action and payload of a call to a station."""


class Boot(NamedTuple):
    vendor: str | None
    model: str | None
    firmware: str | None


class Status(NamedTuple):
    """A connector is what charges one car: an EVSE in 2.0.1, where it may have several plugs."""

    connector: int | None
    plug: int | None
    status: str
    at: float | None


class Authorize(NamedTuple):
    tag: str | None


class Step(Enum):
    START = auto()
    UPDATE = auto()
    STOP = auto()


class Progress(NamedTuple):
    """A transaction message. `at` is None if the station's time cannot be believed.

    `fingerprint` is the same each time that the message is sent.
    """

    step: Step
    fingerprint: str
    id: str | None
    connector: int | None
    at: float | None
    samples: list[Sample]
    tag: str | None = None
    register_kwh: float | None = None
    plug: int | None = None
    status: str | None = None


class Needs(NamedTuple):
    """What a car says over ISO 15118. `energy_kwh` is what it still lacks."""

    connector: int | None
    departure: float | None
    energy_kwh: float | None
    max_a: float | None
    max_kw: float | None
    is_dc: bool
    periods: int | None


Event = Boot | Status | Authorize | Progress | Needs


@dataclass(slots=True)
class Abilities:
    """What a station says of itself, and the cautious assumption where it says nothing."""

    unit: Unit = "A"
    periods: int = 6
    stack_level: int = 0
    measurands: str | None = None
    interval_s: int | None = None


class Profile(NamedTuple):
    """Periods are (seconds from the start, limit). Without `start`, the kind is Relative."""

    connector: int
    transaction: str | None
    stack_level: int
    start: float | None
    duration_s: int | None
    unit: Unit
    phases: int | None
    periods: list[tuple[int, float]]

    @property
    def id(self) -> int:
        """One for each connector and one for the default, so that each replaces the one before."""
        return 1 + self.connector


class Dialect(ABC):
    version: ClassVar[str]
    actions: ClassVar[frozenset[str]]
    format_error: ClassVar[str]
    connector_key: ClassVar[str]
    verdict_key: ClassVar[str]

    @abstractmethod
    def read(self, call: Call, now: float) -> Event | None:
        """None for a call that tells Gridflock nothing."""

    @abstractmethod
    def receipt(self, news: Progress, transaction: str | None, allowed: bool) -> Payload: ...

    @abstractmethod
    def ask_abilities(self) -> list[Order]: ...

    @abstractmethod
    def read_abilities(self, answer: Payload, abilities: Abilities) -> None: ...

    @abstractmethod
    def set_measurands(self, measurands: str) -> Order: ...

    @abstractmethod
    def set_interval(self, seconds: int) -> Order: ...

    @abstractmethod
    def set_profile(self, profile: Profile) -> Order: ...

    @abstractmethod
    def trigger_boot(self) -> Order: ...

    @abstractmethod
    def trigger_reading(self, connector: int) -> Order: ...

    @abstractmethod
    def is_accepted(self, answer: Answer | None) -> bool: ...

    def verdict(self, allowed: bool) -> Payload:
        return {self.verdict_key: {"status": "Accepted" if allowed else "Invalid"}}

    def plain_answer(self, call: Call, now: float) -> Answer:
        """The answer to a call that needs no decision."""
        match call.action:
            case "BootNotification":
                clock = {"currentTime": stamp(now), "interval": HEARTBEAT_S}
                return Result(call.id, {"status": "Accepted", **clock})
            case "Heartbeat":
                return Result(call.id, {"currentTime": stamp(now)})
            case "DataTransfer":
                return Result(call.id, {"status": "UnknownVendorId"})
            case action if action not in self.actions:
                return Failure(call.id, "NotImplemented", f"OCPP {self.version} has no such action")
        if get_validator(MessageType.CallResult, call.action, self.version).schema.get("required"):
            return Failure(call.id, "NotSupported", "Gridflock does not handle this action")
        return Result(call.id, {})


def connector_number(value: object) -> int | None:
    """None also for 0, which is the station as a whole."""
    found = whole(value)
    return found if found is not None and 0 < found <= MAX_CONNECTORS else None


def fingerprint(*facts: object) -> str:
    packed = orjson.dumps(facts, option=orjson.OPT_SORT_KEYS)
    return hashlib.blake2s(packed, digest_size=6).hexdigest()


def schedule_of(profile: Profile) -> Payload:
    phases = {"numberPhases": profile.phases} if profile.phases else {}
    periods = [{"startPeriod": start, "limit": limit, **phases} for start, limit in profile.periods]
    return {
        **({} if profile.start is None else {"startSchedule": stamp(profile.start)}),
        **({} if profile.duration_s is None else {"duration": profile.duration_s}),
        "chargingRateUnit": profile.unit,
        "chargingSchedulePeriod": periods,
    }


def heading_of(profile: Profile) -> Payload:
    return {
        "stackLevel": profile.stack_level,
        "chargingProfilePurpose": "TxProfile" if profile.connector else "TxDefaultProfile",
        "chargingProfileKind": "Relative" if profile.start is None else "Absolute",
    }
