"""A registration checked against the settings, in the table's units."""

import hashlib
import math
from typing import NamedTuple

from gridflockd.control.base.curves import KW, to_ms
from gridflockd.control.base.inputs import Registration, Rejected, shown
from gridflockd.control.base.phases import wiring_of
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.base.times import LATEST_S, format_time
from gridflockd.control.intake.clocks import FUTURE_MS

_CARS_MIN_SOC_PERCENT = 20.0


class CheckedRegistration(NamedTuple):
    """Each field but `windows` is a column of the table."""

    node: int
    energy_kwh: float
    efficiency: float
    rated_milliwatt: int
    min_milliwatt: int
    priority: int
    reserve_kwh: float
    precondition_ms: int
    departure_guessed: bool
    driver: int
    capacity_kwh: float
    soc_percent: float
    target_soc_percent: float
    wiring: int
    confirms: bool
    discharge_milliwatt: int
    min_soc_percent: float
    wear_per_kwh: float
    windows: list[list[int]]


def check_registration(
    registration: Registration, settings: Settings, tree: SiteTree, arrival: int, now: int
) -> CheckedRegistration:
    """Raises Rejected. `arrival` stands in for one that the registration leaves out."""
    if registration.discharge_kw:
        _check_battery(registration, settings)
    energy_kwh, target_soc_percent = _target(registration, settings)
    _check_amounts(registration, energy_kwh, settings)
    if registration.site not in tree.node_of:
        raise Rejected(f"site: {shown(str(registration.site))} is not a configured site")
    if registration.sent_at is not None and to_ms(registration.sent_at) > now + FUTURE_MS:
        raise Rejected("sent_at: is more than 5 minutes in the future; check the device's clock")
    rated = math.floor(registration.power_kw * KW + 1e-3)
    return CheckedRegistration(
        tree.node_of[registration.site],
        energy_kwh,
        registration.efficiency or settings.efficiency,
        rated,
        min(math.ceil(registration.min_power_kw * KW - 1e-3), rated),
        registration.priority,
        float(registration.reserve_kwh),
        to_ms(registration.precondition_minutes * 60),
        registration.departure_guessed,
        _digest(registration.driver),
        registration.capacity_kwh or 0.0,
        -1.0 if registration.soc_percent is None else registration.soc_percent,
        target_soc_percent,
        _wiring(registration),
        registration.confirms,
        math.floor(registration.discharge_kw * KW + 1e-3),
        _min_soc_percent(registration),
        float(registration.wear_per_kwh),
        _windows(registration, settings, arrival, now),
    )


def _check_ceiling(field: str, power_kw: float, settings: Settings) -> None:
    if power_kw > settings.max_power_kw:
        raise Rejected(
            f"{field}: {power_kw:g} is above the ceiling of {settings.max_power_kw:g} kW "
            f"(max_power_kw); if it is in watts, send {power_kw / 1000:g}"
        )


def _is_stationary(registration: Registration) -> bool:
    return registration.windows[-1][1] >= LATEST_S


def _check_battery(registration: Registration, settings: Settings) -> None:
    discharge_kw, target = registration.discharge_kw, registration.target_soc_percent
    if not discharge_kw >= 0.001:
        raise Rejected("discharge_kw: must be 0, or at least 0.001")
    _check_ceiling("discharge_kw", discharge_kw, settings)
    if registration.min_power_kw > discharge_kw:
        raise Rejected(f"min_power_kw: must not be above discharge_kw ({discharge_kw:g})")
    if registration.capacity_kwh is None:
        raise Rejected("capacity_kwh: is required with discharge_kw")
    if target is not None and (registration.min_soc_percent or 0) > target:
        raise Rejected("min_soc_percent: must not be above target_soc_percent")
    if not _is_stationary(registration):
        if registration.soc_percent is None:
            raise Rejected("soc_percent: is required for a car with discharge_kw")
    elif registration.energy_kwh or registration.reserve_kwh or registration.precondition_minutes:
        raise Rejected("departure: is required with energy_kwh, reserve_kwh or preconditioning")


