"""Prices, demand and carbon, from tables and from feeds."""

import json
from datetime import datetime

import numpy as np
import pytest

from gridflockd.files.reading import FileError
from support import realdata

A, B, C = (f"2026-01-13T{hour}:00:00+01:00" for hour in (18, 19, 20))
A_S, B_S, C_S = (int(datetime.fromisoformat(text).timestamp()) for text in (A, B, C))
ENTSOE = '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|AT"\n'


def entries(start, end, value, first=0.25, second=-0.05, times=(A, B, C), **more):
    pairs = zip(times, times[1:], (first, second), strict=False)
    return [{start: a, **({end: b} if end else {}), value: v, **more} for a, b, v in pairs]


def awattar(per_second):
    times = [moment * per_second for moment in (A_S, B_S, C_S)]
    keys = ("start_timestamp", "end_timestamp", "marketprice")
    return {"data": entries(*keys, 250, -50, times, unit="Eur/MWh")}


PRICES = {
    "clean": f"start,end,price_per_kwh\n{A},{B},0.25\n{B},{C},-0.05",
    "per MWh, newest first": f"From;To;Spot price (€/MWh)\n{B};{C};\u221250,0\n{A};{B};250,0",
    "cents, no end": "Datum;Uhrzeit;Preis [ct/kWh]\n13.01.2026;18:00;25\n13.01.2026;19:00;5-",
    "pence": f"Valid from,Valid to,Unit rate (p/kWh)\n{A},{B},25\n{B},{C},(5)",
    "unit column": f"start,end,value,unit\n{A},{B},250,EUR/MWh\n{B},{C},-50,EUR/MWh",
    "currency signs": f"start,end,Price per kWh\n{A},{B},€0.25\n{B},{C},-0.05 €",
    "ranges of hours": "Date,Time,EUR/kWh\n2026-01-13,18:00-19:00,0.25\n"
    "2026-01-13,19:00 - 20:00,-.05",
    "ENTSO-E": ENTSOE + '"13.01.2026 18:00 - 13.01.2026 19:00","250.00","EUR"\n'
    '"13.01.2026 19:00 - 13.01.2026 20:00","-50.00","EUR"\n'
    '"13.01.2026 20:00 - 13.01.2026 21:00","-",""',
    "JSON with the CSV's keys": entries("start", "end", "price_per_kwh"),
    "JSON with numbers as text": entries("start", "end", "value", "0.25", "-0.05"),
    "evcc": entries("start", "end", "value"),
    "evcc triples": [[A_S, B_S, 0.25], [B_S, C_S, -0.05]],
    "Nord Pool": {
        "raw_today": entries("start", "end", "value", 25, -5),
        "raw_tomorrow": [],
        "unit": "kWh",
        "price_in_cents": True,
    },
    "Tibber": {"today": entries("startsAt", None, "total"), "tomorrow": []},
    "Octopus": {"results": entries("valid_from", "valid_to", "value_inc_vat", 25, -5)[::-1]},
    "Octopus in Home Assistant": {"rates": entries("start", "end", "value_inc_vat")},
    "aWATTar": awattar(1000),
    "aWATTar in seconds": awattar(1),
}


@pytest.mark.parametrize("form", PRICES)
def test_every_form_gives_the_same_prices(series, form):
    content = PRICES[form]
    prices, reading = series("prices", content if isinstance(content, str) else json.dumps(content))
    assert (prices.start_s.tolist(), prices.end_s.tolist()) == ([A_S, B_S], [B_S, C_S])
    assert prices.value == pytest.approx([0.25, -0.05])
    assert not reading.unusable


@pytest.mark.parametrize(
    ("day", "hours", "prices"),
    [
        ("29.03.2026", (0, 1, 2, 3), ("10", "20", "", "30")),
        ("25.10.2026", (1, 2, 2, 3), ("10", "20", "30", "40")),
    ],
)
def test_entsoe_days_with_a_clock_change_are_unbroken_hours(series, day, hours, prices):
    lines = [
        f'"{day} 0{hour}:00 - {day} 0{hour + 1}:00","{price}","EUR"'
        for hour, price in zip(hours, prices, strict=True)
    ]
    for order in (lines, lines[::-1]):
        read, reading = series("prices", ENTSOE + "\n".join(order), timezone=None)
        assert read.value * 1000 == pytest.approx([float(price) for price in prices if price])
        assert (np.diff(read.start_s) == 3600).all()
        assert (read.end_s - read.start_s == 3600).all()
        assert not reading.unusable


