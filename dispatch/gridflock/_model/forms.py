"""Two ways to state a fleet in cvxpy: as an aggregate under cuts, or device by device."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from gridflock._check import PlanError
from gridflock._kernel import Bools, Floats
from gridflock._model.cuts import Cuts, chain, disaggregate, projection
from gridflock._plan import Plan
from gridflock._problem import Problem

MOST_ROUNDS = 300
MOST_DEVICE_VARIABLES = 1_000_000
_SLOTS_PER_VARIABLE = 30  # beyond this the devices' slots are not even counted
VARIABLES_PER_CUT = 30  # what one cut costs, over the rounds that it takes to find them
_FEW_SLOTS = 16
_ROUNDING = 1e-10
_STRENGTHS = (3.0, 1000.0)


def rounds() -> Iterator[int]:
    """Count the rounds of cuts, and fail rather than go on for ever."""
    yield from range(MOST_ROUNDS)
    raise PlanError(f"the profile was still not deliverable after {MOST_ROUNDS} rounds of cuts")


def trial_prices(price: Floats) -> list[Floats]:
    """A price of unknown scale, made strong enough to nudge a profile and to decide it."""
    spread = np.ptp(price)
    if spread <= 1e-9 * np.abs(price).max():
        return []
    return [(price - price.min()) * (strength / spread) for strength in _STRENGTHS]


class Rows(NamedTuple):
    """A fleet's constraints as vector expressions."""

    link: Any
    """Is zero: the fleet's own sum less `power`. Its multiplier is the price the fleet sees."""
    zero: list[Any]
    bounds: Any
    """Is at most zero."""
    missing: Any
    """Is at least zero, and zero when all the deliverable energy is delivered."""


class Form:
    """A fleet's mean power per slot as a cvxpy variable, in units of its mean over the horizon."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.cuts = problem, Cuts(problem)
        self.unit_kw = self.cuts.total_kwh / (problem.slots * problem.slot_hours) or 1.0
        self.unit_kwh = self.unit_kw * problem.slot_hours
        self.power = cp.Variable(problem.slots)
        self.cuts_added = 0

    @property
    def profile_kw(self) -> Floats:
        power = self.power.value
        return np.where(np.abs(power) > _ROUNDING, power * self.unit_kw, 0.0)

    def rows(self, nested: bool = True) -> Rows:
        raise NotImplementedError

    def add_cuts(self, *prices: Floats) -> int:
        """Cut off the last solution if it cannot be delivered; return how many cuts that took."""
        return 0

    def plan(self, levels: Floats, method: str, within: Problem | None = None) -> Plan:
        """Share out the last solution, under the limit of `within`; the caller sets the gap."""
        return disaggregate(
            within or self.problem,
            self.profile_kw,
            levels,
            method=method,
            constraints=None if method in ("exact", "individual") else self.cuts.constraints(),
            cuts_added=self.cuts_added,
        )


class Aggregate(Form):
    """The paper's problem (2), with only the constraints in `cuts`."""

    def rows(self, nested: bool = True) -> Rows:
        """With `nested`, each set is stated as a change to the one before.

        Sets come in chains, so the model is then sparse, which suits Clarabel and HiGHS but not
        OSQP. Over few slots there is nothing to gain.
        """
        sets, energy_kwh = self.cuts.sets
        own = cp.Variable(self.problem.slots)
        zero, bounds = [], [-own]
        if len(sets) and nested and self.problem.slots > _FEW_SLOTS:
            taken = cp.Variable(len(sets))
            step, change = _differences(sets)
            zero.append(step @ taken - change @ own)
            bounds.append(taken - energy_kwh / self.unit_kwh)
        elif len(sets):
            bounds.append(sparse.csr_array(sets, dtype=float) @ own - energy_kwh / self.unit_kwh)
        missing = self.cuts.total_kwh / self.unit_kwh - cp.sum(own, keepdims=True)
        return Rows(own - self.power, zero, cp.hstack(bounds), missing)

    def add_cuts(self, *prices: Floats) -> int:
        """Try first the sets that the fleet would fill in answer to `prices`.

        At the optimum's own prices these are exactly the sets that matter, so they save most of
        the rounds. A price of 1 moves the profile by one unit.
        """
        before, profile_kw = len(self.cuts), self.profile_kw
        answers = [chain(projection(self.problem, profile_kw - p * self.unit_kw)) for p in prices]
        if not any(self.cuts.overfilled(sets, profile_kw).any() for sets in answers):
            self.cuts.keep(self.cuts.broken_by(profile_kw, prices[0] if prices else None))
            if len(self.cuts) == before:
                return 0
        for sets in answers:
            self.cuts.keep(sets)
        self.cuts_added += len(self.cuts) - before
        return len(self.cuts) - before


def _differences(sets: Bools) -> tuple[Any, Any]:
    """Matrices for which `step @ (sets @ x) == change @ x`, with few entries."""
    change = np.diff(sets.astype(np.int8), axis=0, prepend=0)
    follows = np.count_nonzero(change, axis=1) < sets.sum(axis=1)
    step = sparse.eye_array(len(sets) + 1) - sparse.diags_array(follows * 1.0, offsets=-1)
    change = np.where(follows[:, None], change, sets)
    return step.tocsr()[1:, 1:], sparse.csr_array(change, dtype=float)


class Individual(Form):
    """The paper's problem (1): a variable for each device and each slot that it is present in."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        if not _within(problem, MOST_DEVICE_VARIABLES):
            raise ValueError(
                f"method 'individual' cannot finish at this size: {len(problem.fleet):,} devices "
                f"in {problem.slots} slots need more than {MOST_DEVICE_VARIABLES:,} variables; "
                "use method='exact'"
            )

    def rows(self, nested: bool = True) -> Rows:
        wanting = self.problem.deliverable_kwh > 0
        if not wanting.any():
            return Rows(-self.power, [], -self.power, -cp.sum(self.power, keepdims=True))
        capacity = self.problem.capacity_kwh()[wanting]
        unit_kwh = capacity.max()
        device, slot = np.nonzero(capacity)
        entry, ones = np.arange(len(slot)), np.ones(len(slot))
        taken = cp.Variable(len(slot))
        by_device = sparse.csr_array((ones, (device, entry)))
        by_slot = sparse.csr_array((ones, (slot, entry)), shape=(self.problem.slots, len(slot)))
        return Rows(
            by_slot @ taken * (unit_kwh / self.unit_kwh) - self.power,
            [],
            cp.hstack([-taken, taken - capacity[device, slot] / unit_kwh]),
            self.problem.deliverable_kwh[wanting] / unit_kwh - by_device @ taken,
        )


def quickest_form(problem: Problem) -> Form:
    """The aggregate, with the cuts that nearly every model needs, unless the fleet is small."""
    form = Aggregate(problem)
    form.cuts.keep_deadlines()
    return smaller_form(form)


def smaller_form(form: Form) -> Form:
    """The same fleet device by device, once that is quicker to solve than its cuts."""
    if isinstance(form, Aggregate) and _within(form.problem, VARIABLES_PER_CUT * len(form.cuts)):
        devices = Individual(form.problem)
        devices.power, devices.cuts, devices.cuts_added = form.power, form.cuts, form.cuts_added
        return devices
    return form


def _within(problem: Problem, variables: int) -> bool:
    """Whether the per-device problem has at most this many variables."""
    variables = min(variables, MOST_DEVICE_VARIABLES)
    if len(problem.fleet) * problem.slots > _SLOTS_PER_VARIABLE * variables:
        return False
    return int(np.count_nonzero(problem.capacity_kwh())) <= variables