def _min_soc_percent(registration: Registration) -> float:
    """Unless it says otherwise, a car is not emptied."""
    if not registration.discharge_kw:
        return 0.0
    if registration.min_soc_percent is not None or _is_stationary(registration):
        return float(registration.min_soc_percent or 0)
    return float(min(registration.soc_percent or 0, _CARS_MIN_SOC_PERCENT))


def _wiring(registration: Registration) -> int:
    try:
        return wiring_of(registration.phases)
    except ValueError as fault:
        raise Rejected(f"phases: {fault}") from None


def _digest(driver: str | None) -> int:
    if driver is None:
        return 0
    return 1 + int.from_bytes(hashlib.blake2s(driver.encode(), digest_size=6).digest())


def _target(registration: Registration, settings: Settings) -> tuple[float, float]:
    """The energy to store, and the state of charge that it stands for, or -1."""
    capacity_kwh, target = registration.capacity_kwh, registration.target_soc_percent
    if capacity_kwh is not None and capacity_kwh > settings.max_energy_kwh:
        raise Rejected(
            f"capacity_kwh: {capacity_kwh:g} is above the ceiling of {settings.max_energy_kwh:g} "
            f"kWh (max_energy_kwh); if it is in watt-hours, send {capacity_kwh / 1000:g}"
        )
    if _is_stationary(registration):
        return 0.0, -1.0 if target is None else target
    if registration.energy_kwh is not None:
        if target is not None:
            raise Rejected("target_soc_percent: give either this or energy_kwh, not both")
        return float(registration.energy_kwh), -1.0
    if capacity_kwh is None and registration.soc_percent is None and target is None:
        raise Rejected("energy_kwh: is required, unless there are capacity_kwh and soc_percent")
    if capacity_kwh is None or registration.soc_percent is None:
        missing = "capacity_kwh" if capacity_kwh is None else "soc_percent"
        raise Rejected(f"{missing}: is required for a target that is a state of charge")
    target = 100.0 if target is None else target
    return max(target - registration.soc_percent, 0) * capacity_kwh / 100, target


def _check_amounts(registration: Registration, energy_kwh: float, settings: Settings) -> None:
    power_kw = registration.power_kw
    if not power_kw >= 0.001:
        raise Rejected("power_kw: must be at least 0.001")
    _check_ceiling("power_kw", power_kw, settings)
    if not energy_kwh >= 0:
        raise Rejected("energy_kwh: must not be negative")
    if energy_kwh > settings.max_energy_kwh:
        raise Rejected(
            f"energy_kwh: {energy_kwh:g} is above the ceiling of {settings.max_energy_kwh:g} "
            f"kWh (max_energy_kwh); if it is in watt-hours, send {energy_kwh / 1000:g}"
        )
    if not 0 <= registration.min_power_kw <= power_kw:
        raise Rejected(f"min_power_kw: must lie between 0 and power_kw ({power_kw:g})")


def _windows(
    registration: Registration, settings: Settings, arrival: int, now: int
) -> list[list[int]]:
    """Sorted and disjoint, as [start, end, 0]."""
    several = len(registration.windows) > 1
    field = "windows" if several else "departure"
    departure = to_ms(max(end for _, end in registration.windows))
    if departure <= now:
        raise Rejected(f"{field}: {format_time(departure / 1000)} is in the past")
    if departure - now > settings.max_stay_days * 86_400_000 and not _is_stationary(registration):
        raise Rejected(
            f"{field}: is more than {settings.max_stay_days:g} days away (max_stay_days)"
        )
    spans = [
        (arrival if start is None else to_ms(start), to_ms(end))
        for start, end in registration.windows
    ]
    for index, (start, end) in enumerate(spans):
        if end <= start:
            raise Rejected(
                f"windows[{index}].end: must be after its start"
                if several
                else "departure: must be after arrival (in windows, end after start)"
            )
    merged: list[list[int]] = []
    for start, end in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], end)
        else:
            merged.append([start, end, 0])
    return merged
