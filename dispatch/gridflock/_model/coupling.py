"""Ramp limits and the peak charge: the terms that tie a fleet's slots together."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gridflock._certificate import excess_cost
from gridflock._inputs import numbers, vector
from gridflock._kernel import Floats
from gridflock._problem import Problem


@dataclass(frozen=True)
class Coupling:
    """The terms that tie slots together; see `solve`."""

    ramp_kw: float = np.inf
    previous_kw: float | None = None
    peak_price: float = 0.0
    peak_so_far_kw: float = 0.0

    @classmethod
    def parse(
        cls,
        ramp_kw: float | None,
        peak_price: float | None,
        previous_kw: float | None,
        peak_so_far_kw: float | None,
    ) -> Self:
        """Check a caller's arguments."""
        return cls(
            np.inf if ramp_kw is None else _number("ramp_kw", ramp_kw, 0, allow_inf=True),
            None if previous_kw is None else _number("previous_kw", previous_kw),
            0.0 if peak_price is None else _number("peak_price", peak_price, 0),
            0.0 if peak_so_far_kw is None else _number("peak_so_far_kw", peak_so_far_kw),
        )

    def steps_kw(self, total_kw: Floats) -> Floats:
        """The changes of load that the ramp limit applies to."""
        before = [] if self.previous_kw is None else [self.previous_kw]
        return np.diff(np.concatenate([before, total_kw]))

    def peak_charge(self, total_kw: Floats) -> float:
        return self.peak_price * max(float(total_kw.max()) - self.peak_so_far_kw, 0.0)

    def changes(self, problem: Problem, optimum_kw: Floats) -> bool:
        """Whether the optimum without these terms may not be the optimum with them."""
        total_kw = problem.demand_kw + optimum_kw
        if np.abs(self.steps_kw(total_kw)).max(initial=0) > self.ramp_kw:
            return True
        # The flattest load has the lowest peak already, and no plan gets under the demand's own.
        avoidable = self.peak_charge(total_kw) > self.peak_charge(problem.demand_kw)
        return avoidable and problem.price is not None

    def gap(self, problem: Problem, profile_kw: Floats, relaxed_kw: Floats) -> float:
        """How much worse a profile is than the optimum under fewer constraints, relatively."""
        hours = problem.slot_hours
        gap = excess_cost(problem, profile_kw * hours, relaxed_kw * hours)
        charge = self.peak_charge(problem.demand_kw + profile_kw)
        least = self.peak_charge(problem.demand_kw + relaxed_kw)
        size = charge + self.peak_price * profile_kw.max()
        return gap + (max(charge - least, 0.0) / size if size else 0.0)


def _number(
    name: str, value: float, minimum: float | None = None, allow_inf: bool = False
) -> float:
    if numbers(name, value).ndim:
        raise ValueError(f"{name} must be one number")
    return float(vector(name, value, 1, minimum, allow_inf)[0])
