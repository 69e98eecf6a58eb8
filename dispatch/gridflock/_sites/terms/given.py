"""The parts of a request that a `Task` does not hold, validated."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf

import numpy as np

from gridflock._batteries import Batteries
from gridflock._inputs import LARGEST, numbers, positive
from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.request import Devices, Horizon, PerLine, Site
from gridflock._schedule.model.steps import Level, Steps
from gridflock._schedule.model.task import Task, _level, _means, _positions
from gridflock._sites.terms.wiring import assume_the_worst, parse_phases

_USUAL_VOLTAGE_V = 230.0
_MOST_PEAK_WINDOWS = 1_000_000

Lines = tuple[Level, ...]
"""One level for each line, in kW at the site's voltage to neutral."""


@dataclass(frozen=True, eq=False)
class PeakCharge:
    price: float
    so_far_kw: float
    edges: Floats
    """Of its windows. The first may be in the past, and the last beyond the horizon."""
    elapsed_kwh: float = 0.0


@dataclass(frozen=True, eq=False)
class Tariff:
    """A missing price is that of the bill above."""

    price: Floats | None
    export_price: Floats | None
    peak: PeakCharge | None
    flat: bool


@dataclass(frozen=True, eq=False)
class Terms:
    """Keys are positions in the task's tree. Rows are the devices, then the batteries."""

    voltage_v: Floats
    line_limit: dict[int, Lines]
    line_demand: dict[int, Lines]
    imbalance: dict[int, Lines]
    export_limit: dict[int, Level]
    expected_kw: dict[int, Floats]
    tariff: dict[int, Tariff]
    site: Ints
    wiring: Ints
    batteries: Batteries


def is_a_flow(
    task: Task, horizon: Horizon, sites: Mapping[str, Site], devices: Devices, batteries: Batteries
) -> bool:
    """Whether the task says it all. What then makes no difference is validated all the same."""
    if len(batteries) or any(map(_says_more, sites.values())):
        return False
    if devices.phases is not None:
        parse_phases("phases", devices.phases, len(task.rated_kw))
    _level("export_limit_kw", horizon.export_limit_kw, task.edges, is_limit=True)
    if horizon.export_price is None or task.price is None:
        return True
    return bool((_means("export_price", horizon.export_price, task.edges) <= task.price).all())


def read_terms(
    task: Task, horizon: Horizon, sites: Mapping[str, Site], devices: Devices, batteries: Batteries
) -> Terms:
    size, top = len(task.rated_kw), len(sites)
    special = {index: site for index, site in enumerate(sites.values()) if _says_more(site)}
    export_limit = _level("export_limit_kw", horizon.export_limit_kw, task.edges, is_limit=True)
    export = task.export_price
    if horizon.export_price is not None:
        export = _means("export_price", horizon.export_price, task.edges)
    voltage = _voltages(task, special)
    battery_site = _positions(batteries._site, task.tree.names, len(batteries))
    site = np.append(task.site, battery_site) % (top + 1)
    wiring = np.append(
        parse_phases("phases", devices.phases, size),
        parse_phases("batteries.phases", batteries._phases, len(batteries)),
    )
    rated = np.append(task.rated_kw, np.maximum(batteries.charge_kw, batteries.discharge_kw))
    wiring = assume_the_worst(wiring, rated, voltage[site])
    terms = Terms(voltage, {}, {}, {}, {top: export_limit}, {}, {}, site, wiring, batteries)
    terms.tariff[top] = Tariff(task.price, export, _fleet_peak(task, batteries), flat=False)
    for index, given in special.items():
        try:
            _read_site(terms, index, given, task.edges)
        except ValueError as error:
            raise ValueError(f"site {task.tree.names[index]!r}: {error}") from None
    return terms


def scaled(level: Level, factor: float) -> Level:
    return (
        Steps(level.start_h, level.value * factor) if isinstance(level, Steps) else level * factor
    )


def _says_more(site: Site) -> bool:
    return not (
        site.limit_a is site.demand_a is site.voltage_v is site.imbalance_a is None
        and site.price is site.export_price is site.peak_price is site.export_limit_kw is None
        and site.flat is False
        and isinstance(site.expected_kw, int | float)
        and site.expected_kw == 0
    )


