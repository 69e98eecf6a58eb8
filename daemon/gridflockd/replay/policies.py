"""The simple ways to charge a fleet, simulated from event to event on the exact times.

With `traits`, a policy plans by what drivers stated, and the cars follow as such cars do. It sits
beside the chargers: it loses no message, and sees at once when a car is full or gone.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from gridflockd.control.signals.intervals import whole_ms
from gridflockd.files.numbers import Floats
from gridflockd.offline.case import Case
from gridflockd.offline.charging import Charging
from gridflockd.replay.cars import SimulatedCar, Traits
from gridflockd.replay.closed_loop import METER_S, charging_of, simulated_cars

_TICK_S = 1e-4
_SMALLEST_KW = 1e-9
_SOONEST_S = 15.0
"""A car that is late to react would otherwise be given ever shorter runs."""


@dataclass(eq=False, slots=True)
class _Car:
    row: int
    departure_s: float
    left_kwh: float
    rated_kw: float
    min_kw: float
    path: list[tuple[int, float]]
    """The constraints that it loads, and with what share of its power."""
    chosen: list[tuple[float, float]] | None = None

    def full_at(self, now_s: float, power_kw: float) -> float:
        return now_s + 3600 * self.left_kwh / power_kw if power_kw else math.inf


_Fleet = Sequence[Traits] | None
_Powers = dict[_Car, float]
_Rule = Callable[[list[_Car], list[float], float], tuple[_Powers, float]]
"""From the cars in order of arrival, each circuit's room and the time: who draws what, and the
latest instant at which to ask again."""


def uncontrolled(case: Case, traits: _Fleet = None) -> Charging:
    """Full power from the moment of arrival, whatever the limits."""
    if traits is not None:
        cars = simulated_cars(case, traits)
        for car in cars:
            car.offer(car.now_s, [(car.now_s, car.rated_kw)])
            car.run_until(math.inf)
        return charging_of(cars)
    log = case.sessions
    end_s = np.minimum(log.departure_s, log.arrival_s + 3600 * case.wanted_kwh / log.power_kw)
    return Charging.of(np.column_stack([np.arange(len(log)), log.arrival_s, end_s, log.power_kw]))


def equal_sharing(case: Case, traits: _Fleet = None) -> Charging:
    return _simulate(case, traits, _equally)


def blind_sharing(case: Case, traits: Sequence[Traits]) -> Charging:
    """Equal sharing that cannot tell a car is full before it has the energy that was asked for."""
    return _with_real_cars(case, traits, _equally, blind=True)


def _equally(cars: list[_Car], room_kw: list[float], _: float) -> tuple[_Powers, float]:
    return _share(cars, room_kw), math.inf


def earliest_deadline(case: Case, traits: _Fleet = None) -> Charging:
    return _in_order(case, traits, lambda car: car.departure_s)


def least_laxity(case: Case, traits: _Fleet = None) -> Charging:
    """First the car with the least time to spare, judged anew at each event and each slot."""
    return _in_order(case, traits, lambda car: car.departure_s - car.full_at(0, car.rated_kw))


def cheapest_slots(case: Case, traits: _Fleet = None) -> Charging:
    """Each car picks its own slots, blind to the others; a load manager shares what is short.

    Without prices the cheapest slots are those of least demand. A car that was held back picks
    again.
    """
    surroundings = case.surroundings
    edges_s = surroundings.edges_s
    quotes = case.signals.tariffs.quotes(whole_ms(edges_s))
    prices = cache(lambda node: quotes.of(node).price)

    def choose(car: _Car, now_s: float) -> list[tuple[float, float]]:
        price = prices(case.circuits.nodes.item(car.row))
        cost = surroundings.demand_kw if price is None else price
        first = edges_s.searchsorted(now_s, "right") - 1
        last = min(int(edges_s.searchsorted(car.departure_s)), len(cost))
        stay_s = np.clip(edges_s[first : last + 1], now_s, car.departure_s)
        order = np.argsort(cost[first:last], kind="stable")
        used_s = np.minimum(np.cumsum(np.diff(stay_s)[order]), car.full_at(0, car.rated_kw))
        length_s = np.diff(used_s, prepend=0)
        start_s = stay_s[order][length_s > 0]
        end_s = start_s + length_s[length_s > 0]
        return sorted(zip(start_s.tolist(), end_s.tolist(), strict=True), reverse=True)

    def rule(cars: list[_Car], room_kw: list[float], now_s: float) -> tuple[_Powers, float]:
        asking, again_s = [], math.inf
        for car in cars:
            while car.chosen and car.chosen[-1][1] <= now_s + _TICK_S:
                car.chosen.pop()
            car.chosen = car.chosen or choose(car, now_s)
            start_s, end_s = car.chosen[-1]
            if start_s <= now_s + _TICK_S:
                asking.append(car)
            again_s = min(again_s, end_s if start_s <= now_s + _TICK_S else start_s)
        powers = _share(asking, room_kw)
        held_back = [car for car in asking if powers.get(car, 0.0) < car.rated_kw - _SMALLEST_KW]
        for car in held_back:
            # Stay on to the end of this slot, or the choice would be made ever more often.
            slot_end_s = float(edges_s[edges_s.searchsorted(now_s, "right")])
            car.chosen = [(now_s, slot_end_s)]
        return powers, again_s

    return _simulate(case, traits, rule)


def _in_order(case: Case, traits: _Fleet, urgency: Callable[[_Car], float]) -> Charging:
    def rule(cars: list[_Car], room_kw: list[float], _: float) -> tuple[_Powers, float]:
        powers = {}
        for car in sorted(cars, key=urgency):
            power_kw = min(car.rated_kw, _room_for(car, room_kw))
            if power_kw >= max(car.min_kw, _SMALLEST_KW):
                powers[car] = power_kw
                _take(room_kw, car.path, power_kw)
        return powers, math.inf

    return _simulate(case, traits, rule)


def _room_for(car: _Car, room_kw: list[float]) -> float:
    return min((room_kw[circuit] / share for circuit, share in car.path), default=math.inf)


def _take(room_kw: list[float], path: Iterable[tuple[int, float]], power_kw: float) -> None:
    for circuit, share in path:
        room_kw[circuit] -= power_kw * share


def _share(cars: list[_Car], room_kw: list[float]) -> _Powers:
    """Admit cars at their minimum in order of arrival, then raise the lowest powers together."""
    powers = {}
    for car in cars:
        if _room_for(car, room_kw) >= car.min_kw - _SMALLEST_KW:
            powers[car] = car.min_kw
            _take(room_kw, car.path, car.min_kw)
    growing = list(powers)
    while growing := [
        car
        for car in growing
        if powers[car] < car.rated_kw - _SMALLEST_KW and _room_for(car, room_kw) > _SMALLEST_KW
    ]:
        level_kw = min(powers[car] for car in growing)
        lowest = [car for car in growing if powers[car] <= level_kw + _SMALLEST_KW]
        next_kw = min(
            car.rated_kw if powers[car] <= level_kw + _SMALLEST_KW else powers[car]
            for car in growing
        )
        sharers: defaultdict[int, float] = defaultdict(float)
        for circuit, share in (load for car in lowest for load in car.path):
            sharers[circuit] += share
        rise_kw = min([next_kw - level_kw, *(room_kw[each] / n for each, n in sharers.items())])
        for car in lowest:
            powers[car] += rise_kw
        _take(room_kw, sharers.items(), rise_kw)
    return powers


def _cars(case: Case, departures_s: Floats, energies_kwh: Floats) -> list[_Car]:
    log, circuits = case.sessions, case.circuits
    columns = (
        departures_s,
        energies_kwh / case.settings.efficiency,
        log.power_kw,
        log.min_power_kw,
    )
    return [
        _Car(row, departure_s, wanted_kwh, rated_kw, min_kw, circuits.paths[row])
        for row, (departure_s, wanted_kwh, rated_kw, min_kw) in enumerate(
            np.array(columns).T.tolist()
        )
    ]


def _simulate(case: Case, traits: _Fleet, rule: _Rule) -> Charging:
    return _with_ideal_cars(case, rule) if traits is None else _with_real_cars(case, traits, rule)


def _top_kw(case: Case) -> Floats:
    limit_kw = math.inf if case.settings.limit_kw is None else case.settings.limit_kw
    return np.maximum(limit_kw - case.surroundings.demand_kw, 0)


def _with_real_cars(
    case: Case, traits: Sequence[Traits], rule: _Rule, *, blind: bool = False
) -> Charging:
    """Decides anew at each event and at least every minute. A car goes on until it is full or has
    the energy that was asked for, also past its stated departure."""
    edges_s, top_kw, real = case.surroundings.edges_s, _top_kw(case), simulated_cars(case, traits)
    waiting = _cars(case, *case.stated)[::-1]
    asked_kwh = [car.left_kwh for car in reversed(waiting)]
    present: list[_Car] = []
    now_s = case.start_s
    while waiting or present:
        while waiting and real[waiting[-1].row].now_s <= now_s:
            present.append(waiting.pop())
        for car in present:
            real[car.row].run_until(now_s)
            car.left_kwh = asked_kwh[car.row] - real[car.row].drawn_kwh
            car.departure_s = max(car.departure_s, now_s + METER_S)
        active = [car for car in present if _goes_on(car, real[car.row], now_s)]
        active = [car for car in active if blind or not real[car.row].is_full]
        next_s = real[waiting[-1].row].now_s if waiting else math.inf
        powers: _Powers = {}
        if active:
            slot = int(edges_s.searchsorted(now_s, "right")) - 1
            powers, again_s = rule(active, case.circuits.rooms_kw(top_kw.item(slot)), now_s)
            again_s = max(again_s, now_s + _SOONEST_S)
            leaving_s = min(real[car.row].departure_s for car in active)
            next_s = min(next_s, again_s, float(edges_s[slot + 1]), leaving_s, now_s + METER_S)
        for car in present:
            real[car.row].offer(now_s, [(now_s, powers.get(car, 0.0))])
        present, now_s = active, next_s
    for each in real:
        each.run_until(math.inf)
    return charging_of(real)


def _goes_on(car: _Car, real: SimulatedCar, now_s: float) -> bool:
    return car.left_kwh > 0 and now_s < real.departure_s - _TICK_S


def _with_ideal_cars(case: Case, rule: _Rule) -> Charging:
    log, edges_s, top_kw = case.sessions, case.surroundings.edges_s, _top_kw(case)
    cars = _cars(case, log.departure_s, log.energy_kwh)
    waiting = list(zip(log.arrival_s.tolist(), cars, strict=True))[::-1]
    present: list[_Car] = []
    stretches = []
    now_s = case.start_s
    while waiting or present:
        while waiting and waiting[-1][0] <= now_s:
            present.append(waiting.pop()[1])
        present = [
            car
            for car in present
            if min(car.departure_s, car.full_at(now_s, car.rated_kw)) > now_s + _TICK_S
        ]
        next_s = waiting[-1][0] if waiting else math.inf
        if present:
            slot = int(edges_s.searchsorted(now_s, "right")) - 1
            powers, again_s = rule(present, case.circuits.rooms_kw(top_kw.item(slot)), now_s)
            next_s = min(
                next_s,
                again_s,
                float(edges_s[slot + 1]),
                *(min(car.departure_s, car.full_at(now_s, powers.get(car, 0))) for car in present),
            )
            for car, power_kw in powers.items():
                car.left_kwh -= power_kw * (next_s - now_s) / 3600
                stretches.append((car.row, now_s, next_s, power_kw))
        now_s = next_s
    return Charging.of(stretches)
