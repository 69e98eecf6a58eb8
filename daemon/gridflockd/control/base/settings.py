"""The planning settings, shared by the daemon, `gridflock plan` and replay."""
# ruff: noqa: RUF012  (pydantic copies a default for each instance)

from contextlib import suppress
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import Field, field_validator, model_validator

from gridflockd.control.base.battery_settings import BatterySettings
from gridflockd.control.base.names import name_fault
from gridflockd.control.base.signal_kinds import Role, Signal, signal_names
from gridflockd.control.base.stations import (
    MAX_STATION_ID,
    Energy,
    StationSettings,
    StayHours,
    TagSettings,
)
from gridflockd.control.base.tariff_settings import Connection, Limit, NonNegative, Table

Positive = Annotated[float, Field(gt=0)]
Power = Annotated[float, Field(ge=-1e9, le=1e9)]
Current = Annotated[float, Field(ge=0, le=1e5)]
Voltage = Annotated[float, Field(ge=50, le=1000)]

Method = Literal[
    "exact", "individual", "subsets", "combinatorial", "greedy1", "greedy2", "full_availability"
]
Unit = Literal[
    "per_kwh", "cents_per_kwh", "per_mwh", "kw", "w", "mw", "a", "g_per_kwh", "kg_per_kwh"
]
Path = Annotated[str, Field(min_length=1, max_length=200)]


class SiteSettings(Connection):
    """A circuit, garage or feeder: `[sites.NAME]`."""

    limit_kw: Limit | None = None
    parent: str | None = None
    demand_kw: Power = 0.0
    safe_demand_kw: Power | None = None
    limit_a: Current | None = None
    imbalance_a: Current | None = None
    voltage_v: Voltage | None = None
    line_voltage_v: Voltage | None = None
    default_stay_hours: StayHours | None = None
    default_energy_kwh: Energy | None = None
    flat: bool = False


class FeedSettings(Table):
    """A signal that arrives on somebody else's topic: `[feeds.NAME]`."""

    topic: Annotated[str, Field(min_length=1)]
    unit: Unit
    signal: str | None = None
    series: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    add: bool = False
    scale: Annotated[float, Field(ge=-1e6, le=1e6)] = 1.0
    path: Path | None = None
    current_path: Path | Annotated[tuple[Path, ...], Field(min_length=1, max_length=3)] | None = (
        None
    )
    line: Literal["L1", "L2", "L3"] | None = None

    @field_validator("topic")
    @classmethod
    def _one_topic(cls, topic: str) -> str:
        if "+" in topic or "#" in topic:
            raise ValueError("give one topic, without the wildcards + and #")
        return topic


class GatewaySettings(Table):
    """The device ids kept for one gateway: `[gateways.NAME]`."""

    device_prefix: Annotated[str, Field(min_length=1)]


