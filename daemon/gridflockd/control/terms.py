"""A registration checked against the settings, in the table's units."""

import math
from typing import NamedTuple

from gridflockd.control.commands import Registration, Rejected
from gridflockd.control.curves import KW, to_ms
from gridflockd.control.meters import FUTURE_MS
from gridflockd.control.payloads import shown
from gridflockd.control.settings import Settings
from gridflockd.control.times import format_time
from gridflockd.control.tree import Tree


class Terms(NamedTuple):
    """Each field but `windows` is a column of the table."""

    node: int
    energy_kwh: float
    efficiency: float
    rated_mw: int
    min_mw: int
    priority: int
    windows: list[list[int]]


def agree(wish: Registration, settings: Settings, tree: Tree, arrival: int, now: int) -> Terms:
    """Raises Rejected. `arrival` stands in for one that the registration leaves out."""
    _check_amounts(wish, settings)
    if wish.site not in tree.node_of:
        raise Rejected(f"site: {shown(str(wish.site))} is not a configured site")
    if wish.sent_at is not None and to_ms(wish.sent_at) > now + FUTURE_MS:
        raise Rejected("sent_at: is more than 5 minutes in the future; check the device's clock")
    rated = math.floor(wish.power_kw * KW + 1e-3)
    return Terms(
        tree.node_of[wish.site],
        float(wish.energy_kwh),
        wish.efficiency or settings.efficiency,
        rated,
        min(math.ceil(wish.min_power_kw * KW - 1e-3), rated),
        wish.priority,
        _windows(wish, settings, arrival, now),
    )


def _check_amounts(wish: Registration, settings: Settings) -> None:
    if not wish.power_kw >= 0.001:
        raise Rejected("power_kw: must be at least 0.001")
    if wish.power_kw > settings.max_power_kw:
        raise Rejected(
            f"power_kw: {wish.power_kw:g} is above the ceiling of {settings.max_power_kw:g} kW "
            f"(max_power_kw); if it is in watts, send {wish.power_kw / 1000:g}"
        )
    if not wish.energy_kwh >= 0:
        raise Rejected("energy_kwh: must not be negative")
    if wish.energy_kwh > settings.max_energy_kwh:
        raise Rejected(
            f"energy_kwh: {wish.energy_kwh:g} is above the ceiling of {settings.max_energy_kwh:g} "
            f"kWh (max_energy_kwh); if it is in watt-hours, send {wish.energy_kwh / 1000:g}"
        )
    if not 0 <= wish.min_power_kw <= wish.power_kw:
        raise Rejected(f"min_power_kw: must lie between 0 and power_kw ({wish.power_kw:g})")


def _windows(wish: Registration, settings: Settings, arrival: int, now: int) -> list[list[int]]:
    """Sorted and disjoint, as [start, end, 0]."""
    several = len(wish.windows) > 1
    field = "windows" if several else "departure"
    departure = to_ms(max(end for _, end in wish.windows))
    if departure <= now:
        raise Rejected(f"{field}: {format_time(departure / 1000)} is in the past")
    if departure - now > settings.max_stay_days * 86_400_000:
        raise Rejected(
            f"{field}: is more than {settings.max_stay_days:g} days away (max_stay_days)"
        )
    spans = [
        (arrival if start is None else to_ms(start), to_ms(end)) for start, end in wish.windows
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
