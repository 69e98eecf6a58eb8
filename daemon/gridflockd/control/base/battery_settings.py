"""A battery that `plan` and `replay` try out. The daemon's batteries register instead."""

from typing import Annotated

from pydantic import Field, field_validator

from gridflockd.control.base.phases import wiring_of
from gridflockd.control.base.tariff_settings import Table

_Rating = Annotated[float, Field(ge=0.001, le=1e6)]
_Percent = Annotated[float, Field(ge=0, le=100)]


class BatterySettings(Table):
    """`[batteries.NAME]`, with the fields of a registration."""

    capacity_kwh: Annotated[float, Field(gt=0, le=1e7)]
    power_kw: _Rating
    discharge_kw: _Rating | None = None
    soc_percent: _Percent = 50.0
    min_soc_percent: _Percent = 0.0
    efficiency: Annotated[float, Field(ge=0.1, le=1)] | None = None
    wear_per_kwh: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    site: str | None = None
    phases: tuple[str, ...] = ()

    @field_validator("phases")
    @classmethod
    def _a_wiring(cls, phases: tuple[str, ...]) -> tuple[str, ...]:
        wiring_of(phases)
        return phases

    @property
    def stored_kwh(self) -> float:
        return self.soc_percent / 100 * self.capacity_kwh

    @property
    def min_kwh(self) -> float:
        return self.min_soc_percent / 100 * self.capacity_kwh
