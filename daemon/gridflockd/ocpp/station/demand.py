"""When a car leaves and what it needs: its own word, else habits, else history, else defaults.

The driver's word goes to the daemon, which lets it stand over any guess from here.
"""

from collections.abc import Sequence
from datetime import datetime, time, timedelta
from fnmatch import fnmatchcase
from statistics import fmean
from typing import NamedTuple
from zoneinfo import ZoneInfo

from gridflockd.control.base.settings import Settings
from gridflockd.control.base.stations import TagSettings
from gridflockd.ocpp.station.context import NEVER, Context
from gridflockd.ocpp.station.state import Source, Transaction
from gridflockd.ocpp.wire.dialect import Needs

# The daemon ends a session at its departure, so a car that is still there is kept on before then.
EXTEND_BEFORE_S = 20.0
EXTENSION_S = 2 * 3600.0

_TOP_UP_FROM = 0.95
_TOP_UP_SHARE = 0.5
_LEAST_TOP_UP_KWH = 5.0
_ENOUGH_STAYS = 3
_SIMILAR_ARRIVAL_S = 3 * 3600
_LEAST_STAY_S = 600.0
_LEAST_STAY_KWH = 0.5
_DAY_S = 86_400
_NO_HABITS = TagSettings()


class Stay(NamedTuple):
    """An earlier transaction of the same tag."""

    started_at: float
    ended_at: float
    energy_kwh: float
    slept: bool


def habits_of(settings: Settings, tag: str | None) -> TagSettings | None:
    """The tag's own table, else the first whose pattern fits. Case does not matter."""
    folded = (tag or "").casefold()
    if not folded or folded in settings.tags:
        return settings.tags.get(folded)
    fitting = (each for pattern, each in settings.tags.items() if fnmatchcase(folded, pattern))
    return next(fitting, None)


def is_allowed(settings: Settings, tag: str | None) -> bool:
    habits = habits_of(settings, tag)
    return habits.allowed if habits else settings.allowed_tags == "all"


def guess(context: Context, transaction: Transaction, history: Sequence[Stay], now: float) -> None:
    """Fill in what the car has not said."""
    demand, habits = transaction.demand, habits_of(context.settings, transaction.tag) or _NO_HABITS
    stays = [
        stay
        for stay in history
        if stay.ended_at - stay.started_at >= _LEAST_STAY_S and stay.energy_kwh >= _LEAST_STAY_KWH
    ]
    if demand.departure_from != "car":
        stay_s, demand.departure_from = _stay(context, transaction.started_at, habits, stays)
        demand.departure = _within_reach(context, transaction.started_at + stay_s, now)
    if demand.energy_from != "car":
        demand.energy_kwh, demand.energy_from = _energy(context, habits, stays)
        fill_battery(context, transaction)
    slept = any(stay.slept for stay in history)
    demand.charge_first = context.config.charge_first or habits.charge_first or slept
    demand.awaits_history = False


def fill_battery(context: Context, transaction: Transaction) -> None:
    """A state of charge and the tag's battery tell the energy better than its habit does."""
    habits, demand = habits_of(context.settings, transaction.tag), transaction.demand
    soc_percent = transaction.meter.first_soc_percent
    if habits and habits.capacity_kwh and soc_percent is not None and demand.energy_from != "car":
        demand.energy_kwh = (
            habits.capacity_kwh * max(habits.target_soc_percent - soc_percent, 0) / 100
        )
        demand.energy_from = "state of charge"


def hear_car(context: Context, transaction: Transaction, needs: Needs, now: float) -> None:
    demand, car = transaction.demand, transaction.car
    if needs.departure is not None and needs.departure > now + EXTEND_BEFORE_S:
        demand.departure = _within_reach(context, needs.departure, now)
        demand.departure_from = "car"
    if needs.energy_kwh is not None:
        stored_kwh = transaction.meter.energy_kwh * context.settings.efficiency
        demand.energy_kwh, demand.energy_from = stored_kwh + needs.energy_kwh, "car"
    car.max_a, car.max_kw, car.periods = needs.max_a, needs.max_kw, needs.periods
    car.is_dc = needs.is_dc
    context.dirty = True


def is_energy_guessed(transaction: Transaction) -> bool:
    return transaction.demand.energy_from in ("tag", "history", "site")


def outlive(context: Context, transaction: Transaction, drawn_kwh: float, now: float) -> float:
    """A guess never stops a car: it grows when the car proves it wrong. Returns when to return."""
    demand = transaction.demand
    stored_kwh = drawn_kwh * context.settings.efficiency
    if is_energy_guessed(transaction) and stored_kwh >= _TOP_UP_FROM * demand.energy_kwh:
        demand.energy_kwh = stored_kwh + max(_TOP_UP_SHARE * stored_kwh, _LEAST_TOP_UP_KWH)
    if now >= demand.departure - EXTEND_BEFORE_S:
        demand.departure = _within_reach(context, now + EXTENSION_S, now)
        demand.departure_from = "overstay"
    due = demand.departure - EXTEND_BEFORE_S
    return due if due > now else NEVER


def _within_reach(context: Context, departure: float, now: float) -> float:
    return float(int(min(departure, now + 0.99 * context.settings.max_stay_days * _DAY_S)))


def _default(context: Context, name: str) -> float:
    """The setting of the nearest site that has it, or else the fleet's."""
    site = context.config.site
    while site is not None and getattr(context.settings.sites[site], name) is None:
        site = context.settings.sites[site].parent
    return float(getattr(context.settings if site is None else context.settings.sites[site], name))


def _stay(
    context: Context, arrival: float, habits: TagSettings, stays: Sequence[Stay]
) -> tuple[float, Source]:
    by_habit = [] if habits.stay_hours is None else [habits.stay_hours * 3600]
    if habits.departure is not None:
        by_habit.append(_next(habits.departure, arrival, context.settings.timezone) - arrival)
    if by_habit:
        return min(by_habit), "tag"
    usual_s = _default(context, "default_stay_hours") * 3600
    if not stays:
        return usual_s, "site"
    lengths_s = sorted(_lengths_s(arrival, stays))
    middle_s = max(lengths_s[(len(lengths_s) - 1) // 2], _LEAST_STAY_S)
    return middle_s if len(stays) >= _ENOUGH_STAYS else min(middle_s, usual_s), "history"


def _lengths_s(arrival: float, stays: Sequence[Stay]) -> list[float]:
    """Drivers who come at about the same hour leave at the same hour, not after the same time."""
    later_s = [(arrival - stay.started_at + _DAY_S / 2) % _DAY_S - _DAY_S / 2 for stay in stays]
    lengths_s = [stay.ended_at - stay.started_at for stay in stays]
    similar_s = [
        length - later
        for length, later in zip(lengths_s, later_s, strict=True)
        if abs(later) <= min(_SIMILAR_ARRIVAL_S, length / 2)
    ]
    return similar_s if len(similar_s) >= _ENOUGH_STAYS else lengths_s


def _energy(context: Context, habits: TagSettings, stays: Sequence[Stay]) -> tuple[float, Source]:
    if habits.energy_kwh is not None:
        return habits.energy_kwh, "tag"
    if stays:
        return fmean(stay.energy_kwh for stay in stays) * context.settings.efficiency, "history"
    return _default(context, "default_energy_kwh"), "site"


def _next(clock: time, after: float, zone: str) -> float:
    local = datetime.fromtimestamp(after, ZoneInfo(zone))
    today = datetime.combine(local.date(), clock, local.tzinfo)
    return (today if today.timestamp() > after else today + timedelta(days=1)).timestamp()
