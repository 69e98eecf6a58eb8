"""Prices as portals export them: one series, in its own unit, or a message that says why not."""

import json

import pytest
from typer.testing import CliRunner

from gridflockd.cli import app
from gridflockd.files.reading import FileError

A, B, C = (f"2026-01-13T{hour}:00:00Z" for hour in (18, 19, 20))
HOURS = ((A, B), (B, C))
CAR = f"arrival,departure,energy_kwh,power_kw\n{A},{B},10,10"
DANISH = "HourUTC;HourDK;PriceArea;SpotPriceDKK;SpotPriceEUR\n" + "".join(
    f"2026-01-13 {hour}:00;2026-01-13 {hour + 1}:00;{area};{7 * price},500000;{price},000000\n"
    for hour in (19, 18)
    for area, price in (("DK1", 30), ("DK2", 70))
)
EUROS = ("--column", "price=SpotPriceEUR")


@pytest.fixture
def plan(save):
    def run(prices, *flags, log=CAR):
        files = (save(log), "--prices", save(prices, "prices"))
        return CliRunner().invoke(app, ["plan", "--json", *map(str, files), *flags])

    return run


def test_the_message_leads_to_the_right_cost(plan):
    refusal = plan(DANISH, log=CAR.replace("Z", ""))
    assert refusal.exit_code == 2
    for part in ("--timezone", "'PriceArea'", "'DK1', 'DK2'", "--series", "--column", "--unit"):
        assert part in refusal.stderr
    for area, cost in (("DK1", 0.3), ("PriceArea=dk2", 0.7)):
        done = plan(DANISH, *EUROS, "--unit", "price=EUR/MWh", "--series", area)
        summary = json.loads(done.stdout)
        assert (summary["cost"], summary["warnings"]) == (pytest.approx(cost), [])


def test_a_price_that_looks_per_mwh_gets_a_warning(plan):
    done = plan(DANISH, *EUROS, "--series", "DK1")
    assert "--unit price=" in json.loads(done.stdout)["warnings"][0]
    assert "warning: " in done.stderr


def test_a_series_that_no_file_holds_is_refused(plan):
    refusal = plan(f"start,end,EUR/MWh,Area\n{A},{B},30,DK2", "--series", "DK1")
    assert (refusal.exit_code, "--series 'DK1'" in refusal.stderr) == (2, True)


def table(header, *labels):
    lines = (
        f"{a},{b},{label},{price}"
        for a, b in HOURS
        for label, price in zip(labels, (80, 20), strict=True)
    )
    return f"start,end,{header},Price (EUR/MWh)\n" + "\n".join(lines)


def entries(start, end, value, amount):
    return [{start: a, end: b, value: amount} for a, b in HOURS]


def entsoe(**areas):
    series = (
        f"<TimeSeries><in_Domain.mRID>{area}</in_Domain.mRID>"
        "<price_Measure_Unit.name>MWH</price_Measure_Unit.name><Period>"
        f"<timeInterval><start>{A}</start><end>{C}</end></timeInterval>"
        "<resolution>PT60M</resolution><Point><position>1</position>"
        f"<price.amount>{price}</price.amount></Point></Period></TimeSeries>"
        for area, price in areas.items()
    )
    return f'<?xml version="1.0" encoding="utf-16"?>\n<Document>{"".join(series)}</Document>'


SEVERAL = {
    "night": table("Tariff", "night", "day"),
    "SEK": table("Currency", "SEK", "EUR"),
    "1": table("Sequence", "1", "2"),
    "NO1": f"start,end,Bidding zone,EUR/MWh\n{A},{C},NO1,80\n{C},2026-01-14T00:00Z,NO2,20",
    "SE4": [
        {
            "deliveryArea": area,
            "unit": "EUR/MWh",
            "averagePrice": 1.0,
            "blockPrices": entries("blockStart", "blockEnd", "averagePrice", 1.0),
            "prices": entries("deliveryStart", "deliveryEnd", "price", price),
        }
        for area, price in (("SE4", 80), ("SE3", 20))
    ],
    "agile": [
        {"name": name, "unit": "EUR/MWh", "slots": entries("Beginn", "Ende", "Preis", price)}
        for name, price in (("agile", 80), ("fixed", 20))
    ],
    "AT": entsoe(AT=80, DE=20).encode("utf-16"),
}


@pytest.mark.parametrize("name", SEVERAL)
def test_series_are_never_merged(series, name):
    content = json.dumps(SEVERAL[name]) if isinstance(SEVERAL[name], list) else SEVERAL[name]
    with pytest.raises(FileError, match=f"several series.*'{name}'.*--series"):
        series("prices", content)
    prices, _ = series("prices", content, series=(name,))
    assert set(prices.value.round(9)) == {0.08}
    assert (prices.end_s - prices.start_s).sum() == 7200


