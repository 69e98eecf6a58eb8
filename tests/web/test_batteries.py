"""Stored energy and discharge, wherever an operator looks."""

import re

import pytest
from playwright.sync_api import expect
from typer.testing import CliRunner

from gridflockd.cli import app
from support.daemon import stamp

STORE = {
    "power_kw": 5,
    "discharge_kw": 5,
    "capacity_kwh": 10,
    "soc_percent": 80,
    "efficiency": 0.95,
}


def test_the_dashboard_and_the_terminal_show_a_battery(page, start):
    running = start()
    hour = running.clock.now()
    prices = [
        {"start": stamp(hour + 3600 * k), "end": stamp(hour + 3600 * (k + 1)), "value": price}
        for k, price in enumerate([0.5, 0.4, 0.2, 0.1] + [0.2] * 21)
    ]
    running.send(
        ("signals/price", prices), ("devices/cellar/register", STORE), running.car("car", 6, 10)
    )
    page.goto(running.url)
    expect(page.locator("#tiles")).to_contain_text("Stored8 of 10 kWh5 kW discharging")
    expect(page.locator("#device-rows")).to_contain_text("cellardischarging")
    page.get_by_role("link", name="cellar").click()
    expect(page.locator("#device-tiles")).to_contain_text("Setpoint\u22125 kW")
    expect(page.locator("#device-tiles")).to_contain_text("discharges above")
    expect(page.locator("#actions")).to_be_hidden()
    metrics = dict(
        re.findall(r"^gridflock_(\w+) (.+)", running.http.get("/metrics").text, re.MULTILINE)
    )
    assert float(metrics["battery_stored_kwh"]) == pytest.approx(8, abs=0.1)
    assert float(metrics["battery_discharge_kw"]) == 5
    shown = CliRunner().invoke(
        app, ["device", "cellar", "--url", running.url], env={"COLUMNS": "120"}
    )
    assert "holds 8" in shown.stdout
    assert "Discharges above" in shown.stdout
