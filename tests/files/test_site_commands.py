"""`gridflock plan` and `replay` on sites with lines and tariffs of their own."""

import json

import pytest
from pytest import approx
from typer.testing import CliRunner

from gridflockd.cli import app

CONFIG = """
[feeds.house]
topic = "house"
unit = "w"
signal = "sites/<b>/meter"

[sites."<b>"]
limit_a = 16
price_per_kwh = 0.2
fees = [{per_kwh = 0.1, start = "18:00", end = "20:00"}]

[sites.depot]
price_per_kwh = 0.1
tax_percent = 50
peak_price = 10
peak_minutes = 60
"""
LOG = """id,arrival,departure,energy_kwh,power_kw,site,Phases
a,2026-01-13T18:00Z,2026-01-13T22:00Z,7.36,3.68,<b>,L1
b,2026-01-13T18:00Z,2026-01-13T22:00Z,3.68,3.68,<b>,l1
c,2026-01-13T18:00Z,2026-01-13T22:00Z,3.68,3.68,<b>,L2
d,2026-01-13T18:00Z,2026-01-13T22:00Z,12,11,depot,3
e,2026-02-13T18:00Z,2026-02-13T20:00Z,4,11,depot,red
"""


@pytest.fixture
def run(save):
    def invoke(command, *flags):
        arguments = [command, save(LOG), "--config", save(CONFIG, "c.toml"), *flags]
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == 0, result.stderr
        return result.stdout

    return invoke


@pytest.mark.parametrize("command", ["plan", "replay"])
def test_each_site_has_its_cost_and_its_lines(run, command):
    summary = json.loads(run(command, "--json"))
    house, depot = summary["sites"].values()
    assert (summary["shortfall_kwh"], summary["over_limit_hours"]) == approx((0, 0), abs=0.01)
    assert house["cost"] == approx(3.68 * (0.3 + 3 * 0.2), abs=0.02)
    assert (house["headroom_a"][0], house["headroom_a"][2]) == approx((0, 16), abs=0.01)
    assert (depot["cost"], depot["peak_kw"]) == approx((16 * 0.15, 3), abs=0.01)
    assert depot["peak_cost"] == approx(10 * (3 + 2), abs=0.1)
    assert summary["cost"] == approx(house["cost"] + depot["cost"])


def test_the_other_policies_keep_each_line(run):
    comparison = json.loads(run("replay", "--json"))["comparison"]
    assert comparison.pop("uncontrolled")["over_limit_hours"] == 1
    assert {each["over_limit_hours"] for each in comparison.values()} == {0}
    assert comparison["equal_sharing"]["shortfall_kwh"] == 0


def test_the_sites_are_shown_and_unread_phases_are_named(run, tmp_path):
    text = run("replay", "--report", tmp_path / "report.html")
    assert "1 row with phases like" in text
    assert "Least headroom A" in text
    assert "&lt;b&gt;</th><td>14.72</td>" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("cell", "phases"),
    [
        ("L2+L3", ("L2", "L3")),
        ("L1L2L3", ("L1", "L2", "L3")),
        ("L3-L1", ("L1-L3",)),
        ("1", ()),
        ("L4", ()),
    ],
)
def test_spellings_of_phases(sessions, cell, phases):
    log, _ = sessions(LOG.replace(",red", f",{cell}"))
    assert log.phases[-1] == phases
