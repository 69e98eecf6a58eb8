"""`plan` and `replay` with batteries from the configuration."""

import csv
import json

import pytest
from typer.testing import CliRunner

from benchmarks.models.battery_month import garage, measure
from gridflockd.cli import app
from gridflockd.control.base.settings import Settings

SESSIONS = """arrival,departure,energy_kwh,power_kw
2026-02-02T00:00Z,2026-02-02T00:30Z,1,10
2026-02-02T02:00Z,2026-02-02T03:00Z,10,11
"""
PRICES = "time,price_per_kwh\n" + "".join(
    f"2026-02-02T0{hour}:00Z,{price}\n" for hour, price in enumerate([0.1, 0.1, 0.5])
)
BATTERY = "[batteries.cellar]\ncapacity_kwh = 8\npower_kw = 10\nsoc_percent = 0\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_text(SESSIONS)
    (tmp_path / "prices.csv").write_text(PRICES)

    def run(command, settings, *flags):
        (tmp_path / "site.toml").write_text(settings + BATTERY)
        files = ["log.csv", "--prices", "prices.csv", "--config", "site.toml"]
        done = CliRunner().invoke(app, [command, *files, *flags], catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.stdout

    return run


@pytest.mark.parametrize("settings", ["", "export_limit_kw = 0\n", "export_price_per_kwh = 0\n"])
@pytest.mark.parametrize("command", ["plan", "replay"])
def test_the_bill_with_and_without(run, tmp_path, command, settings):
    found = json.loads(run(command, settings, "--json", "--out", "out.csv"))["batteries"]
    assert found["without"]["cost"] == pytest.approx(5.1, abs=0.01)
    assert found["saving"] == pytest.approx(8 * 0.4, abs=0.05)
    assert found["with"]["over_limit_hours"] < 0.02
    assert found["with"]["beyond_bounds_kwh"] < 1e-3
    with (tmp_path / "out.csv").open() as file:
        powers = [float(row["power_kw"]) for row in csv.DictReader(file) if row["id"] == "cellar"]
    assert min(powers) < 0 < max(powers)


def test_the_report_shows_a_battery_that_makes_up_for_a_small_connection(run, tmp_path):
    shown = run("replay", "limit_kw = 5\n", "--report", "report.html")
    assert "kWh more for the cars" in shown
    assert "What batteries would save" in (tmp_path / "report.html").read_text()
    found = json.loads(run("replay", "limit_kw = 5\n", "--json", "--cars", "realistic"))[
        "batteries"
    ]
    assert found["with"]["shortfall_kwh"] < found["without"]["shortfall_kwh"] - 2
    assert found["with"]["over_limit_hours"] == 0


def test_a_battery_shaves_a_peak_charge(run):
    found = json.loads(run("plan", "peak_price = 10\n", "--json"))["batteries"]
    assert found["with"]["peak_kw"] == pytest.approx(11 / 3, abs=0.01)
    assert found["saving"] > 10 * (10 - 11 / 3)


@pytest.mark.parametrize(
    ("fields", "fault"),
    [
        ({"site": "barn"}, "not a configured site"),
        ({"power_kw": 5000}, "watts"),
        ({"phases": ["L4"]}, "L1"),
    ],
)
def test_a_battery_that_could_not_register_is_refused(fields, fault):
    with pytest.raises(ValueError, match=fault):
        Settings(batteries={"cellar": {"capacity_kwh": 8, "power_kw": 10} | fields})


def test_a_garage_keeps_most_of_what_its_battery_saves_in_hindsight(data_dir):
    bills = measure(garage(data_dir, days=3))
    ours, best = (bills[f"{p}without"].cost - bills[f"{p}with"].cost for p in ("", "hindsight_"))
    assert 0.95 * best <= ours <= 1.01 * best
    assert bills["with"].over_limit_hours == 0
    assert bills["with"].beyond_bounds_kwh < 1e-3
    assert bills["with"].shortfall_kwh < 0.1
