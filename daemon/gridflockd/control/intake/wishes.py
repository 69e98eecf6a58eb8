"""What a driver or an operator asks of a session, over the head of the device that registered it.

A wish lasts for the session, until the device itself states another value. A registration that only
repeats itself, or that calls its value a guess, leaves the wish standing.
"""

from gridflockd.control.base.curves import to_ms
from gridflockd.control.base.inputs import Registration, Rejected, Wish
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.times import format_time
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.intake.registration import CheckedRegistration


def grant(
    table: DeviceTable,
    row: int,
    in_force: CheckedRegistration,
    wish: Wish,
    settings: Settings,
    now: int,
) -> CheckedRegistration:
    """The registration with the wish in it. Raises Rejected, and then changes nothing."""
    if wish.session_id not in (None, table.session_id[row]):
        raise Rejected("session_id: that session has ended")
    if wish.energy_kwh is not None and wish.energy_kwh > settings.max_energy_kwh:
        raise Rejected(f"energy_kwh: is above {settings.max_energy_kwh:g} kWh (max_energy_kwh)")
    granted = in_force
    if wish.departure is not None:
        windows = _until(in_force.windows, to_ms(wish.departure), settings, now)
        if not table.overruled_departure_ms[row]:
            table.overruled_departure_ms[row] = in_force.windows[-1][1]
        granted = granted._replace(windows=windows, departure_guessed=False)
    if wish.energy_kwh is not None:
        if table.overruled_target[row] < 0:
            table.overruled_target[row] = _target(in_force)
        granted = granted._replace(energy_kwh=wish.energy_kwh, target_soc_percent=-1.0)
    if wish.charge_now and table.overruled_reserve_kwh[row] < 0:
        table.overruled_reserve_kwh[row] = in_force.reserve_kwh
    elif wish.charge_now is False and table.overruled_reserve_kwh[row] >= 0:
        granted = granted._replace(reserve_kwh=table.overruled_reserve_kwh.item(row))
        table.overruled_reserve_kwh[row] = -1
    table.touch(row)
    return _hurried(table, row, granted)


def uphold(
    table: DeviceTable,
    row: int,
    in_force: CheckedRegistration,
    checked: CheckedRegistration,
    registration: Registration,
) -> CheckedRegistration:
    """A further registration of the same session, with the wishes that outlive it."""
    upheld = checked
    if overruled_ms := table.overruled_departure_ms[row]:
        stands = checked.departure_guessed or checked.windows[-1][1] == overruled_ms
        table.overruled_departure_ms[row] = checked.windows[-1][1] * stands
        if stands:
            upheld = upheld._replace(windows=in_force.windows, departure_guessed=False)
    if (overruled := table.overruled_target[row]) >= 0:
        stands = registration.energy_guessed or _target(checked) == overruled
        table.overruled_target[row] = _target(checked) if stands else -1
        if stands:
            upheld = upheld._replace(energy_kwh=in_force.energy_kwh, target_soc_percent=-1.0)
    if table.overruled_reserve_kwh[row] >= 0:
        table.overruled_reserve_kwh[row] = checked.reserve_kwh
    return _hurried(table, row, upheld)


def standing(table: DeviceTable, row: int) -> list[str]:
    """The fields of `Wish` that are in force."""
    flags = {
        "departure": table.overruled_departure_ms[row] > 0,
        "energy_kwh": table.overruled_target[row] >= 0,
        "charge_now": table.overruled_reserve_kwh[row] >= 0,
    }
    return [name for name, stands in flags.items() if stands]


def _target(checked: CheckedRegistration) -> float:
    """What stays the same while a device repeats its aim: a state of charge, or an energy."""
    return checked.energy_kwh if checked.target_soc_percent < 0 else checked.target_soc_percent


def _hurried(table: DeviceTable, row: int, checked: CheckedRegistration) -> CheckedRegistration:
    hurried = table.overruled_reserve_kwh[row] >= 0
    return checked._replace(reserve_kwh=checked.energy_kwh) if hurried else checked


def _until(
    windows: list[list[int]], departure: int, settings: Settings, now: int
) -> list[list[int]]:
    if departure <= now:
        raise Rejected(f"departure: {format_time(departure / 1000)} is in the past")
    if departure - now > settings.max_stay_days * 86_400_000:
        raise Rejected(f"departure: is more than {settings.max_stay_days:g} days away")
    if not (begun := [window for window in windows if window[0] < departure]):
        raise Rejected("departure: must be after the arrival")
    last_end = departure if len(begun) == len(windows) else min(begun[-1][1], departure)
    return [*begun[:-1], [begun[-1][0], last_end, 0]]
