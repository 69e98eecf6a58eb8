"""Play a log into the daemon's own controller, telling it each thing only when it became known."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

from gridflockd.control.base.inputs import Registration
from gridflockd.control.base.outputs import Setpoint
from gridflockd.control.base.settings import Settings
from gridflockd.control.controller import Controller
from gridflockd.control.planning.forecast import HISTORY_S
from gridflockd.control.signals.intervals import Intervals
from gridflockd.files.numbers import Floats
from gridflockd.files.session_log import MAX_STAY_DAYS
from gridflockd.offline.case import Case
from gridflockd.offline.charging import Charging, Storing
from gridflockd.replay.batteries import Batteries

DAY_AHEAD_AT = time(13)

_DAY_S = 86_400
# Ideal devices never fall silent and no message is lost, so nothing needs renewing.
_NEVER_RENEWED = {"valid_minutes": 1e6, "silence_minutes": 1e7, "battery_timeout_seconds": 1e9}


@dataclass
class Replayed:
    charging: Charging
    steps: int
    faults: Counter[str]
    storing: Storing


def run_controller(
    case: Case, progress: Callable[[float], None] | None = None, *, known_prices: bool = False
) -> Replayed:
    """Devices register on arrival and follow their schedules exactly. Cars have no meter, unless a
    battery needs that to feed them."""
    controller = Controller(settings_for(case).model_copy(update=_NEVER_RENEWED), durable=False)
    log, signals, devices = case.sessions, Publisher(case, known_prices), _Devices()
    history, truth = History(case), (log.departure_s, log.energy_kwh)
    arrivals_s = [*log.arrival_s.tolist(), math.inf]
    now_s, all_gone_s, row, steps = case.start_s, case.start_s, 0, 0
    faults, batteries = Counter[str](), Batteries(case, controller, for_cars=True)
    while now_s < case.end_s and len(log):
        signals.publish(controller, now_s)
        history.teach(controller, now_s)
        while arrivals_s[row] <= now_s:
            controller.register(str(row), registration(case, row, truth), now_s)
            all_gone_s, row = max(all_gone_s, log.departure_s[row]), row + 1
        for setpoint in settle(controller, batteries, faults, now_s):
            devices.obey(setpoint, now_s)
        steps += 1
        if progress:
            progress(now_s)
        due_s = min(controller.next_plan_due(now_s), signals.next_s)
        if len(batteries):  # They hand room over to cars, which takes more than plans.
            due_s = min(max(controller.next_due(now_s), now_s + 0.001), due_s)
        now_s = min(arrivals_s[row], due_s if due_s < all_gone_s or len(batteries) else math.inf)
    return Replayed(devices.finish(), steps, faults, batteries.finish(case.end_s))


def settle(
    controller: Controller, batteries: Batteries, faults: Counter[str], now_s: float
) -> Iterator[Setpoint]:
    """Plan, and let batteries answer, until nothing more happens. Yields the cars' setpoints."""
    batteries.run_until(now_s)
    while True:
        faults.update(make_plans(controller, now_s))
        yield from (each for each in controller.step(now_s) if not batteries.takes(each))
        if not batteries.report():
            return


def settings_for(case: Case) -> Settings:
    longest = {"max_stay_days": MAX_STAY_DAYS + 1, "overstay_hours": 0.0}
    return case.settings.model_copy(update=longest)


def make_plans(controller: Controller, now_s: float) -> Iterator[str]:
    """Yields each failure of the solver."""
    while job := controller.snapshot(now_s):
        outcome = job.solve()
        controller.adopt(outcome, now_s)
        if outcome.error:
            yield outcome.error


def registration(case: Case, row: int, told: tuple[Floats, Floats]) -> Registration:
    """`told` has the departures and the energies."""
    log = case.sessions
    departure_s, energy_kwh = (column[row] for column in told)
    return Registration(
        windows=((float(log.arrival_s[row]), float(departure_s)),),
        energy_kwh=float(energy_kwh),
        power_kw=float(log.power_kw[row]),
        min_power_kw=float(log.min_power_kw[row]),
        site=log.site[row] if log.site[row] in case.settings.sites else None,
        priority=int(log.priority[row]),
        phases=log.phases[row],
        driver=log.driver[row] or None,
    )


class _Devices:
    """Each follows its latest schedule until the next one comes."""

    def __init__(self) -> None:
        self._held: dict[str, tuple[float, Setpoint]] = {}
        self._drawn: list[tuple[int, float, float, float]] = []

    def obey(self, setpoint: Setpoint, now_s: float) -> None:
        self._close(setpoint.device, now_s)
        if not setpoint.ended:
            self._held[setpoint.device] = now_s, setpoint

    def finish(self) -> Charging:
        for device in list(self._held):
            self._close(device, math.inf)
        return Charging.of(self._drawn)

    def _close(self, device: str, now_s: float) -> None:
        if device in self._held:
            since_s, setpoint = self._held.pop(device)
            for start_s, end_s, power_kw in setpoint.schedule:
                if start_s >= now_s:
                    break
                self._drawn.append(
                    (int(device), max(start_s, since_s), min(end_s, now_s), power_kw)
                )


class History:
    """Sessions from before the replayed range, each told to the forecast once it has ended."""

    def __init__(self, case: Case) -> None:
        earlier = case.earlier or case.sessions.take(case.sessions.row[:0])
        recent = earlier.take(earlier.arrival_s > case.start_s - HISTORY_S - _DAY_S)
        self._untold = recent.take(recent.departure_s.argsort())
        self._efficiency = case.settings.efficiency

    def teach(self, controller: Controller, now_s: float) -> None:
        if len(self._untold) and self._untold.departure_s[0] <= now_s:
            ended = self._untold.departure_s <= now_s
            past, self._untold = self._untold.take(ended), self._untold.take(~ended)
            drawn_kwh = past.energy_kwh / self._efficiency
            controller.forecast.learn(past.arrival_s, past.departure_s, drawn_kwh, past.power_kw)


class Publisher:
    """Sends the signals once a day, when a day-ahead market gives out tomorrow's prices.

    Demand and carbon stand for their own forecasts, and always cover the horizon.
    """

    def __init__(self, case: Case, known_prices: bool) -> None:
        self._case, self._known_prices = case, known_prices
        self._zone = ZoneInfo(case.settings.timezone)
        self.next_s = case.start_s if case.intervals else math.inf

    def publish(self, controller: Controller, now_s: float) -> None:
        if now_s < self.next_s:
            return
        local = datetime.fromtimestamp(now_s, self._zone)
        next_day = local.date() + timedelta(days=local.time() >= DAY_AHEAD_AT)
        self.next_s = datetime.combine(next_day, DAY_AHEAD_AT, self._zone).timestamp()
        midnight_s = datetime.combine(next_day + timedelta(days=1), time(), self._zone).timestamp()
        horizon_s = self.next_s + self._case.settings.horizon_hours * 3600
        for name, (start_s, end_s, value) in self._case.intervals.items():
            until_s = horizon_s if name != "price" else midnight_s
            if name == "price" and self._known_prices:
                until_s = horizon_s + MAX_STAY_DAYS * _DAY_S
            last = int(start_s.searchsorted(until_s))
            first = min(int(end_s.searchsorted(now_s - _DAY_S)), max(last - 1, 0))
            if first < last:
                sent = Intervals(start_s[first:last], end_s[first:last], value[first:last])
                controller.signal(name, sent, now_s)
