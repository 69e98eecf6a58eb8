"""A real daemon on a manual clock that stands at 18:00."""

from contextlib import ExitStack

import httpx
import pytest
from playwright.sync_api import expect

from gridflockd.control.base.times import format_time, parse_time
from gridflockd.service.clock import ManualClock
from support.browser import chromium
from support.daemon import DaemonThread, Devices
from support.servers import DEADLINE_S

START_S = parse_time("2026-05-04T18:00:00Z")
SITES = {"feeder": {"limit_kw": 100}, "garage": {"limit_kw": 11, "parent": "feeder"}}

expect.set_options(timeout=DEADLINE_S * 1000)


class Running(ExitStack):
    MARKUP_ID = "<img src=x onerror=\"document.title='hit'\">[bold]&amp; 50%?é"

    def __init__(self, folders, **settings):
        super().__init__()
        settings.setdefault("database", f"sqlite:///{folders.mktemp('daemon')}/state.db")
        self.clock = ManualClock(START_S)
        self.daemon = self.enter_context(DaemonThread(self.clock, **settings))
        self.url = self.daemon.url
        client = httpx.Client(base_url=self.url, timeout=DEADLINE_S, trust_env=False)
        self.http = self.enter_context(client)

    @staticmethod
    def at(hours):
        return format_time(START_S + 3600 * hours)

    def car(self, name, hours, energy_kwh, **rest):
        payload = {"departure": self.at(hours), "energy_kwh": energy_kwh, "power_kw": 11}
        return f"devices/{name}/register", payload | rest

    def send(self, *messages):
        """Publish (topic, payload) pairs, and wait for the plan that follows."""
        with Devices(self.daemon.mqtt_port) as devices:
            for topic, payload in messages:
                devices.send(topic, payload)
        self.daemon.settle()

    def get(self, path, **params):
        return self.http.get(f"/api/v1/{path}", params=params).raise_for_status().json()


@pytest.fixture
def start(tmp_path_factory):
    """Starts a daemon with the given settings. Its `close()` ends it before the test does."""
    with ExitStack() as everything:
        yield lambda **settings: everything.enter_context(Running(tmp_path_factory, **settings))


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """45 devices at 18:00, for tests that change nothing. The hour from 19:00 is the cheapest.

    `hurried` fills the garage and is 15 kWh short. Everyone else waits.
    """
    planning = {"sites": SITES, "limit_kw": 500, "tie_break": "flattest"}
    with Running(tmp_path_factory, planning=planning) as running:
        at, car = running.at, running.car
        prices = [0.3, 0.1] + [0.2] * 46
        steps = [{"start": at(h), "end": at(h + 1), "value": p} for h, p in enumerate(prices)]
        running.send(
            ("signals/price", steps),
            ("signals/demand", [{"start": at(0), "end": at(48), "value": 40}]),
            *(car(f"car-{number:02}", 8, 5) for number in range(42)),
            car("hurried", 1, 26, site="garage"),
            car("patient", 4, 11, site="garage", session_id="visit-7"),
            car(running.MARKUP_ID, 8, 5, site="feeder", session_id="<b>session</b>"),
            ("devices/hurried/meter", {"at": at(0), "total_kwh": 100, "power_kw": 10.5}),
        )
        yield running


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """Fails the test on a script error, a breach of the policy, or a request that leaves."""
    page = browser.new_page(timezone_id="UTC", viewport={"width": 1280, "height": 900})
    page.set_default_timeout(DEADLINE_S * 1000)
    faults, requests = [], []
    page.on("pageerror", lambda error: faults.append(error.message))
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda request: requests.append(request.url))
    yield page
    page.context.close()
    assert [fault for fault in faults if not fault.startswith("Failed to load resource")] == []
    assert all(url.startswith("http://127.0.0.1:") for url in requests)
