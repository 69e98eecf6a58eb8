"""Other people's feeds give the right prices, or a rejection that names the cause."""

import contextlib
import json
import re
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import jinja2
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from control.rig import HOUR, START, Rig, iso
from gridflockd.protocol import feed_shapes
from gridflockd.protocol.price_feeds import FeedError, parse_feed

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "reference/feeds.md").read_text() + (DOCS / "how-to/home-assistant.md").read_text()


def hours(values, keys="start end value", first=0, **more):
    start, *end, value = keys.split()
    return [
        {start: iso(START + k * HOUR), value: v}
        | dict.fromkeys(end, iso(START + (k + 1) * HOUR))
        | more
        for k, v in enumerate(values, start=first)
    ]


def series_xml(points, resolution="PT60M", curve="A03", area="10Y1001A1001A46L"):
    cells = "".join(
        f"<Point><position>{k}</position><price.amount>{v}</price.amount></Point>"
        for k, v in points.items()
    )
    return (
        f"<TimeSeries><in_Domain.mRID>{area}</in_Domain.mRID><curveType>{curve}</curveType>"
        "<price_Measure_Unit.name>MWH</price_Measure_Unit.name><Period><timeInterval>"
        f"<start>{iso(START)}</start><end>{iso(START + 3 * HOUR)}</end></timeInterval>"
        f"<resolution>{resolution}</resolution>{cells}</Period></TimeSeries>"
    )


def xml(*series):
    return f'<?xml version="1.0"?><Document xmlns="urn:x">{"".join(series)}</Document>'.encode()


def prices(document, **feed):
    """The first three hours, None where estimated; or the reason for the rejection."""
    rig = Rig(slot_minutes=60, feeds={"price": {"topic": "t"} | feed} if feed else {})
    rig.send("/t" if feed else "signals/price", document)
    if rejection := rig.status()["last_rejection"]:
        return rejection["reason"]
    slots = rig.controller.views.plan(rig.now)["slots"][:3]
    return [None if slot["price_estimated"] else slot["price"] for slot in slots]


NORD_POOL = "deliveryStart deliveryEnd "
FEEDS = {
    **{
        f"tomorrow_valid {flag!r}": {
            "raw_today": hours([0.3, 0.1]),
            "raw_tomorrow": hours([0], first=2),
            "tomorrow_valid": flag,
        }
        for flag in (False, "False", "off", 0)
    },
    **{f"a price is {gap!r}": hours([0.3, 0.1, gap]) for gap in ("unavailable", "", "error 7")},
    "all as text": {"raw_today": hours(["30", "10,0"]), "price_in_cents": "true"},
    "cents off, as text": {"raw_today": hours([0.3, 0.1]), "price_in_cents": "false"},
    "Energi Data Service": {
        "raw_today": hours([30, 10], "hour price"),
        "raw_tomorrow": None,
        "forecast": hours([1], "hour price", first=2),
        "unit": "kWh",
        "use_cent": True,
    },
    "öre": {"attributes": {"raw_today": hours([30, 10]), "unit_of_measurement": "Öre/kWh"}},
    "cents per Wh": {"raw_today": hours([0.03, 0.01]), "unit": "Wh", "price_in_cents": True},
    "per Wh": {"raw_today": hours([3e-4, 1e-4]), "unit": "Wh"},
    "cents per MWh": {"raw_today": hours([3e4, 1e4]), "unit": "MWh", "price_in_cents": True},
    "Nord Pool action": {"SE3": hours([300, 100], "start end price")},
    "Nord Pool API": {
        "multiAreaEntries": hours([{"NO1": 300}, {"NO1": 100}], NORD_POOL + "entryPerArea"),
        "blockPriceAggregates": hours([{"NO1": {}}], NORD_POOL + "averagePricePerArea"),
    },
    "ENTSO-E add-on": {"prices": hours([0.3, 0.1], "time price")},
    "EPEX Spot add-on": {"data": hours([30, 10], "start_time end_time price_ct_per_kwh")},
    "Tibber action": {"prices": {"Home": hours([0.3, 0.1], "start_time price")}},
    "bands of one tariff": hours([0.3], tariff="peak") + hours([0.1], first=1, tariff="night"),
    "a correction": hours([0.3, 0.5]) + hours([0.1], first=1),
    "ENTSO-E, fixed blocks": xml(series_xml({1: 300, 2: 100}, curve="A01")),
}


@pytest.mark.parametrize("name", FEEDS)
def test_every_feed_gives_the_same_prices(name):
    assert prices(FEEDS[name]) == [0.3, 0.1, None]


def test_a_unit_that_no_setting_can_name_is_converted():
    assert prices(FEEDS["cents per Wh"], unit="cents_per_kwh") == [0.3, 0.1, None]


