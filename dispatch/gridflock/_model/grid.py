"""Areas, generators and lines as a caller gives them, and as checked arrays."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from gridflock._fleet import Fleet
from gridflock._inputs import positive, refuse, vector
from gridflock._kernel import Floats
from gridflock._problem import Problem


@dataclass(frozen=True, eq=False)
class Generator:
    """Costs `quadratic * g**2 + linear * g` an hour at an output of g kW, between its bounds.

    Each field is one number, or one per slot.
    """

    quadratic: ArrayLike = 0.0
    linear: ArrayLike = 0.0
    min_kw: ArrayLike = 0.0
    max_kw: ArrayLike = np.inf


@dataclass(frozen=True, eq=False)
class Area:
    """A fleet, an inflexible demand with one value per slot, and generators, all at one node."""

    fleet: Fleet
    demand_kw: ArrayLike
    generators: Sequence[Generator] = ()


@dataclass(frozen=True, eq=False)
class Line:
    """A lossless link between the areas at two positions. It carries `limit_kw` either way."""

    from_area: int
    to_area: int
    limit_kw: ArrayLike = np.inf


@dataclass(frozen=True, eq=False)
class Grid:
    """A areas, G generators and L lines over T slots. No bound is infinite."""

    problems: tuple[Problem, ...]
    demand_kw: Floats  # (A, T)
    feeds: Floats  # (A, G): 1 where the generator is in the area
    quadratic: Floats  # (G, T), as are the next three
    linear: Floats
    min_kw: Floats
    max_kw: Floats
    imports: Floats  # (A, L): 1 where the line ends, -1 where it starts
    limit_kw: Floats  # (L, T)

    @classmethod
    def parse(cls, areas: Sequence[Area], lines: Sequence[Line], slot_hours: float) -> Self:
        problems = _problems(areas, positive("slot_hours", slot_hours))
        slots = problems[0].slots
        home, fields = [], []
        for index, area in enumerate(areas):
            for position, generator in enumerate(area.generators):
                with _naming(f"areas[{index}].generators[{position}]", generator, Generator):
                    fields.append(_generator(generator, slots))
                home.append(index)
        quadratic, linear, low, high = np.reshape(fields, (-1, 4, slots)).transpose(1, 0, 2)
        imports, limit = _lines(lines, len(areas), slots)

        demand = np.array([problem.demand_kw for problem in problems])
        fleets_kw = sum(_most_kw(problem) for problem in problems)
        # Twice what could ever be needed, so that this stand-in for infinity never binds.
        ample = 2 * (np.abs(demand).sum(axis=0) + np.abs(low).sum(axis=0) + fleets_kw).max() or 1.0
        feeds = (np.arange(len(areas))[:, None] == np.array(home)).astype(float)
        high, limit = np.minimum(high, ample), np.minimum(limit, ample)
        return cls(problems, demand, feeds, quadratic, linear, low, high, imports, limit)

    @property
    def slot_hours(self) -> float:
        return self.problems[0].slot_hours

    def cost(self, generation_kw: Floats) -> float:
        hourly = (self.quadratic * generation_kw + self.linear) * generation_kw
        return float(hourly.sum() * self.slot_hours)

    def marginal_cost(self, generation_kw: Floats) -> Floats:
        return 2 * self.quadratic * generation_kw + self.linear


@contextmanager
def _naming(place: str, value: object, kind: type) -> Iterator[None]:
    """Check a value's type, and say where any fault found in it is."""
    if not isinstance(value, kind):
        raise TypeError(f"{place} must be a gridflock.{kind.__name__}, not {type(value).__name__}")
    try:
        yield
    except (TypeError, ValueError) as error:
        raise type(error)(f"{place}.{error}") from None


def _problems(areas: Sequence[Area], slot_hours: float) -> tuple[Problem, ...]:
    if not len(areas):
        raise ValueError("areas must hold at least one area")
    problems: list[Problem] = []
    for index, area in enumerate(areas):
        with _naming(f"areas[{index}]", area, Area):
            problems.append(Problem.parse(area.fleet, area.demand_kw, slot_hours))
            vector("demand_kw", area.demand_kw, problems[0].slots)
    return tuple(problems)


def _generator(generator: Generator, slots: int) -> list[Floats]:
    low = vector("min_kw", generator.min_kw, slots)
    high = vector("max_kw", generator.max_kw, slots, allow_inf=True)
    refuse("max_kw", high, high < low, "must be at least min_kw")
    quadratic = vector("quadratic", generator.quadratic, slots, minimum=0)
    return [quadratic, vector("linear", generator.linear, slots), low, high]


def _lines(lines: Sequence[Line], areas: int, slots: int) -> tuple[Floats, Floats]:
    imports, limit = np.zeros((areas, len(lines))), np.zeros((len(lines), slots))
    for index, line in enumerate(lines):
        with _naming(f"lines[{index}]", line, Line):
            for name, end in (("from_area", line.from_area), ("to_area", line.to_area)):
                if not isinstance(end, Integral) or end not in range(areas):
                    raise ValueError(f"{name} is {end!r}, but the areas are 0 to {areas - 1}")
            if line.from_area == line.to_area:
                raise ValueError(f"to_area is {line.to_area}, but must differ from from_area")
            limit[index] = vector("limit_kw", line.limit_kw, slots, minimum=0, allow_inf=True)
        imports[[line.from_area, line.to_area], index] = -1, 1
    return imports, limit


def _most_kw(problem: Problem) -> float:
    energy_kwh = problem.absorbable_kwh(np.arange(problem.slots))
    return min(float(problem.fleet.power_kw.sum()), energy_kwh / problem.slot_hours)
