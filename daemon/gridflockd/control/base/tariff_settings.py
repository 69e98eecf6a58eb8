"""The settings that the fleet and each site have alike: what its connection costs and measures."""

from contextlib import suppress
from datetime import time
from typing import Annotated, Literal, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

Day = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
DAYS: tuple[Day, ...] = get_args(Day)
MONTHS = tuple(range(1, 13))

NonNegative = Annotated[float, Field(ge=0)]
Limit = Annotated[float, Field(ge=0, le=1e9)]
Price = Annotated[float, Field(ge=-1e9, le=1e9)]


def _time_of_day(given: object) -> time:
    with suppress(ValueError):
        moment = time.fromisoformat(str(given).zfill(5).replace("24:00", "00:00"))
        if moment.tzinfo is None and ":" in str(given):
            return moment
    raise ValueError('must be a local time of day, such as "06:00"')


def _whole(given: object) -> object:
    """An environment variable is text."""
    return int(given) if isinstance(given, str) and given.isdecimal() else given


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Fee(Table):
    """Added to the price while the local clock and calendar match: `[[fees]]`.

    An end that is not after the start is on the next day.
    """

    per_kwh: Price
    start: Annotated[time, BeforeValidator(_time_of_day)] = time()
    end: Annotated[time, BeforeValidator(_time_of_day)] = time()
    days: Annotated[tuple[Day, ...], Field(min_length=1)] = DAYS
    months: Annotated[tuple[Annotated[int, Field(ge=1, le=12)], ...], Field(min_length=1)] = MONTHS


class Connection(Table):
    """docs/reference/tariffs.md and docs/reference/meter.md explain each setting."""

    price_per_kwh: Price | None = None
    export_price_per_kwh: Price | None = None
    fees: Annotated[tuple[Fee, ...], Field(max_length=100)] = ()
    tax_percent: Annotated[float, Field(ge=0, le=1000)] | None = None
    peak_price: NonNegative | None = None
    peak_minutes: Annotated[Literal[15, 30, 60], BeforeValidator(_whole)] | None = None
    peak_so_far_kw: Limit | None = None
    export_limit_kw: Limit | None = None
    meter: bool | None = None
    meter_timeout_seconds: Annotated[float, Field(ge=1, le=86_400)] | None = None

    @property
    def has_tariff(self) -> bool:
        prices = (self.price_per_kwh, self.export_price_per_kwh, self.tax_percent, self.peak_price)
        return bool(self.fees) or prices != (None,) * len(prices)