def _voltages(task: Task, special: dict[int, Site]) -> Floats:
    tree = task.tree
    voltage = [_USUAL_VOLTAGE_V] * len(tree.parent)
    for site in tree.downward[1:]:
        voltage[site] = voltage[tree.parent[site]]
        if site in special and (given := special[site].voltage_v) not in (None, voltage[site]):
            voltage[site] = positive(f"site {tree.names[site]!r}: voltage_v", given or 0.0)
    return np.array(voltage)


def _read_site(terms: Terms, index: int, site: Site, edges: Floats) -> None:
    kw_per_a = float(terms.voltage_v[index]) / 1000
    if site.limit_a is not None:
        terms.line_limit[index] = _lines("limit_a", site.limit_a, edges, kw_per_a, True)
    if site.imbalance_a is not None:
        terms.imbalance[index] = _lines("imbalance_a", site.imbalance_a, edges, kw_per_a, True)
    if site.demand_a is not None:
        terms.line_demand[index] = _lines("demand_a", site.demand_a, edges, kw_per_a, False)
    if site.export_limit_kw is not None:
        terms.export_limit[index] = _level("export_limit_kw", site.export_limit_kw, edges, True)
    if not isinstance(site.expected_kw, int | float) or site.expected_kw != 0:
        terms.expected_kw[index] = _means("expected_kw", site.expected_kw, edges)
    if not isinstance(site.flat, bool | np.bool_):
        raise ValueError(f"flat must be True or False, not {site.flat!r}")
    if site.flat or not site.price is site.export_price is site.peak_price is None:
        price = None if site.price is None else _means("price", site.price, edges)
        export = site.export_price
        export = None if export is None else _means("export_price", export, edges)
        terms.tariff[index] = Tariff(price, export, _site_peak(site, edges), bool(site.flat))


def _lines(name: str, given: PerLine, edges: Floats, kw_per_a: float, is_limit: bool) -> Lines:
    if isinstance(given, Steps) or not np.iterable(given):
        return (scaled(_level(name, given, edges, is_limit), kw_per_a),) * 3
    if len(each := list(given)) != 3:
        raise ValueError(f"{name} must be one number, one Steps, or three series (L1, L2, L3)")
    return tuple(
        scaled(_level(f"{name} of L{line}", series, edges, is_limit), kw_per_a)
        for line, series in enumerate(each, 1)
    )


def _site_peak(site: Site, edges: Floats) -> PeakCharge | None:
    if site.peak_price is None:
        return None
    price = _number("peak_price", site.peak_price, 0.0)
    window = positive("peak_window_h", site.peak_window_h)
    elapsed = _number("peak_elapsed_h", site.peak_elapsed_h, 0.0)
    if elapsed >= window:
        raise ValueError(f"peak_elapsed_h is {elapsed:g}, but must be below peak_window_h")
    if (count := np.ceil((edges[-1] + elapsed) / window - 1e-9)) > _MOST_PEAK_WINDOWS:
        raise ValueError(f"peak_window_h is {window:g}, which makes {count:g} windows")
    so_far = max(_number("peak_so_far_kw", site.peak_so_far_kw), 0.0)
    windows = np.arange(max(count, 1) + 1) * window - elapsed
    # A window that ends within rounding of a slot's edge ends at it.
    nearest = edges[((edges[1:] + edges[:-1]) / 2).searchsorted(windows)]
    windows = np.where(np.abs(nearest - windows) < min(1e-7, window / 4), nearest, windows)
    flowed = _number("peak_elapsed_kwh", site.peak_elapsed_kwh)
    return PeakCharge(price, so_far, windows, flowed) if price else None


def _fleet_peak(task: Task, batteries: Batteries) -> PeakCharge | None:
    """The flow weighs the fleet's peak price itself, unless batteries can lower the peak."""
    if not task.policy.peak_price or not len(batteries):
        return None
    price = _number("peak_price", task.policy.peak_price, 0.0)
    return PeakCharge(price, _number("peak_so_far_kw", task.peak_so_far_kw), task.edges)


def _number(name: str, value: float, lowest: float = -inf) -> float:
    number = numbers(name, value)
    if number.ndim or not max(lowest, -LARGEST) <= number <= LARGEST:
        rule = "" if lowest == -inf else f", at least {lowest:g}"
        raise ValueError(f"{name} must be one finite number{rule}, not {value!r}")
    return float(number)
