"""A comparison as one HTML file that needs no script, font or network."""

from collections.abc import Sequence
from datetime import datetime
from importlib.resources import files
from zoneinfo import ZoneInfo

import numpy as np
from jinja2 import Environment, StrictUndefined

from gridflockd.files.numbers import Floats
from gridflockd.files.reading import Reading
from gridflockd.offline.bills import bill_rows
from gridflockd.offline.case import Case
from gridflockd.offline.charging import means
from gridflockd.offline.output import describe
from gridflockd.offline.score import slot_load_kw
from gridflockd.offline.sites import site_rows
from gridflockd.replay import charts
from gridflockd.replay.charts import Plot, Tick
from gridflockd.replay.compare import TITLES, Comparison

_CLOSE_UP_S = 3 * 86_400
_SHOWN_AT_FIRST = ("gridflock", "uncontrolled", "hindsight")
_MOST_POINTS = 400


def render(comparison: Comparison, readings: Sequence[Reading], *, known_prices: bool) -> str:
    case = comparison.case
    zone = ZoneInfo(case.settings.timezone)
    source = files("gridflockd.replay").joinpath("report.html").read_text(encoding="utf-8")
    templates = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    return templates.from_string(source).render(
        name=readings[0].path.name,
        sessions=len(case.sessions),
        days=[f"{datetime.fromtimestamp(s, zone):%Y-%m-%d}" for s in (case.start_s, case.end_s)],
        settings=case.settings,
        known_prices=known_prices,
        comparison=comparison,
        titles=TITLES,
        sites=site_rows(comparison.sites),
        bills=bill_rows(comparison.bills) if comparison.bills else [],
        shown=_SHOWN_AT_FIRST,
        bars={
            measure: charts.bars([getattr(s, measure.name) for s in comparison.scores.values()])
            for measure in comparison.measures()
        },
        plots=_plots(comparison, zone) if len(case.sessions) else [],
        box=f"0 0 {charts.WIDTH} {charts.HEIGHT}",
        readings=[describe(reading) for reading in readings],
    )


def _plots(comparison: Comparison, zone: ZoneInfo) -> list[Plot]:
    case = comparison.case
    loads = {name: slot_load_kw(case, drawn) for name, drawn in comparison.charging.items()}
    if case.settings.limit_kw is not None:
        loads["limit"] = np.full(len(case.slots_s) - 1, case.settings.limit_kw)
    if "demand" in case.intervals:
        loads["demand"] = means(
            case.surroundings.edges_s, case.surroundings.demand_kw, case.slots_s
        )
    starts = [datetime.fromtimestamp(second, zone) for second in case.slots_s[:-1].tolist()]
    plots = _close_up(case, loads, starts)
    if case.end_s - case.start_s > _CLOSE_UP_S:
        plots += [_mean_day(case, loads, starts), _daily_peaks(loads, starts)]
    return [*plots, _duration_curve(loads)]


def _close_up(case: Case, loads: dict[str, Floats], starts: list[datetime]) -> list[Plot]:
    count = min(int(_CLOSE_UP_S / case.settings.slot_s), len(starts))
    first = int(np.clip(loads["uncontrolled"].argmax() - count // 2, 0, len(starts) - count))
    part = slice(first, first + count)
    ticks = _ticks([f"{start:%d %b %H:%M}" for start in starts[part]], case.settings.slot_minutes)
    title = "Total load" if count == len(starts) else "Total load around the uncontrolled peak"
    plots = [charts.steps(title, "kW", {name: kw[part] for name, kw in loads.items()}, ticks)]
    if case.surroundings.price is not None:
        price = means(case.surroundings.edges_s, case.surroundings.price, case.slots_s)
        plots.append(
            charts.steps("Price at the same time", "per kWh", {"price": price[part]}, ticks)
        )
    return plots


def _mean_day(case: Case, loads: dict[str, Floats], starts: list[datetime]) -> Plot:
    slot = np.array([(s.hour * 60 + s.minute) // case.settings.slot_minutes for s in starts])
    days = np.maximum(np.bincount(slot), 1)
    lines = {name: np.bincount(slot, load_kw) / days for name, load_kw in loads.items()}
    ticks = [Tick(hour / 24 * 100, f"{hour:02}:00") for hour in range(0, 24, 6)]
    return charts.steps("Total load on the mean day", "kW", lines, ticks)


def _daily_peaks(loads: dict[str, Floats], starts: list[datetime]) -> Plot:
    _, firsts = np.unique([start.toordinal() for start in starts], return_index=True)
    lines = {name: np.maximum.reduceat(load_kw, firsts) for name, load_kw in loads.items()}
    ticks = _ticks([f"{starts[first]:%d %b %Y}" for first in firsts], 60)
    return charts.steps("Highest slot of each day", "kW", lines, ticks)


def _duration_curve(loads: dict[str, Floats]) -> Plot:
    slots = len(loads["gridflock"])
    picks = np.linspace(0, slots - 1, min(slots, _MOST_POINTS)).astype(np.int64)
    lines = {name: np.sort(load_kw)[::-1][picks] for name, load_kw in loads.items()}
    ticks = [Tick(percent, f"{percent}% of the time") for percent in (25, 50, 75)]
    return charts.steps("Total load, highest slots first", "kW", lines, ticks)


def _ticks(labels: list[str], minutes_apart: int) -> list[Tick]:
    """About four labels, on whole hours where that is possible."""
    per_hour = max(60 // minutes_apart, 1)
    stride = -(-len(labels) // (4 * per_hour)) * per_hour
    first = next((index for index, label in enumerate(labels) if label.endswith(":00")), 0)
    places = [index for index in range(first, len(labels), stride) if index < 0.85 * len(labels)]
    return [Tick(round(100 * index / len(labels), 2), labels[index]) for index in places]
