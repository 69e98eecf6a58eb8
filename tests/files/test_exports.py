"""Logs as charging back ends export them: read rightly, or refused with every flag they need."""

import json
import re
from datetime import datetime

import pytest

from gridflockd.files.reading import FileError

STAY = "2026-01-13T18:00Z,2026-01-14T07:00Z"
LOCAL = "2025-07-14 08:10,2025-07-14 12:10"


def at(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.fixture
def log(sessions):
    def read(content, **hints):
        found, reading = sessions(content, **{"power_kw": 7, "timezone": None} | hints)
        assert not reading.unusable
        return found

    return read


@pytest.mark.parametrize(
    ("unit", "kwh"),
    [
        *((name, 13) for name in ("kilo watt hours", "Kilo-Watt-Hours", "kilo_watt_hours")),
        *((name, 13) for name in ("Kilowattstunden", "kilowattheures", "kW hr", "kWhrs")),
        *((name, 13) for name in ("k Watt h", "kilo Wh", "KiloWattHours", "kilowattimer", "kW·h")),
        *((name, 0.013) for name in ("watt hours", "Wattstunden", "W h", "W-hr")),
        ("mega watt hours", 13_000),
    ],
)
def test_a_unit_may_be_spelled_out(log, unit, kwh):
    assert log(f"start,end,Energy ({unit})\n{STAY},13").energy_kwh == pytest.approx([kwh])


@pytest.mark.parametrize(
    "unit", ["milli watt hours", "mWh", "100 Wh", "0.1 kWh", "kWh x1000", "thousand Wh", "MJ"]
)
@pytest.mark.parametrize("named", [False, True])
def test_a_unit_that_is_half_understood_is_asked_for(log, unit, named):
    columns = {"energy_kwh": f"Energy ({unit})"} if named else {}
    with pytest.raises(FileError, match="--unit energy="):
        log(f"start,end,Energy ({unit})\n{STAY},13", columns=columns)


def test_the_unit_of_a_named_column_is_not_assumed_in_silence(sessions):
    _, reading = sessions(f"start,end,Juice\n{STAY},5", 7, columns={"energy_kwh": "Juice"})
    assert any("taken as kWh" in note and "--unit energy=" in note for note in reading.notes)


def test_a_column_of_units_counts_row_by_row(log):
    rows = f"\n{STAY},500,Wh,4B\n{STAY},2,kWh,5A"
    assert log("start,end,Energy,Energy unit,Unit" + rows).energy_kwh.tolist() == [0.5, 2]
    with pytest.raises(FileError, match=r"'Unit' says 'Wh'.*--unit energy="):
        log("start,end,Energy (kWh),Unit,Flat" + rows)
    assert log(f"start,end,kWh,Unit\n{STAY},2,4B").energy_kwh.tolist() == [2]


def test_each_time_takes_the_zone_beside_it(log):
    found = log(
        "Start Date,Start Time Zone,End Date,End Time Zone,Energy (kWh)\n"
        "3/20/2025 9:00,PDT,3/20/2025 11:00,PDT,1\n"
        "3/21/2025 16:00,UTC,3/21/2025 18:00,UTC,1\n"
        "11/2/2025 1:15,CDT,11/2/2025 0:15,MST,1\n",
        timezone="America/Los_Angeles",
    )
    starts = ("2025-03-20T16:00Z", "2025-03-21T16:00Z", "2025-11-02T06:15Z")
    assert found.arrival_s.tolist() == list(map(at, starts))
    assert ((found.departure_s - found.arrival_s) / 3600).tolist() == [2, 2, 1]


def test_zone_columns_of_one_name_go_with_the_times_before_them(log):
    found = log("Start,Zone,End,Zone,kWh\n2025-11-02 0:00,PDT,2025-11-02 5:00,PST,1")
    assert (found.departure_s - found.arrival_s).tolist() == [6 * 3600]


@pytest.mark.parametrize(("zone", "hour"), [(None, 13), ("UTC", 13), ("America/New_York", 12)])
def test_a_standard_time_in_a_header_is_fixed_unless_the_flag_names_its_clocks(log, zone, hour):
    found = log(f"Start (EST),End (EST),kWh\n{LOCAL},1", timezone=zone)
    assert found.arrival_s[0] == at(f"2025-07-14T{hour}:10Z")


def test_central_standard_time_is_known_by_its_summer_time(log):
    found = log("Start,Start TZ,End,End TZ,kWh\n2025-11-02 1:15,CDT,2025-11-02 1:15,CST,1")
    assert (found.departure_s - found.arrival_s).tolist() == [3600]


@pytest.mark.parametrize(
    ("header", "zone"),
    [
        ("Time zone", "Europe/Oslo"),
        ("tz", "CEST"),
        ("Zeitzone", "CET"),
        ("UTC offset", "+02:00"),
        ("utc_offset", "2"),
        ("Zone", "UTC+2"),
        ("Start timezone", "europe/oslo"),
    ],
)
def test_a_column_of_zones_wins_over_the_flag(log, header, zone):
    found = log(f"start,end,kWh,{header}\n{LOCAL},1,{zone}", timezone="Asia/Tokyo")
    assert (found.arrival_s[0], found.departure_s[0]) == (
        at("2025-07-14T06:10Z"),
        at("2025-07-14T10:10Z"),
    )


def test_a_zone_that_is_no_time_zone_or_an_unknown_one_leaves_it_to_the_flag(log):
    for header, zone in (
        ("Zone", "West"),
        ("Zone", "2"),
        ("Time zone", "IST"),
        ("UTC offset", "330"),
    ):
        content = f"start,end,kWh,{header}\n{LOCAL},1,{zone}"
        with pytest.raises(FileError, match="--timezone"):
            log(content)
        assert log(content, timezone="Asia/Kolkata").arrival_s[0] == at("2025-07-14T02:40Z")


@pytest.mark.parametrize("zone", ["Pacific Time", "America/Los_Angeles", "PDT", "UTC-7"])
def test_a_header_may_name_the_zone(log, zone):
    found = log(f"Start ({zone}),End ({zone}),kWh\n{LOCAL},1", timezone="UTC")
    assert found.arrival_s[0] == at("2025-07-14T15:10Z")


@pytest.mark.parametrize(
    "stamp",
    [
        "Mon Jul 14 2025 08:10:00 GMT+0200 (CEST)",
        "Mon Jul 14 2025 08:10:00 GMT+0200 (Mitteleuropäische Sommerzeit)",
        "Mon, 14 Jul 2025 08:10:00 +0200",
        "Mon Jul 14 08:10:00 CEST 2025",
        "2025-07-14 08:10:00 +0200 CEST",
        "2025-07-14 08:10 Europe/Oslo",
        "2025-07-14T08:10[Europe/Oslo]",
        "2025-07-14T08:10+02:00[Europe/Oslo]",
        "14 de julio de 2025 08:10 CEST",
        "14 juil. 2025 08:10 CEST",
        "2025-Jul-14 16:10 AEST",
        "1752473400000000",
    ],
)
def test_times_as_programs_print_them(log, stamp):
    assert log(f"start;Duration (h);kWh\n{stamp};4;1").arrival_s[0] == at("2025-07-14T06:10Z")


@pytest.mark.parametrize("stamp", ["July 2025 08:10Z", "14 July 08:10Z", "31 Jun 2025 08:10Z"])
def test_a_part_of_a_date_is_never_filled_in(log, stamp):
    with pytest.raises(FileError, match="is not a date"):
        log(f"start;Duration (h);kWh\n{stamp};4;1")


@pytest.mark.parametrize("duration", ["26h30m0s", "PT26H30M", "1 day, 2:30:00", "1d 2h 30min"])
def test_durations_in_words(log, duration):
    found = log(f"start;Duration;kWh\n2026-01-13T18:00Z;{duration};1")
    assert (found.departure_s - found.arrival_s).tolist() == [26.5 * 3600]


@pytest.mark.parametrize(
    "headers", ["start_value,stop_value", "meterStart,meterStop", "Meter start,Meter end"]
)
def test_energy_is_meter_stop_less_start_once_the_unit_is_given(log, headers):
    content = f"start_timestamp,stop_timestamp,{headers}\n{STAY},4000,17500"
    with pytest.raises(FileError, match="--unit energy="):
        log(content)
    assert log(content, units={"energy": "Wh"}).energy_kwh.tolist() == [13.5]


def test_meter_columns_may_state_their_unit_or_be_named(log):
    german = f"Beginn,Ende,Anfangszählerstand (kWh),Endzählerstand (kWh)\n{STAY},4,17.5"
    assert log(german).energy_kwh.tolist() == [13.5]
    hints = {"columns": {"meter_start": "A", "meter_stop": "B"}}
    with pytest.raises(FileError, match="--unit energy="):
        log(f"start,end,A,B\n{STAY},4,17.5", **hints)
    named = log(f"start,end,A,B\n{STAY},4,17.5", units={"energy": "kWh"}, **hints)
    assert named.energy_kwh.tolist() == [13.5]


@pytest.mark.parametrize(
    "content",
    [
        "kwhTotal,opened,ended,startTime,endTime\n1,2025-07-14 00:10,2025-07-14 12:10,0,12",
        "kwhTotal,opened,closed,startTime,endTime\n1,2025-07-14 00:10,2025-07-14 12:10,00:10,12:10",
        "kWh,Start date,Start time,End date,End time\n1,2025-07-14 00:10,0,2025-07-14 12:10,12",
        "Energy (kWh),Created,Finished\n1,2025-07-14 00:10,2025-07-14 12:10",
    ],
)
def test_full_timestamps_win_over_hours(log, content):
    found = log(content, timezone="UTC")
    assert (found.arrival_s[0], found.departure_s[0]) == (
        at("2025-07-14T00:10Z"),
        at("2025-07-14T12:10Z"),
    )


def test_other_columns_tell_the_decimal_mark_unless_they_may_be_no_amounts(log):
    stay = STAY.replace(",", ";")
    assert log(f"start;end;kWh;Preis\n{stay};13,125;0,3").energy_kwh.tolist() == [13.125]
    assert log(f"start;end;Wh;Preis\n{stay};13.125;0,3").energy_kwh.tolist() == [13.125]
    with pytest.raises(FileError, match="--decimal"):
        log(f"start;end;Wh;OCPP\n{stay};13.125;1.6")


def test_sessions_may_be_grouped_by_charger(log):
    stay = {"start": "2025-07-14 08:10", "end": "2025-07-14 12:10", "kWh": 5}
    chargers = [{"name": "a", "timezone": zone, "sessions": [stay]} for zone in ("CET", "UTC")]
    starts = [at("2025-07-14T06:10Z"), at("2025-07-14T08:10Z")]
    assert log(json.dumps(chargers)).arrival_s.tolist() == starts


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (
            f"Started,Ended,TotalEnergy,MaxPower\n{LOCAL},9000,11000",
            "--timezone, --unit energy, --unit power",
        ),
        (
            "start;end;kWh\n01/02/2026 18:00;02/02/2026 07:00;1,234",
            "--date-order, --timezone, --decimal, --power-kw",
        ),
        (
            f"Came,end,Juice,kW\n{LOCAL},9,11",
            "--column arrival, --timezone, --column energy_kwh, --unit energy",
        ),
    ],
)
def test_one_message_asks_for_everything(log, content, flags):
    with pytest.raises(FileError) as refusal:
        log(content, power_kw=None)
    assert [flag for flag in flags.split(", ") if flag not in str(refusal.value)] == []
    assert len(re.findall("--timezone", str(refusal.value))) == 1