@pytest.mark.parametrize(
    ("header", "demand_kw"),
    [("demand_kw", 2), ("Load (MW)", 2000), ("Power [W]", 0.002), ("Consumption (kWh)", 8)],
)
def test_demand_takes_its_unit_from_the_header(series, header, demand_kw):
    demand, _ = series("demand", f"Timestamp,{header}\n2026-01-13 18:00,2\n2026-01-13 18:15,2")
    assert demand.value == pytest.approx([demand_kw] * 2)


def test_carbon_is_in_grams_per_kwh(series):
    carbon, _ = series("carbon", f"start,end,Carbon intensity (kgCO₂eq/kWh)\n{A},{B},0.3")
    assert carbon.value == pytest.approx([300])


@pytest.mark.parametrize(
    "content",
    [
        f"start,end,Price (EUR)\n{A},{B},250",
        json.dumps({"raw_today": [{"start": A, "end": B, "value": 250}]}),
    ],
)
def test_a_price_without_a_unit_is_not_guessed(series, content):
    with pytest.raises(FileError, match="--unit price="):
        series("prices", content)
    assert series("prices", content, units={"price": "EUR/MWh"})[0].value == pytest.approx([0.25])


def test_without_ends_a_hole_stays_a_hole_and_the_resolution_may_change(series):
    times = ("00:00", "01:00", "02:00", "05:00", "06:00", "07:00", "07:15", "07:30")
    demand, _ = series("demand", "time,kW\n" + "".join(f"2026-01-13 {t},1\n" for t in times))
    assert ((demand.end_s - demand.start_s) / 60).tolist() == [60] * 5 + [15] * 3


def test_one_repeat_is_a_correction_but_two_series_are_refused(series):
    clean = PRICES["clean"]
    assert series("prices", f"{clean}\n{A},{B},0.5")[0].value.tolist() == [0.5, -0.05]
    with pytest.raises(FileError, match="row 4: a second value for the time of row 2"):
        series("prices", f"{clean}\n{A},{B},0.5\n{B},{C},0.6")


def test_a_fault_in_a_feed_names_its_entry(series):
    feed = {"today": [{"startsAt": A, "total": 0.2}], "tomorrow": [{"startsAt": B, "total": "x"}]}
    with pytest.raises(FileError, match=r"entry \[1\]\.total"):
        series("prices", json.dumps(feed))


def test_a_settlement_period_must_exist_on_its_day(series):
    content = "SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND\n26-Mar-23,46,1\n26-Mar-23,47,1\n29-Oct-23,50,1"
    demand, reading = series("demand", content, timezone=None)
    ends = ("2023-03-27T00:00+01:00", "2023-10-30T00:00Z")
    assert demand.end_s.tolist() == [datetime.fromisoformat(end).timestamp() for end in ends]
    assert reading.unusable == {3: "that day has no settlement period 47"}


@pytest.mark.parametrize("day", ["2024-06-01", "2024-06-01T00:00:00Z", "2024-05-31T23:00:00Z"])
def test_settlement_periods_count_from_local_midnight_however_the_day_is_written(series, day):
    demand, _ = series("demand", f"settlementDate,settlementPeriod,Demand (MW)\n{day},1,5")
    assert demand.start_s[0] == datetime.fromisoformat("2024-06-01T00:00+01:00").timestamp()


def test_gb_demand_is_an_unbroken_year_in_kw(data_dir):
    demand = realdata.gb_demand(data_dir)
    assert demand.start_s[0] == datetime.fromisoformat("2024-01-01T00:00Z").timestamp()
    assert (len(demand.value), demand.value[0]) == (366 * 48, 21_783_000)
    assert (demand.start_s[1:] == demand.end_s[:-1]).all()


def test_austrian_prices_have_their_days_length(data_dir):
    days = [
        realdata.austrian_prices(data_dir, d) for d in ("2025-10-26", "2026-03-29", "2026-05-01")
    ]
    assert [len(day.value) for day in days] == [100, 92, 96]
    assert days[2].value.min() == pytest.approx(-0.49865)
