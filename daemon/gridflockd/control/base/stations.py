"""The settings of OCPP stations and of drivers' tags. docs/reference/ocpp.md has each."""

from datetime import time
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator

from gridflockd.control.base.inputs import MAX_PRIORITY

MAX_STATION_ID = 120
"""Leaves room for the connector in a device's id."""

StayHours = Annotated[float, Field(gt=0, le=24 * 366)]
Energy = Annotated[float, Field(gt=0, le=1e7)]

_LINES = ("L1", "L2", "L3")
_BETWEEN_LINES = tuple(f"{one}-{other}" for one in _LINES for other in _LINES if one != other)


def _a_websocket_url(text: str) -> str:
    url = urlsplit(text)
    if url.scheme not in ("ws", "wss") or not url.hostname or url.port == 0 or url.fragment:
        raise ValueError("must be ws://HOST/PATH or wss://HOST/PATH")
    if url.username or url.query:
        raise ValueError("must hold no login and no query; set upstream_password_file instead")
    return text.rstrip("/")


UpstreamUrl = Annotated[str, AfterValidator(_a_websocket_url)]


class StationSettings(BaseModel):
    """One charging station: `[stations.ID]`. Ratings are those of each connector."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    site: str | None = None
    max_a: Annotated[float, Field(ge=6, le=2000)] = 32.0
    phases: tuple[str, ...] = _LINES
    dc_kw: Annotated[float, Field(ge=1, le=1e6)] | None = None
    unit: Literal["A", "W"] | None = None
    default_a: Annotated[float, Field(ge=0, le=2000)] | None = None
    charge_first: bool = False
    password_file: Path | None = None
    upstream: UpstreamUrl | None = None
    upstream_password_file: Path | None = None

    @field_validator("phases", mode="before")
    @classmethod
    def _lines_of_the_site(cls, given: object) -> tuple[str, ...]:
        listed = given if isinstance(given, list | tuple) else _LINES if given == 3 else [given]
        phases = tuple(str(phase).upper() for phase in listed)
        to_neutral = 0 < len(set(phases)) == len(phases) and set(phases) <= set(_LINES)
        if not to_neutral and not (len(phases) == 1 and phases[0] in _BETWEEN_LINES):
            raise ValueError('must name lines, such as ["L2"], ["L1", "L2", "L3"] or ["L1-L2"]')
        return phases


class TagSettings(BaseModel):
    """A driver's card and habits: `[tags.ID]`. The id may hold the wildcards * and ?."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    allowed: bool = True
    departure: time | None = None
    stay_hours: StayHours | None = None
    energy_kwh: Energy | None = None
    capacity_kwh: Energy | None = None
    target_soc_percent: Annotated[float, Field(gt=0, le=100)] = 100.0
    priority: Annotated[int, Field(ge=-MAX_PRIORITY, le=MAX_PRIORITY)] = 0
    charge_first: bool = False

    @field_validator("departure", mode="before")
    @classmethod
    def _a_time_of_day(cls, given: object) -> time:
        try:
            return time.fromisoformat(str(given) if ":" in str(given) else "").replace(tzinfo=None)
        except ValueError:
            raise ValueError('must be a time of day, such as "07:30"') from None
