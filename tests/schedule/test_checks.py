"""Bad input names its cause, and the independent check finds every kind of fault."""

from dataclasses import replace

import numpy as np
import pytest

from gridflock import (
    Devices,
    Fleet,
    Horizon,
    PlanError,
    Policy,
    Running,
    Segments,
    Site,
    Steps,
    schedule,
)
from gridflock._schedule import repair
from gridflock._schedule.check import limits
from gridflock._schedule.model.order import order_of
from gridflock._schedule.model.segments import columns_of
from schedule.cases import assert_executable, constant, random_case, rows

HOURS = np.arange(5.0)
NAN = float("nan")


def segments_of(*devices):
    offsets = np.cumsum([0, *map(len, devices)])
    return Segments(offsets, *np.reshape([row for rows_ in devices for row in rows_], (-1, 3)).T)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": Horizon([1, 2])}, "edges_h must start at 0"),
        ({"horizon": Horizon([0, 2, 2])}, r"edges_h\[2\]"),
        ({"horizon": Horizon(HOURS, demand_kw=[0, NAN, 0, 0])}, r"demand_kw\[1\]"),
        ({"horizon": Horizon(HOURS, limit_kw=NAN)}, "limit_kw"),
        ({"horizon": Horizon(HOURS, price=[1, 2])}, "price has 2 values where 4"),
        ({"horizon": Horizon(HOURS, export_price=1)}, "export_price needs a price"),
        ({"sites": {"a": Site(1, "b")}}, "site 'a' has the unknown parent 'b'"),
        ({"sites": {"c": Site(1, "a"), "a": Site(1, "b"), "b": Site(1, "a")}}, ": a -> b -> a"),
        ({"sites": {"a": Site(1, "a")}}, "cycle of parents: a -> a"),
        ({"sites": {"a": Site(Steps([0, 1], [1, NAN]))}}, r"site 'a': limit_kw\[1\]"),
        ({"sites": {"a": 11}}, "site 'a' must be a Site"),
        ({"devices": Devices([None, "shed"])}, r"site\[1\] is the unknown site 'shed'"),
        ({"devices": Devices([-1, 0])}, r"site\[1\] is 0"),
        ({"devices": Devices([None])}, "site has 1 values where 2"),
        ({"devices": Devices(min_power_kw=[0, 12])}, r"min_power_kw\[1\] is 12"),
        ({"devices": Devices(efficiency=[1, 90])}, r"efficiency\[1\] is 90"),
        ({"devices": Devices(priority=[NAN, 0])}, r"priority\[0\]"),
        ({"policy": Policy(tie_break="latest")}, "tie_break"),
        ({"policy": Policy(min_on_h=-1)}, "min_on_h"),
        ({"policy": Policy(method="best")}, "method"),
        ({"policy": Policy(ramp_kw=-1)}, "ramp_kw"),
        ({"running": Running(segments_of([]))}, "1 rows for 2 devices"),
        ({"running": Running(segments_of([], [(0, NAN, 1)]))}, r"end_h\[0\]"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        schedule(Fleet(0, [4, 4], 5, 11), **{"horizon": Horizon(HOURS)} | options)


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        (([(0, 1, 6)], [(1, 2, 6)], [(0, 1, 4)]), None),
        (([(0, 1, 6)], [(0.999, 2, 6)], []), "site 'circuit' draws 12 kW at hour 0.999"),
        (([(0, 1, 10)], [], [(0.5, 1, 5)]), "site 'garage' draws 15 kW at hour 0.5"),
        (([(2, 2.6, 9)], [], []), "site 'garage' draws 9 kW at hour 2.5, with room for 8"),
        (([], [], [(3, 4, 6)]), "the fleet draws 6 kW at hour 3.5, with room for 5"),
        (([(0, 1, 1)], [], []), "device 0: .* range of power"),
        (([], [(0, 0.1, 12)], []), "device 1: .* range of power"),
        (([], [(0, 1, NAN)], []), "range of power"),
        (([], [(2.5, 3.1, 3)], []), "device 1: .* windows"),
        (([(-1, 1, 3)], [], []), "windows"),
        (([(0, 2, 3), (1, 3, 3)], [], []), "overlaps"),
        (([(0, 2, 6)], [], []), "device 0 gets 12 kWh but needs 10"),
        (([], []), "2 rows for 3 devices"),
    ],
)
def test_the_check_of_any_segments(devices, message):
    sites = {
        "garage": Site(14),
        "circuit": Site(11, "garage"),
        "lift": Site(parent="garage", demand_kw=Steps([0, 2.5], [0, 6])),
    }
    result = schedule(
        Fleet(0, [4, 3, 4], 10, 11),
        Horizon(HOURS, limit_kw=Steps([0, 3.5], [50, 11])),
        sites=sites,
        devices=Devices(["circuit", "circuit", "garage"], min_power_kw=2),
    )
    if message is None:
        assert result.check(segments_of(*devices)) is None
    else:
        with pytest.raises(PlanError, match=message):
            result.check(segments_of(*devices))


