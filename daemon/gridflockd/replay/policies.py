"""The simple ways to charge a fleet, simulated from event to event on the exact times."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from gridflockd.offline.case import Case
from gridflockd.offline.charging import Charging

_TICK_S = 1e-4
_SMALLEST_KW = 1e-9


@dataclass(eq=False, slots=True)
class _Car:
    row: int
    departure_s: float
    left_kwh: float
    rated_kw: float
    min_kw: float
    path: list[int]
    chosen: list[tuple[float, float]] | None = None

    def full_at(self, now_s: float, power_kw: float) -> float:
        return now_s + 3600 * self.left_kwh / power_kw if power_kw else math.inf


_Powers = dict[_Car, float]
_Rule = Callable[[list[_Car], list[float], float], tuple[_Powers, float]]
"""From the cars in order of arrival, each circuit's room and the time: who draws what, and the
latest instant at which to ask again."""


def uncontrolled(case: Case) -> Charging:
    """Full power from the moment of arrival, whatever the limits."""
    log = case.sessions
    end_s = np.minimum(log.departure_s, log.arrival_s + 3600 * case.wanted_kwh / log.power_kw)
    return Charging.of(np.column_stack([np.arange(len(log)), log.arrival_s, end_s, log.power_kw]))


def equal_sharing(case: Case) -> Charging:
    return _simulate(case, lambda cars, room_kw, _: (_share(cars, room_kw), math.inf))


def earliest_deadline(case: Case) -> Charging:
    return _in_order(case, lambda car: car.departure_s)


def least_laxity(case: Case) -> Charging:
    """First the car with the least time to spare, judged anew at each event and each slot."""
    return _in_order(case, lambda car: car.departure_s - car.full_at(0, car.rated_kw))


def cheapest_slots(case: Case) -> Charging:
    """Each car picks its own slots, blind to the others; a load manager shares what is short.

    Without prices the cheapest slots are those of least demand. A car that was held back picks
    again.
    """
    surroundings = case.surroundings
    edges_s = surroundings.edges_s
    cost = surroundings.demand_kw if surroundings.price is None else surroundings.price

    def choose(car: _Car, now_s: float) -> list[tuple[float, float]]:
        first, last = (
            edges_s.searchsorted(now_s, "right") - 1,
            edges_s.searchsorted(car.departure_s),
        )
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

    return _simulate(case, rule)


def _in_order(case: Case, urgency: Callable[[_Car], float]) -> Charging:
    def rule(cars: list[_Car], room_kw: list[float], _: float) -> tuple[_Powers, float]:
        powers = {}
        for car in sorted(cars, key=urgency):
            power_kw = min(car.rated_kw, *(room_kw[circuit] for circuit in car.path))
            if power_kw >= max(car.min_kw, _SMALLEST_KW):
                powers[car] = power_kw
                _take(room_kw, car.path, power_kw)
        return powers, math.inf

    return _simulate(case, rule)


def _take(room_kw: list[float], path: Iterable[int], power_kw: float) -> None:
    for circuit in path:
        room_kw[circuit] -= power_kw


def _share(cars: list[_Car], room_kw: list[float]) -> _Powers:
    """Admit cars at their minimum in order of arrival, then raise the lowest powers together."""
    powers = {}
    for car in cars:
        if all(room_kw[circuit] >= car.min_kw - _SMALLEST_KW for circuit in car.path):
            powers[car] = car.min_kw
            _take(room_kw, car.path, car.min_kw)
    growing = list(powers)
    while growing := [
        car
        for car in growing
        if powers[car] < car.rated_kw - _SMALLEST_KW
        and all(room_kw[circuit] > _SMALLEST_KW for circuit in car.path)
    ]:
        level_kw = min(powers[car] for car in growing)
        lowest = [car for car in growing if powers[car] <= level_kw + _SMALLEST_KW]
        next_kw = min(
            car.rated_kw if powers[car] <= level_kw + _SMALLEST_KW else powers[car]
            for car in growing
        )
        sharers = Counter(circuit for car in lowest for circuit in car.path)
        rise_kw = min(next_kw - level_kw, *(room_kw[circuit] / n for circuit, n in sharers.items()))
        for car in lowest:
            powers[car] += rise_kw
        for circuit, count in sharers.items():
            room_kw[circuit] -= rise_kw * count
    return powers


def _cars(case: Case) -> list[_Car]:
    log, circuits = case.sessions, case.circuits
    columns = (log.departure_s, case.wanted_kwh, log.power_kw, log.min_power_kw)
    return [
        _Car(
            row, departure_s, wanted_kwh, rated_kw, min_kw, circuits.paths[circuits.of_session[row]]
        )
        for row, (departure_s, wanted_kwh, rated_kw, min_kw) in enumerate(
            np.array(columns).T.tolist()
        )
    ]


def _simulate(case: Case, rule: _Rule) -> Charging:
    edges_s, limit_kw = case.surroundings.edges_s, case.settings.limit_kw
    top_kw = np.maximum(
        (math.inf if limit_kw is None else limit_kw) - case.surroundings.demand_kw, 0
    )
    waiting = list(zip(case.sessions.arrival_s.tolist(), _cars(case), strict=True))[::-1]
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
            powers, again_s = rule(present, [*case.circuits.room_kw, float(top_kw[slot])], now_s)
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
