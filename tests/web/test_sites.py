"""Each line's headroom and each site's cost, wherever an operator looks."""

import pytest
from playwright.sync_api import expect
from typer.testing import CliRunner

from gridflockd.cli import app

SITES = {
    "house": {"limit_a": 25, "price_per_kwh": 0.5, "peak_price": 2, "meter_timeout_seconds": 3600},
    "depot": {"limit_kw": 50},
}


@pytest.fixture
def house(start):
    """A quarter of an hour in which a car has had all that 15 A of house leave of L1."""
    running = start(planning={"sites": SITES})
    running.send(
        ("sites/house/meter", {"power_kw": 4.6, "current_a": [15, 5, 0]}),
        running.car("car", 1, 10, power_kw=3.68, site="house", phases=["L1"]),
    )
    running.send(("sites/house/meter", {"power_kw": 6.9, "current_a": [24.99, 5, 0]}))
    running.clock.set(running.clock.now() + 900)
    running.send()
    return running


def test_the_dashboard_the_metrics_and_the_terminal_show_lines_and_costs(page, house):
    page.goto(house.url)
    first = page.locator("#site-list li").first
    expect(first).to_contain_text("house3 \u00d7 25 AL1fullL220 A freeL325 A free")
    expect(first).to_contain_text("0.5/kWh · this month 1.7 kWh for 0.86 · peak 6.9 kW for 13.8")
    metrics = house.http.get("/metrics").text
    assert 'gridflock_site_line_headroom_a{line="L3",site="house"} 25.0' in metrics
    assert 'gridflock_site_month_cost{site="house"} 0.8625' in metrics
    assert 'gridflock_site_month_cost{site="depot"}' not in metrics
    shown = CliRunner().invoke(app, ["status", "--url", house.url], env={"COLUMNS": "120"}).stdout
    assert "0 20 25" in shown
    assert shown.index("house") < shown.index("depot")