def test_a_position_that_is_left_out_repeats_the_one_before():
    assert prices(xml(series_xml({1: 300, 3: 100}))) == [0.3, 0.3, 0.1]
    assert prices(xml(series_xml({1: 300, 2: 100}))) == [0.3, 0.1, 0.1]


def test_a_load_that_states_its_unit_is_converted():
    assert parse_feed({"unit": "W", "data": hours([500])}).unit == "w"


GOOD, OTHER = [300, 100, 200], [1, 2, 3]
SEVERAL = {
    "SE3": {"SE3": hours(GOOD, "start end price"), "SE4": hours(OTHER, "start end price")},
    "DK1": hours(GOOD, area="DK1") + hours(OTHER, first=3, area="DK2"),
    "DIRECT": {"results": hours(GOOD, payment="DIRECT") + hours(OTHER, payment="CASH")},
    "grid": {"grid": {"rates": hours(GOOD)}, "feedin": {"rates": hours(OTHER)}},
    "NO1": hours([{"NO1": v, "NO2": 1} for v in GOOD], NORD_POOL + "entryPerArea"),
    "FI": [
        {"deliveryArea": area, "prices": hours(values, NORD_POOL + "price")}
        for area, values in (("FI", GOOD), ("EE", OTHER))
    ],
    "SEK_per_MWh": hours(GOOD, "time_start time_end SEK_per_MWh", EUR_per_MWh=1),
    "PT60M": xml(series_xml(dict(enumerate(GOOD, 1))), series_xml({1: 1}, "PT15M")),
    "10YA": xml(series_xml(dict(enumerate(GOOD, 1)), area="10YA"), series_xml({1: 1})),
}


@pytest.mark.parametrize("name", SEVERAL)
def test_several_series_are_refused_by_name_until_one_is_chosen(name):
    for choice in ({}, {"series": "elsewhere"}):
        refusal = prices(SEVERAL[name], unit="per_mwh", **choice)
        assert re.match(f"series: .*'{name}'.*feeds.NAME.series", refusal)
    assert prices(SEVERAL[name], unit="per_mwh", series=name) == [0.3, 0.1, 0.2]


def test_another_area_than_the_chosen_one_is_refused():
    assert "only 'SE3'" in prices(FEEDS["Nord Pool action"], unit="per_mwh", series="SE4")


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DOCTYPE"),
        (b"<a>" * 100, "nested more than 16"),
        (b"<a>" + b" " * 2**20, "more than the limit"),
        (b"<a><b></a>", "not valid XML"),
        (b'<?xml version="1.0" encoding="nothing"?><a/>', "not valid XML"),
        (b"<html/>", "not an ENTSO-E document"),
        (xml(series_xml({4: 1})), "beyond the end"),
        (hours(["a", "b"]), "[0].value: must be a number"),
        (hours([1], unit="ct/kWh") + hours([1], first=1, unit="EUR/MWh"), "in both"),
    ],
    ids=lambda part: str(part)[:20],
)
def test_a_bad_feed_is_rejected_with_its_cause(payload, reason):
    assert reason in prices(payload)


KEYS = st.sampled_from(
    [*feed_shapes.SERIES_KEYS, "start", "end", "hour", "value", "unit", "data", "SE3", "a_per_kwh"]
)
CELLS = st.sampled_from([None, True, 0, 1.5, START, START + HOUR, "", "1", "kWh", iso(START)])


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.recursive(CELLS, lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner)))
def test_any_document_is_read_or_refused(document):
    with contextlib.suppress(FeedError):
        start_s, end_s, _ = parse_feed(document, series=["SE3"]).intervals
        assert (end_s > start_s).all()


def test_the_home_assistant_recipes_give_the_prices():
    automation, action = map(yaml.safe_load, re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[:2])
    feed = tomllib.loads(re.search(r"```toml\n(\[feeds.*?)```", PAGE, re.DOTALL)[1])["feeds"][
        "price"
    ]
    moments = [datetime.fromtimestamp(START + k * HOUR, UTC) for k in range(4)]
    raw = [{"start": moments[k], "end": moments[k + 1], "value": GOOD[k]} for k in range(3)]
    sensor = {"raw_today": raw[:2], "raw_tomorrow": raw[2:], "tomorrow_valid": False}
    templates = jinja2.Environment(undefined=jinja2.StrictUndefined)
    templates.filters["to_json"] = json.dumps
    for publish in (automation["actions"][-1]["data"], action["data"]):
        payload = templates.from_string(publish["payload"]).render(
            today=FEEDS["Nord Pool action"],
            tomorrow={"SE3": []},
            states={"sensor": {"nordpool": {"attributes": sensor}}},
        )
        assert publish["topic"] == feed["topic"]
        assert prices(payload.encode(), **feed | {"topic": "t"}) == [0.3, 0.1, None]
