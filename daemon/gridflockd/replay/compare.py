"""Gridflock beside the alternatives, on one case."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from gridflockd.offline.bills import Bill, bill, bill_verdict
from gridflockd.offline.case import Case
from gridflockd.offline.charging import Charging, Storing
from gridflockd.offline.hindsight import plan_whole
from gridflockd.offline.score import Score, score
from gridflockd.offline.sites import SiteScore, site_scores
from gridflockd.replay import policies
from gridflockd.replay.cars import Traits, realistic
from gridflockd.replay.closed_loop import drive
from gridflockd.replay.live import Replayed, run_controller

TITLES = {
    "gridflock": "Gridflock",
    "uncontrolled": "Uncontrolled",
    "equal_sharing": "Equal sharing",
    "earliest_deadline": "Earliest deadline first",
    "least_laxity": "Least laxity first",
    "cheapest_slots": "Each on its cheapest slots",
    "hindsight": "Optimum in hindsight",
}


class Measure(NamedTuple):
    name: str
    title: str
    digits: int


MEASURES = (
    Measure("cost", "Cost", 2),
    Measure("peak_kw", "Peak kW", 1),
    Measure("carbon_kg", "Carbon kg", 1),
    Measure("shortfall_kwh", "Shortfall kWh", 1),
    Measure("sessions_short", "Cars short", 0),
    Measure("starts", "Starts", 0),
    Measure("over_limit_hours", "Hours over a limit", 1),
)


@dataclass(frozen=True)
class Comparison:
    """Both mappings are in the order of TITLES."""

    case: Case
    charging: dict[str, Charging]
    scores: dict[str, Score]
    warnings: list[str]
    seed: int | None = None
    """That of the realistic cars; None with ideal ones."""
    bills: dict[str, Bill] = field(default_factory=dict)
    """With the configuration's batteries and without. All other figures are without."""
    stored: tuple[Charging, Storing] | None = None
    """Gridflock's schedules with the batteries."""

    @cached_property
    def sites(self) -> dict[str, SiteScore]:
        """As Gridflock has charged."""
        return site_scores(self.case, self.charging["gridflock"])

    def measures(self) -> list[Measure]:
        """Those that the case has the data for."""
        settings = self.case.settings
        limited = settings.limit_kw is not None or bool(settings.sites)
        return [
            measure
            for measure in MEASURES
            if getattr(self.scores["gridflock"], measure.name) is not None
            and (limited or measure.name != "over_limit_hours")
        ]

    def cell(self, policy: str, measure: Measure) -> str:
        return f"{getattr(self.scores[policy], measure.name):z,.{measure.digits}f}"

    @property
    def objective(self) -> str:
        return "squared_load" if self.scores["gridflock"].cost is None else "cost"

    @property
    def share_of_best(self) -> float | None:
        """How much of hindsight's gain over uncontrolled charging Gridflock made.

        None where there was nothing to gain, or where the three did not deliver the same energy,
        since charging less is always cheaper and flatter.
        """
        three = [self.scores[name] for name in ("uncontrolled", "gridflock", "hindsight")]
        delivered_kwh = [result.delivered_kwh for result in three]
        worst, ours, best = (float(getattr(result, self.objective)) for result in three)
        if max(delivered_kwh) > 1.001 * min(delivered_kwh) or worst - best <= 1e-6 * abs(worst):
            return None
        return (worst - ours) / (worst - best)

    def verdict(self) -> list[str]:
        """What the table comes to, in a few sentences."""
        ours, plain = self.scores["gridflock"], self.scores["uncontrolled"]
        sentences = [
            f"Gridflock delivers {ours.delivered_kwh:,.1f} of {ours.requested_kwh:,.1f} kWh, with "
            f"a peak of {ours.peak_kw:,.1f} kW; uncontrolled charging delivers "
            f"{plain.delivered_kwh:,.1f} kWh and peaks at {plain.peak_kw:,.1f} kW."
        ]
        if ours.cost is not None and plain.cost is not None:
            saving = plain.cost - ours.cost
            share = f" ({abs(saving) / plain.cost:.1%})" if plain.cost > 0 else ""
            side = "more" if round(saving, 2) < 0 else "less"
            sentences.append(f"Its energy costs {abs(saving):,.2f}{share} {side}.")
        if self.seed is not None:
            sharing = self.scores["equal_sharing"]
            sentences.append(
                f"With realistic cars it leaves {ours.sessions_short:,} of "
                f"{len(self.case.sessions):,} short, by {ours.shortfall_kwh:,.1f} kWh; equal "
                f"sharing leaves {sharing.sessions_short:,}, by {sharing.shortfall_kwh:,.1f} kWh."
            )
        if (kept := self.share_of_best) is not None:
            gain = "saving" if self.objective == "cost" else "flattening"
            sentences.append(f"That is {kept:.1%} of the {gain} possible in hindsight.")
        return [*sentences, bill_verdict(self.bills)] if self.bills else sentences


