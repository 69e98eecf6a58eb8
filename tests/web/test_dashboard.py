"""The dashboard in Chromium, against a running daemon."""

import json
import re
import shlex

from playwright.sync_api import expect

from support.servers import free_port


def rows(page):
    return page.locator("#device-rows tr")


def tile(page, label):
    return page.locator(".tile:visible", has=page.get_by_role("heading", name=label))


def test_the_overview_shows_the_state_the_plan_the_sites_and_who_is_at_risk(page, fleet):
    page.goto(fleet.url)
    expect(page.get_by_role("status")).to_have_text("ok")
    expect(page.get_by_role("heading", level=1)).to_have_text("1 device at risk, 15 kWh short")
    expect(tile(page, "Fleet power")).to_contain_text("11 kW10.5 kW measured")
    status = fleet.get("status")
    room = f"↑ {status['up_kw']:.0f} kW ↓ {status['down_kw']:.0f} kW"
    expect(tile(page, "Flexibility")).to_contain_text(room)
    for kind in ("demand", "fleet", "limit", "price"):
        expect(page.locator(f"#load-chart path.{kind}")).to_have_attribute("d", re.compile(r"^M\d"))
    expect(page.locator("#site-list li")).to_contain_text(["garagefull", "feeder89 kW free"])
    expect(rows(page).first).to_contain_text(re.compile("hurried.*charging.*15 kWh"))


def test_the_list_is_paged_searched_and_narrowed_to_a_site(page, fleet):
    page.goto(fleet.url)
    for shown in ("1\u201320", "21\u201340"):
        expect(page.locator("#page-note")).to_contain_text(f"{shown} of 45")
        page.get_by_role("button", name="Next").click()
    expect(rows(page)).to_have_count(5)
    expect(page.get_by_role("button", name="Next")).to_be_disabled()
    page.get_by_role("searchbox").fill("car-4")
    expect(rows(page)).to_have_count(2)
    page.get_by_role("link", name="garage").click()
    expect(page.locator("#page-note")).to_have_text("No device matches.")
    page.get_by_role("searchbox").fill("")
    expect(rows(page)).to_contain_text(["hurried", "patient"])
    page.get_by_role("button", name="Show all sites").click()
    expect(rows(page)).to_have_count(20)


def test_the_keyboard_reaches_the_chart_and_a_device_and_comes_back(page, fleet):
    page.goto(fleet.url)
    chart = page.get_by_role("slider", name="Load and plan")
    expect(chart).to_be_visible()
    for key in ["Tab"] * 2 + ["ArrowRight"] * 4:
        page.keyboard.press(key)
    expect(chart).to_have_attribute("aria-valuetext", re.compile("^19:00.*226 kW.*0.1/kWh"))

    page.keyboard.press("/")
    page.keyboard.type("pati")
    expect(rows(page)).to_have_count(1)
    page.keyboard.press("Tab")
    for _ in range(2):  # The focus must outlast a refresh.
        page.wait_for_event("response", lambda response: "/status" in response.url)
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name="patient")).to_be_focused()
    expect(page.locator("#device-reason")).to_contain_text(fleet.get("devices/patient")["reason"])
    expect(tile(page, "Threshold")).to_contain_text("0.1/kWhthe level now is 0.3/kWh")
    expect(page.locator("#schedule-rows tr")).to_have_text("Mon 4 May 19:00Mon 4 May 20:0011 kW")
    expect(page.locator("#device-facts")).to_contain_text("Mon 4 May 18:00 to Mon 4 May 22:00")

    page.keyboard.press("Escape")
    expect(page.get_by_role("searchbox")).to_be_visible()
    expect(page.get_by_role("searchbox")).to_have_value("pati")


def test_markup_in_an_id_stays_text(page, fleet):
    policy = page.goto(fleet.url).headers["content-security-policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy
    page.get_by_role("searchbox").fill("<img")
    expect(rows(page)).to_have_count(1)
    page.get_by_role("link", name=fleet.MARKUP_ID, exact=True).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(fleet.MARKUP_ID)
    page.reload()
    expect(page.locator("#device-facts")).to_contain_text("<b>session</b>")
    assert page.locator("main img").count() == 0 and page.title() != "hit"


def test_a_phone_needs_no_sideways_scrolling(page, fleet):
    def overflow():
        return page.evaluate("document.documentElement.scrollWidth - innerWidth")

    page.set_viewport_size({"width": 340, "height": 700})
    page.goto(f"{fleet.url}/#/?site=feeder")
    expect(rows(page)).to_have_count(3)
    assert overflow() <= 0
    page.get_by_role("link", name="<img").click()
    expect(page.locator("#device-chart path.fleet")).to_be_visible()
    assert overflow() <= 0


def test_an_address_that_leads_nowhere_is_explained_or_mended(page, fleet):
    page.goto(f"{fleet.url}/#/devices/gone%zz")
    expect(page.locator("#device-reason")).to_contain_text("No such device is registered")
    page.goto(f"{fleet.url}/#/?page=99")
    expect(page.locator("#page-note")).to_contain_text("41\u201345 of 45")


def test_the_empty_state_gives_a_command_that_works_and_the_page_follows(page, start):
    running = start(prefix="gridflock/depot")
    page.goto(running.url)
    expect(page.get_by_role("heading", level=1)).to_have_text("No devices are registered")
    command = shlex.split(page.locator("#example").inner_text())
    topic, payload = (command[command.index(flag) + 1] for flag in ("-t", "-m"))
    running.send((topic.removeprefix("gridflock/"), json.loads(payload)))
    expect(rows(page)).to_contain_text(["car-1"])
    expect(page.locator("#empty")).to_be_hidden()


def test_reasons_and_measured_power_appear_as_time_passes(page, start):
    running = start(planning={"silence_minutes": 60})
    at, meter = running.at, "devices/van/meter"
    old_prices = [{"start": at(-2), "end": at(-1), "value": 0.2}]
    running.send(running.car("van", 2, 22), (meter, {"at": at(0), "total_kwh": 0, "power_kw": 9}))
    page.goto(running.url)
    for hours in (0.25, 0.5):
        running.clock.set(running.clock.now() + 900)
        running.send((meter, {"at": at(hours), "total_kwh": 9 * hours, "power_kw": 9}))
    running.send(("signals/price", old_prices))
    expect(page.get_by_role("status")).to_have_text("degraded")
    expect(page.locator(".reason")).to_contain_text(["price"])
    page.get_by_role("slider", name="Load and plan").press("Home")
    expect(page.locator("#load-chart .legend")).to_contain_text("Measured9 kW")


def test_a_daemon_that_goes_away_is_noticed_and_so_is_its_return(page, start):
    address = f"127.0.0.1:{free_port()}"
    running = start(http=address)
    page.goto(running.url)
    expect(page.get_by_role("status")).to_have_text("ok")
    running.close()
    expect(page.get_by_role("status")).to_have_text("unreachable")
    expect(page.get_by_role("alert")).to_contain_text("does not answer. What you see is from")
    start(http=address)
    expect(page.get_by_role("status")).to_have_text("ok")
    expect(page.locator("#trouble")).to_be_hidden()


def test_the_token_is_asked_for_once(page, start):
    page.goto(start(http_token="sésame").url)
    page.get_by_label("Token").fill("barley")
    page.keyboard.press("Enter")
    expect(page.get_by_text("That token was refused.")).to_be_visible()
    page.get_by_label("Token").fill("sésame")
    page.keyboard.press("Enter")
    expect(page.get_by_role("status")).to_have_text("ok")
    page.reload()
    expect(page.get_by_role("status")).to_have_text("ok")
