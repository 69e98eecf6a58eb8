"""`gridflock replay`: its table, its JSON, its schedule, and its report in a real browser."""

import json
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright
from typer.testing import CliRunner

from gridflockd.cli import app
from support.servers import program

EXAMPLES = Path(__file__).parents[2] / "examples" / "data"
DEPOT = [
    *("--config", EXAMPLES / "depot.toml", "--to", "2026-02-05"),
    *(
        part
        for name in ("prices", "demand", "carbon")
        for part in (f"--{name}", EXAMPLES / f"{name}.csv")
    ),
]
MARKUP = "<img src=x onerror=alert(1)>"


def replay(*arguments):
    result = CliRunner().invoke(app, ["replay", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def depot(tmp_path_factory):
    """The summary of the example depot, and the folder of its report. One row is markup."""
    folder = tmp_path_factory.mktemp("replay")
    log = (EXAMPLES / "sessions.csv").read_text() + f"odd,{MARKUP},,5,11,0,yard\n"
    (folder / "log.csv").write_text(log)
    outputs = ("--report", folder / "report.html", "--out", folder / "schedule.csv")
    return json.loads(replay(folder / "log.csv", *DEPOT, *outputs, "--json")), folder


def test_the_summary_is_gridflocks_with_the_comparison_beside_it(depot):
    summary, folder = depot
    others = summary["comparison"]
    assert (summary["sessions"], summary["skipped"], summary["shortfall_kwh"]) == (40, 1, 0)
    assert summary.items() >= others["gridflock"].items()
    assert others["hindsight"]["cost"] * 0.999 <= summary["cost"] < others["equal_sharing"]["cost"]
    assert [name for name in others if others[name]["over_limit_hours"]] == ["uncontrolled"]
    assert 0.9 < summary["share_of_best"] < 1.01
    assert (folder / "schedule.csv").read_text().startswith("id,start,end,power_kw\nvan-")


def test_the_table_has_every_policy_and_only_the_figures_that_are_known():
    table = replay(EXAMPLES / "export.csv", "--timezone", "Europe/Berlin", "--power-kw", 11)
    lines = table.split("\n\n")[1].splitlines()
    assert lines[0].split() == ["Peak", "kW", "Shortfall", "kWh", "Starts"]
    assert lines[2].split() == ["Uncontrolled", "22.0", "0.0", "4"]
    assert len(lines) == 8


def test_realistic_cars_follow_the_seed_and_what_the_log_says_was_stated(tmp_path):
    day = "2026-02-02T"
    (tmp_path / "log.csv").write_text(
        "id,arrival,departure,energy_kwh,power_kw,stated_departure,stated_energy_kwh\n"
        f"hasty,{day}08:00Z,{day}09:00Z,8,11,{day}20:00Z,8\n"
        f"modest,{day}08:00Z,{day}11:00Z,10,11,{day}11:00Z,6\n"
    )
    options = (tmp_path / "log.csv", "--cars", "realistic")
    first, again, other = (json.loads(replay(*options, "--json", "--seed", s)) for s in (1, 1, 2))
    assert first == again != other
    short = {name: each["sessions_short"] for name, each in first["comparison"].items()}
    assert (short["gridflock"], short["equal_sharing"], short["uncontrolled"]) == (2, 1, 0)
    assert first["comparison"]["equal_sharing"]["shortfall_kwh"] == pytest.approx(4, abs=0.25)
    assert "leaves 2 of 2 short" in replay(*options, "--report", tmp_path / "report.html")
    assert "Cars short" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("cars", ["ideal", "realistic"])
def test_a_log_with_no_rows_still_gets_a_report(tmp_path, cars):
    (tmp_path / "log.csv").write_text("id,arrival,departure,energy_kwh,power_kw\n")
    replay(tmp_path / "log.csv", "--cars", cars, "--report", tmp_path / "report.html")
    assert "0 sessions" in (tmp_path / "report.html").read_text("utf-8")


def test_the_report_stands_alone_in_a_browser(depot):
    summary, folder = depot
    address, requests = (folder / "report.html").as_uri(), []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        page = browser.new_page(viewport={"width": 390, "height": 800})
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        assert f"{summary['cost']:.2f}" in page.locator("tr.gridflock").inner_text()
        assert MARKUP in page.inner_text("main")
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        line = page.locator("path.least_laxity").first
        assert not line.is_visible()
        page.get_by_label("Least laxity first").check()
        assert line.bounding_box()["width"] > 200
        browser.close()
    assert requests == [address]