class Settings(Connection):
    """Everything that shapes a plan. docs/reference/settings.md explains each setting."""

    slot_minutes: Annotated[int, Field(ge=1, le=1440)] = 15
    horizon_hours: Annotated[float, Field(gt=0, le=24 * 14)] = 24.0
    timezone: str = "UTC"
    forecast: bool = True
    method: Method = "exact"
    tie_break: Literal["flattest", "earliest"] | None = None
    departure_margin_minutes: float | Literal["auto"] = "auto"
    replan_all_devices: Annotated[int, Field(ge=0)] = 2000

    limit_kw: Limit | None = None
    safe_demand_kw: Power | None = None
    sites: dict[str, SiteSettings] = {}
    ramp_kw: Positive | None = None
    carbon_price_per_kg: NonNegative = 0.0
    feeds: dict[str, FeedSettings] = {}

    efficiency: Annotated[float, Field(ge=0.1, le=1)] = 1.0
    min_on_minutes: NonNegative = 0.0
    min_off_minutes: NonNegative = 0.0
    reaction_seconds: Annotated[float, Field(ge=0, le=600)] = 15.0
    overstay_hours: Annotated[float, Field(ge=0, le=24 * 14)] = 0.0
    valid_minutes: Annotated[float, Field(ge=0.05, le=1e7)] = 30.0
    silence_minutes: Positive = 5.0
    battery_timeout_seconds: Annotated[float, Field(ge=1, le=1e9)] | None = None
    fallback: Literal["share", "zero"] = "share"
    batteries: dict[str, BatterySettings] = {}

    stations: dict[str, StationSettings] = {}
    tags: dict[str, TagSettings] = {}
    allowed_tags: Literal["all", "listed"] = "all"
    default_stay_hours: StayHours = 8.0
    default_energy_kwh: Energy = 20.0

    gateways: dict[str, GatewaySettings] = {}
    max_power_kw: Annotated[float, Field(gt=0, le=1e6)] = 1000.0
    max_energy_kwh: Annotated[float, Field(gt=0, le=1e7)] = 2000.0
    max_stay_days: Annotated[float, Field(gt=0, le=366)] = 31.0
    max_devices: Annotated[int, Field(ge=1)] = 2_000_000
    max_messages_per_minute: Annotated[int, Field(ge=1)] = 600

    @field_validator("slot_minutes")
    @classmethod
    def _divides_the_day(cls, minutes: int) -> int:
        if 1440 % minutes:
            raise ValueError("must divide the day evenly, as 5, 15, 30 and 60 do")
        return minutes

    @field_validator("departure_margin_minutes", mode="plain")
    @classmethod
    def _auto_or_minutes(cls, margin: object) -> float | str:
        if margin == "auto":
            return "auto"
        with suppress(ValueError):
            if 0 <= (minutes := float(str(margin))) <= 1e6:
                return minutes
        raise ValueError('must be "auto", or a number of minutes from 0 to 1000000')

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f"unknown time zone {name!r}; give one like Europe/Oslo") from None
        return name

    @field_validator("sites")
    @classmethod
    def _form_a_tree(cls, sites: dict[str, SiteSettings]) -> dict[str, SiteSettings]:
        for name in sites:
            if fault := name_fault(name):
                raise ValueError(f"the site name {name!r} {fault}")
            path = [name]
            while (parent := sites[path[-1]].parent) is not None:
                if parent not in sites:
                    raise ValueError(f"site {path[-1]!r} has the unknown parent {parent!r}")
                if parent in path:
                    raise ValueError(f"the parents form a cycle: {' -> '.join([*path, parent])}")
                path.append(parent)
        return sites

    @field_validator("gateways")
    @classmethod
    def _keep_apart(cls, gateways: dict[str, GatewaySettings]) -> dict[str, GatewaySettings]:
        ordered = sorted((gateway.device_prefix, name) for name, gateway in gateways.items())
        for index in range(1, len(ordered)):
            (short, first), (long, second) = ordered[index - 1], ordered[index]
            if long.startswith(short):
                raise ValueError(f"the device prefixes of {first!r} and {second!r} overlap")
        return gateways

    @field_validator("tags")
    @classmethod
    def _in_any_case(cls, tags: dict[str, TagSettings]) -> dict[str, TagSettings]:
        folded = {name.casefold(): tag for name, tag in tags.items()}
        if len(folded) < len(tags):
            raise ValueError("two tags differ only in case, which OCPP ignores")
        return folded

    @model_validator(mode="after")
    def _stations_have_a_place(self) -> Self:
        for name, station in self.stations.items():
            too_long = (
                len(name) > MAX_STATION_ID and f"must have at most {MAX_STATION_ID} characters"
            )
            if fault := too_long or name_fault(name):
                raise ValueError(f"stations: the id {name!r} {fault}")
            if station.site is not None and station.site not in self.sites:
                raise ValueError(f"stations.{name}.site: {station.site!r} is not a configured site")
        return self

    @model_validator(mode="after")
    def _batteries_could_register(self) -> Self:
        for name, battery in self.batteries.items():
            if battery.site is not None and battery.site not in self.sites:
                raise ValueError(
                    f"batteries.{name}.site: {battery.site!r} is not a configured site"
                )
            if max(battery.power_kw, battery.discharge_kw or 0) > self.max_power_kw:
                raise ValueError(
                    f"batteries.{name}: a rating is above max_power_kw; is it in watts?"
                )
            if battery.capacity_kwh > self.max_energy_kwh:
                raise ValueError(f"batteries.{name}.capacity_kwh: is above max_energy_kwh")
        return self

    @model_validator(mode="after")
    def _feeds_fit_their_signals(self) -> Self:
        for name, feed in self.feeds.items():
            if "+" in (key := feed.signal or name) or not (units := self.signal_units(key)):
                raise ValueError(
                    f"feeds.{name}: {key!r} is no signal; set signal to one of {signal_names()}, "
                    "for a configured site"
                )
            if feed.unit not in units:
                raise ValueError(f"feeds.{name}.unit: must be one of {', '.join(units)}")
            role = Signal.of(key).kind.role
            if feed.add and role is Role.LIMIT:
                raise ValueError(f"feeds.{name}.add: limits do not add up")
            if feed.current_path and role not in (Role.METER, Role.DEMAND):
                raise ValueError(f"feeds.{name}.current_path: only a meter has currents")
            if feed.line and feed.unit != "a":
                raise ValueError(f'feeds.{name}.line: is for a current, with unit = "a"')
        return self

    def signal_units(self, key: str) -> tuple[str, ...]:
        """The units that a signal may come in, its own first; none for an unknown signal."""
        signal = Signal.of(key)
        if not signal.word or not (signal.site is None or signal.site in self.sites):
            return ()
        if signal.part is not None and (
            signal.part not in self.feeds or self.signal_of(signal.part) != signal
        ):
            return ()
        return signal.kind.units

    def signal_of(self, feed: str) -> Signal:
        settings = self.feeds[feed]
        return Signal.of(settings.signal or feed)._replace(part=feed if settings.add else None)

    def connection(self, site: str | None) -> "SiteSettings | Settings":
        return self if site is None else self.sites[site]

    @property
    def connections(self) -> "list[SiteSettings | Settings]":
        """By node."""
        return [*self.sites.values(), self]

    def peak_window_s(self, site: str | None) -> float:
        """The time over which a peak is a mean."""
        own = self.connection(site)
        usual = 15 if site is not None and own.peak_price else self.slot_minutes
        return 60.0 * (own.peak_minutes or self.peak_minutes or usual)

    @property
    def needs_whole_slots(self) -> bool:
        """Whether the plan comes from a solver whose terms are the slots of the grid."""
        return self.method != "exact" or self.ramp_kw is not None or self.peak_price is not None

    @property
    def reaction_ms(self) -> int:
        return round(self.reaction_seconds * 1000)

    @property
    def slot_s(self) -> float:
        return self.slot_minutes * 60.0