def compare(
    case: Case,
    stage: Callable[[str], Callable[[float], None]],
    *,
    known_prices: bool = False,
    seed: int | None = None,
) -> Comparison:
    """`stage(title)` gives the function that hears how far in time that stage has come. With a
    `seed` the cars are realistic, and the same for every policy; hindsight keeps ideal ones."""
    traits, given, case = None, case.settings, case.without_batteries()
    if seed is None:
        live = run_controller(case, stage("Gridflock"), known_prices=known_prices)
    else:
        log, traits = realistic(case.sessions, seed)
        case = replace(case, sessions=log)
        live = drive(case, traits, stage("Gridflock"), known_prices=known_prices, seed=seed)
    charging = {"gridflock": live.charging, "uncontrolled": policies.uncontrolled(case, traits)}
    progress = stage("Other policies")
    simulated = ("equal_sharing", "earliest_deadline", "least_laxity", "cheapest_slots")
    for done, name in enumerate(simulated, start=1):
        charging[name] = getattr(policies, name)(case, traits)
        progress(case.start_s + (case.end_s - case.start_s) * done / len(simulated))
    exact = case.settings.model_copy(update={"method": "exact"})
    whole = plan_whole(Case(exact, case.sessions, case.intervals), stage("Hindsight"))
    charging["hindsight"] = whole.charging
    scores = {name: score(case, drawn) for name, drawn in charging.items()}
    comparison = Comparison(
        case,
        charging,
        scores,
        [*case.gaps(), *_faults(live), *(f"in hindsight, {note}" for note in whole.notes)],
        seed,
    )
    if not given.batteries:
        return comparison
    return _with_batteries(comparison, replace(case, settings=given), traits, stage, known_prices)


def _with_batteries(
    comparison: Comparison,
    case: Case,
    traits: list[Traits] | None,
    stage: Callable[[str], Callable[[float], None]],
    known_prices: bool,
) -> Comparison:
    progress, seed = stage("With batteries"), comparison.seed or 0
    if traits is None:
        live = run_controller(case, progress, known_prices=known_prices)
    else:
        live = drive(case, traits, progress, known_prices=known_prices, seed=seed)
    exact = replace(case, settings=case.settings.model_copy(update={"method": "exact"}))
    whole = plan_whole(exact, stage("Hindsight with batteries"))
    bills = {
        "without": bill(case, comparison.charging["gridflock"]),
        "with": bill(case, live.charging, live.storing),
        "hindsight_without": bill(case, comparison.charging["hindsight"]),
        "hindsight_with": bill(case, whole.charging, whole.storing),
    }
    warnings = [*comparison.warnings, *(f"with batteries, {each}" for each in _faults(live))]
    return replace(comparison, warnings=warnings, bills=bills, stored=(live.charging, live.storing))


def _faults(live: Replayed) -> list[str]:
    return [
        f"the controller fell back in {count:,} of {live.steps:,} steps, after {fault}"
        for fault, count in live.faults.most_common(3)
    ]
