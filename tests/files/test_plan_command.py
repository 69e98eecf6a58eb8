"""`gridflock plan`, judged only by what it prints and writes."""

import csv
import json
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from typer.testing import CliRunner

from gridflockd.cli import app
from support import realdata

EXAMPLES = Path(__file__).parents[2] / "examples" / "data"
START = datetime(2026, 1, 13, 18, tzinfo=UTC)
HEADER = "id,arrival,departure,energy_kwh,power_kw,min_power_kw,site\n"


def at(hour):
    return (START + timedelta(hours=hour)).isoformat()


def log(*cars):
    """Each car is id, arrival and departure in hours, and then the other columns."""
    lines = (",".join(map(str, (name, at(a), at(d), *rest))) for name, a, d, *rest in cars)
    return HEADER + "\n".join(lines)


def hourly(column, *values):
    lines = (f"{at(hour)},{at(hour + 1)},{value}" for hour, value in enumerate(values))
    return f"start,end,{column}\n" + "\n".join(lines)


def run(*arguments):
    return CliRunner().invoke(app, ["plan", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture
def plan(save, tmp_path):
    """The JSON summary and each id's stretches in hours. Keywords are files, by their flag."""

    def planned(sessions, *flags, **files):
        path = sessions if isinstance(sessions, Path) else save(sessions)
        for flag, content in files.items():
            flags += (f"--{flag}", save(content, flag))
        result = run(path, "--json", "--out", tmp_path / "out.csv", *flags)
        assert result.exit_code == 0, result.stderr
        stretches = defaultdict(list)
        for row in csv.DictReader((tmp_path / "out.csv").read_text("utf-8").splitlines()):
            hours = [
                (datetime.fromisoformat(row[key]) - START).total_seconds() / 3600
                for key in ("start", "end")
            ]
            stretches[row["id"]].append((*hours, float(row["power_kw"])))
        return json.loads(result.stdout), stretches

    return planned


def highest_kw(stretches):
    steps = sorted(step for a, b, kw in stretches for step in ((a, kw), (b, -kw)))
    load_kw = peak_kw = 0
    for _, change_kw in steps:
        load_kw += change_kw
        peak_kw = max(peak_kw, load_kw)
    return peak_kw


def test_a_shared_circuit_gets_the_cheapest_hours_it_can_carry(plan):
    cars = log(("early", 0, 2, 11, 11), ("late", 0, 3, 11, 11))
    summary, stretches = plan(cars, "--limit-kw", 11, prices=hourly("price_per_kwh", 0.3, 0.1, 0.2))
    assert stretches == {"early": [(1, 2, 11)], "late": [(2, 3, 11)]}
    expected = {"sessions": 2, "skipped": 0, "requested_kwh": 22, "delivered_kwh": 22}
    expected |= {"shortfall_kwh": 0, "cost": 3.3, "peak_kw": 11}
    assert {key: summary[key] for key in expected} == pytest.approx(expected)


def test_a_shortfall_is_a_result(plan):
    summary, stretches = plan(log(("rushed", 0, 0.75, 26, 11), ("calm", 0, 8, 10, 11)))
    assert stretches["rushed"] == [(0, 0.75, 11)]
    assert (summary["shortfall_kwh"], summary["cost"]) == (pytest.approx(17.75), None)


def test_scaled_demand_is_filled_flat_and_counts_in_the_peak(plan):
    demand = hourly("Load (MW)", 8, 2, 4)
    summary, stretches = plan(log(("a", 0, 3, 6, 11)), "--demand-scale", 0.001, demand=demand)
    assert stretches["a"] == [pytest.approx((1, 2, 4)), pytest.approx((2, 3, 2))]
    assert summary["peak_kw"] == pytest.approx(8)


def test_settings_come_from_the_configuration(plan):
    config = "efficiency = 0.8\nexport_price_per_kwh = 0.05"
    prices, demand = hourly("price_per_kwh", 0.2, 0.3), hourly("demand_kw", 0, -4)
    summary, _ = plan(log(("a", 0, 2, 8, 11)), config=config, prices=prices, demand=demand)
    assert (summary["delivered_kwh"], summary["cost"]) == pytest.approx((8, 4 * 0.05 + 6 * 0.2))


def test_the_example_depot_keeps_every_limit_and_range(plan):
    flags = ("--config", EXAMPLES / "depot.toml", "--prices", EXAMPLES / "prices.csv")
    summary, stretches = plan(EXAMPLES / "sessions.csv", *flags)
    for first, limit_kw in ((1, 33), (2, 22)):
        site = [part for van in range(first, 11, 2) for part in stretches[f"van-{van:02}"]]
        assert highest_kw(site) == pytest.approx(limit_kw, abs=1e-4)
        assert all(4.14 <= power_kw <= 11 for *_, power_kw in site)
    drawn_kwh = sum((b - a) * kw for parts in stretches.values() for a, b, kw in parts)
    assert drawn_kwh == pytest.approx(summary["requested_kwh"])


def test_ids_cannot_become_formulas(plan):
    names = ["=1+1", "+1", "-1", "@SUM(A1)", "a;=1", "van-1"]
    _, stretches = plan(log(*((name, 0, 1, 1, 11) for name in names)))
    assert list(stretches) == ["'=1+1", "'+1", "'-1", "'@SUM(A1)", "a;'=1", "van-1"]


def test_prices_that_end_early_are_estimated_with_a_warning(plan):
    summary, _ = plan(log(("a", 0, 3, 33, 11)), prices=hourly("price_per_kwh", 0.2))
    assert summary["cost"] == pytest.approx(6.6)
    assert "price is not known for 2.00 of the 3.00 hours" in summary["warnings"][0]


def test_a_date_range_goes_by_local_days_and_includes_both(plan):
    cars = log(*((f"at {hour}", hour, hour + 1, 1, 11) for hour in (4.5, 5, 28.5, 29)))
    _, stretches = plan(
        cars, "--timezone", "Europe/Oslo", "--from", "2026-01-14", "--to", "2026-01-14"
    )
    assert list(stretches) == ["at 5", "at 28.5"]


def test_a_log_with_no_rows_plans_nothing(plan):
    summary, stretches = plan(HEADER)
    assert (summary["sessions"], summary["peak_kw"], stretches) == (0, 0, {})


def test_the_reading_is_told_beside_the_json_or_above_the_table():
    flags = (EXAMPLES / "export.csv", "--timezone", "Europe/Berlin", "--power-kw", 11)
    as_json, as_text = run(*flags, "--json"), run(*flags)
    for told in (as_json.stderr, as_text.stdout):
        assert "energy_kwh from 'Energy (Wh)' (Wh), with a decimal comma" in told
        assert "skipped row 8: no departure" in told
    assert "83.75 kWh" in as_text.stdout
    assert json.loads(as_json.stdout)["unusable_rows"][0]["row"] == 8


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--prices", "absent.csv"), "absent.csv: cannot be read"),
        (("--prices", "file.csv"), "file.csv, row 1: no column for start"),
        (("--timezone", "Oslo"), "--timezone: unknown time zone"),
        (("--slot-minutes", "7"), "--slot-minutes: must divide the day"),
        (("--limit-kw", "-1"), "--limit-kw"),
        (("--power-kw", "nan"), "--power-kw"),
        (("--column", "colour=id"), "--column 'colour=id'"),
        (("--column", "energy_kwh=arrival"), "file.csv, row 2: energy_kwh '2026"),
        (("--unit", "energy=kW"), "no unit of energy"),
        (("--from", "13.01.2026"), "YYYY-MM-DD"),
        (("--from", "2027-01-01"), "no session arrives between"),
        (("--demand-scale", "2"), "no --demand"),
        (("--out", "file.csv"), "already uses that file"),
        (("--out", "absent/out.csv"), "cannot be written"),
    ],
)
def test_bad_input_exits_2_with_one_message(save, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    result = run(save(log(("a", 0, 1, 1, 11))).name, "--json", *flags)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert len(result.stderr.splitlines()) == 1


@pytest.mark.parametrize(
    ("name", "zone", "rows"),
    [("trondheim", "Europe/Oslo", 6878), ("dundee", "Europe/London", 16_773)],
)
def test_a_public_log_plans_whole(plan, data_dir, name, zone, rows):
    path = data_dir / f"sessions-{name}.csv"
    summary, stretches = plan(path, "--timezone", zone, "--power-kw", 7.4)
    assert summary["sessions"] + summary["skipped"] == rows
    cars = getattr(realdata, name)(data_dir)
    stay_h = (cars.departure_s - cars.arrival_s) / 3600
    drawn_kwh = [sum((b - a) * kw for a, b, kw in stretches[car]) for car in cars.id]
    assert drawn_kwh == pytest.approx(cars.energy_kwh.clip(max=7.4 * stay_h), abs=1e-3)
    assert summary["delivered_kwh"] == pytest.approx(sum(drawn_kwh))