def test_a_faulty_planner_raises_and_the_fallback_still_works(monkeypatch):
    monkeypatch.setattr(
        repair, "emit", lambda *_: columns_of(segments_of([(0, 1, 5)], [(0, 1, 5)]))
    )
    fleet, horizon = Fleet(0, [4, 4], 5, 11), Horizon(HOURS, limit_kw=9)
    with pytest.raises(PlanError, match="the fleet draws 10 kW"):
        schedule(fleet, horizon)
    assert not schedule(fleet, horizon, policy=Policy(method="fallback")).shortfall_kwh.any()


def test_a_previous_schedule_of_nonsense_is_only_a_poor_start():
    nonsense = segments_of([(3, 1, 5), (-9, 99, 1e9)], [(0, 2, -4), (0, 2, 3)])
    result = schedule(
        Fleet(0, [4, 4], 8, 11), Horizon(HOURS, limit_kw=9), running=Running(nonsense)
    )
    assert result.aggregate_kw == pytest.approx([4, 4, 4, 4])


def test_a_very_deep_tree():
    sites = {str(k): Site(2000 - k, str(k - 1) if k else None) for k in range(1995)}
    result = schedule(Fleet(0, 1, 99, 9999), Horizon([0, 1]), sites=sites, devices=Devices("1994"))
    assert rows(result.segments) == [(0, 0, 1, 6)]


def test_segments_are_selected_shifted_and_summed():
    segments = segments_of([(0, 1, 2), (2, 3, 4)], [], [(0.5, 2.5, 1)])
    assert segments.at(2).tolist() == [4, 0, 1]
    assert segments.energy_kwh(0.5, [9, 9, 1]).tolist() == [5, 0, 0.5]
    assert rows(segments.take([2, -1, 0], shift_h=1)) == [(0, 0, 1.5, 1), (2, 1, 2, 4)]
    assert segments.total().at([-1, 0, 0.5, 1, 2, 2.5, 3]).tolist() == [0, 2, 3, 1, 5, 4, 0]
    assert segments.total().means([0, 1, 4]) == pytest.approx([2.5, 5.5 / 3])
    with pytest.raises(ValueError, match=r"rows\[0\] is 3"):
        segments.take([3])
    with pytest.raises(ValueError, match="offsets"):
        Segments([0, 2], [0], [1], [1])
    with pytest.raises(ValueError, match=r"start_h\[1\]"):
        Steps([1, 1], [0, 0])


@pytest.mark.parametrize("seed", range(60))
def test_the_check_of_limits_agrees_with_brute_force(seed, monkeypatch):
    monkeypatch.setattr(limits, "_SEGMENTS_PER_PART", 3)
    case = random_case(seed)
    case.limit[None] = case.limit[None] if seed % 2 else constant(np.inf)
    higher = {site: Steps(s.start_h, s.value + seed % 3) for site, s in case.limit.items()}
    result, bolder = case.schedule(), replace(case, limit=higher).schedule().segments
    try:
        assert_executable(case, bolder)
    except AssertionError:
        with pytest.raises(PlanError, match="with room for"):
            result.check(bolder)
    else:
        result.check(bolder)


@pytest.mark.parametrize("spread", [0, 1e-12, 1e-5, 1])
def test_events_are_sorted_whatever_their_spread(spread):
    rng = np.random.default_rng(0)
    times = rng.integers(-1, 5, 5000) + spread * rng.random(5000) * (rng.random(5000) < 0.5)
    assert order_of(times).tolist() == times.argsort(kind="stable").tolist()