def test_hours_among_quarter_hours_are_two_series(series):
    spans = [(0, 60), (60, 120), *((minute, minute + 15) for minute in range(0, 120, 15))]
    lines = (f"{1768327200 + 60 * a},{1768327200 + 60 * b},{b}" for a, b in spans)
    with pytest.raises(FileError, match="keep one series"):
        series("prices", "start,end,EUR/MWh\n" + "\n".join(lines))


FORMS = {
    "a unit in the wrapper": {"Einheit": "ct/kWh", "x": entries("Beginn", "Ende", "Preis", 8)},
    "Energy-Charts": {
        "unix_seconds": [1768327200, 1768330800],
        "price": [80, 80],
        "unit": "EUR / MWh",
    },
    "a column of zones": "Time,Time zone,EUR/MWh\n2026-01-13 13:00,EST,80\n2026-01-13 19:00,UTC,80",
    "a price's unit": f"start,Price,Price unit\n{A},8,ct/kWh\n{B},8,ct/kWh",
    "an area in the header": f"start;SE3 Price (öre/kWh)\n{A};8\n{B};8",
    "half a unit each": f"start,Price (ct),Unit\n{A},8,kWh\n{B},8,kWh",
    "a currency of cents": {
        "currency": "öre",
        "unit": "kWh",
        "data": entries("start", "end", "value", 8),
    },
    "ranges of whole hours": "Date,Hours,EUR/MWh\n2026-01-13,19 - 20,80\n2026-01-13,20 - 21,80",
    "a title": "All times in UTC\nstart,EUR/MWh\n2026-01-13 18:00,80\n2026-01-13 19:00,80",
    "a zone for each end": "Datum;von;Zeitzone von;bis;Zeitzone bis;Spotmarktpreis in ct/kWh\n"
    "13.01.2026;18:00;UTC;20:00;UTC;8",
    "bands": f"start,Tariff,Rate (p/kWh)\n{A},peak,8\n{B},night,8",
    "a remark": f"start,EUR/MWh,Status\n{A},80,final\n{B},1,early\n{B},80,final",
    "ENTSO-E": entsoe(AT=80),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_prices(series, form):
    content = FORMS[form]
    prices, _ = series("prices", content if isinstance(content, str) else json.dumps(content))
    assert set(prices.value.round(9)) == {0.08}
    assert (prices.start_s[0], prices.end_s[-1]) == (1768327200, 1768334400)


@pytest.mark.parametrize(
    ("content", "hints", "message"),
    [
        (f"start,end,Price per kWh,Currency\n{A},{B},8,GBp", {}, "'GBp'.*--unit price="),
        (f"start,end,EUR/kWh,Unit\n{A},{B},8,EUR/MWh", {}, "'EUR/MWh'.*--unit price="),
        (f"start,end,X (ct)\n{A},{B},8", {"columns": {"price_per_kwh": "X (ct)"}}, "--unit price="),
        (f"start,end,Energy (kWh)\n{A},{B},8", {}, "no column for price"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', {}, "DOCTYPE"),
        (
            json.dumps({"unit": "kWh", "use_cent": True, "x": entries("von", "bis", "Preis", 8)}),
            {},
            "'cents'.*--unit price=",
        ),
        ("<prices><row/></prices>", {}, "not an ENTSO-E document"),
    ],
)
def test_what_is_not_surely_a_price_per_kwh_is_refused(series, content, hints, message):
    with pytest.raises(FileError, match=message):
        series("prices", content, **hints)


def test_demand_is_not_taken_from_the_prices_beside_it(series):
    content = json.dumps([{"start": A, "end": B, "price": 0.3, "demand_kw": 4}])
    assert series("demand", content)[0].value.tolist() == [4]


def test_daily_prices_without_ends_last_a_day(series):
    content = json.dumps([{"time": f"2026-01-1{day}T00:00Z", "price": 0.3} for day in (3, 4)])
    prices, _ = series("prices", content)
    assert (prices.end_s - prices.start_s).tolist() == [86_400] * 2


@pytest.mark.parametrize("first", [0, 1])
def test_a_day_s_hours_may_count_from_zero_or_from_one(series, first):
    day = "Date,Hour,EUR/MWh\n" + "".join(f"2026-01-13,{first + k},{k}\n" for k in range(24))
    prices, _ = series("prices", day, timezone="UTC")
    assert (prices.start_s[18], prices.value[18]) == (1768327200, pytest.approx(0.018))
