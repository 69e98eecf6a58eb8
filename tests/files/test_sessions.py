"""A log reads the same however it was saved, or says which flag settles the doubt."""

import contextlib
import io
import json
import re
from collections import Counter
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gridflockd.files import formats
from gridflockd.files.reading import FileError, Hints
from gridflockd.files.session_log import read_sessions

HEADER = "id,arrival,departure,energy_kwh,power_kw\n"
CLEAN = (
    HEADER
    + "Bjørn,2026-01-13T18:00:00+01:00,2026-01-14T07:00:00+01:00,22.5,11\n"
    + "007,2026-01-13T19:10:00+01:00,2026-01-14T06:30:00+01:00,1040.25,150\n"
)
STAY = "2026-01-13T18:00Z,2026-01-14T07:00Z"
reuses_file = settings(
    suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150
)


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


EXPECTED = [
    ("Bjørn", utc("2026-01-13 17:00"), utc("2026-01-14 06:00"), 22.5, 11),
    ("007", utc("2026-01-13 18:10"), utc("2026-01-14 05:30"), 1040.25, 150),
]


def rows(log):
    amounts = (log.energy_kwh.round(9), log.power_kw.round(9))
    return list(zip(log.id, log.arrival_s, log.departure_s, *amounts, strict=True))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, content in sheets.items():
        sheet = book.create_sheet(name)
        for row in content:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


TYPED = [
    [],
    ["Charging report"],
    [None, "Vehicle", "Start date", "Start time", "End", "Energy [kWh]", "Max power [kW]"],
    [None, "Bjørn", date(2026, 1, 13), time(18), datetime.fromisoformat("2026-01-14 07"), 22.5, 11],
    [None, "007", date(2026, 1, 13), time(19, 10), "14.01.2026 06:30", "1040,25", 150],
]
RECORDS = [
    dict(zip(HEADER.strip().split(","), line.split(","), strict=True)) for line in CLEAN.split()[1:]
]
SAVINGS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")
    },
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n \n,,\n")},
    **{repr(mark): CLEAN.replace(",", mark) for mark in (";", "\t", "|", ", ")},
    "decimal comma": CLEAN.replace(",", ";").replace(".", ",").replace("1040", "1.040"),
    "thousands": CLEAN.replace("1040.25", '"1,040.25"'),
    "thin spaces": CLEAN.replace("1040.25", '"1\u202f040,25"'),
    "exponent": CLEAN.replace("22.5", "2.25E+01"),
    "units in cells": CLEAN.replace("22.5,11", "22500 Wh,11 kW"),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title and total": f"Report, 2026\nFrom,1 January,To,2 February\n\n{CLEAN}Total,,,1062.75,\n",
    "repeated header": CLEAN.replace("007", HEADER + "007"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "capitals": CLEAN.replace(HEADER, HEADER.upper()),
    "camel case": CLEAN.replace(
        HEADER, "sessionId,connectionTime,disconnectTime,kWhDelivered,maxKw\n"
    ),
    "words": CLEAN.replace(HEADER, "Car,Plugged in at,Plug-out time,Energy Kwh,Rated power (kW)\n"),
    "German": CLEAN.replace(HEADER, "Fahrzeug,Beginn,Ende,Lademenge in kWh,Ladeleistung kW\n"),
    "spaced units": CLEAN.replace(HEADER, "id,arrival,departure,Energy (k Wh),Power (k W)\n"),
    "units row": CLEAN.replace(HEADER, "id,arrival,departure,energy,power\n,,,kWh,kW\n"),
    "Wh and W": "id,start,stop,Energy (Wh),Power (W)\n"
    "Bjørn,1768323600,1768370400000,22500,11000\n007,2026-01-13 19:10,20260114T0630,1040250,150000",
    "two-row header": ",Start,,End,,,\nid,Date,Time,Date,Time,kWh,kW\n"
    "Bjørn,1/13/26,6 PM,1/14/26,7:00 am,22.5,11\n"
    "007,1/13/26,7:10 PM,1/14/26,6:30:00 AM,1040.25,150",
    "one date": "id,Date,Start,End,kWh,kW\n"
    'Bjørn,13-Jan-26,18:00,07:00,22.5,11\n007,"Tue, January 13th, 2026",19.10,6:30,1040.25,150',
    "duration": "id,Start (UTC),Duration (min),kWh,kW\n"
    "Bjørn,2026-01-13 17:00,780,22.5,11\n007,2026-01-13 18:10,11:20,1040.25,150",
    "serial dates": HEADER + "Bjørn,46035.75,46036.29166667,22.5,11\n"
    "007,46035.79861111,46036.27083333,1040.25,150",
    "workbook": workbook(Notes=[["about this file"]], Log=TYPED),
    "JSON": json.dumps(RECORDS),
    "JSON lines": "\n".join(map(json.dumps, RECORDS)),
    "JSON in a wrapper": json.dumps({"meta": {"page": 1}, "data": {"sessions": RECORDS}}),
    "JSON columns": json.dumps({key: [record[key] for record in RECORDS] for key in RECORDS[0]}),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_every_saving_reads_like_the_clean_file(sessions, saving):
    log, reading = sessions(SAVINGS[saving])
    assert rows(log) == EXPECTED
    assert not reading.unusable


@pytest.mark.parametrize(
    ("name", "encoding"), [("Электромобиль Иванова", "cp1251"), ("北京的电动汽车", "gbk")]
)
def test_a_code_page_is_a_stated_guess(sessions, name, encoding):
    content = f"{HEADER}{name},{STAY},5,11".encode(encoding)
    assert "--encoding" in sessions(content)[1].notes[0]
    assert sessions(content, encoding=encoding)[0].id == [name]


@pytest.mark.parametrize(
    ("content", "message", "hints", "energy_kwh"),
    [
        (
            f"{HEADER}a,01/02/2026 18:00Z,02/02/2026 07:00Z,5,11",
            "row 2.*--date-order",
            {"date_order": "dmy"},
            5,
        ),
        (
            f"{HEADER}a,2026-01-13 18:00,2026-01-14 07:00,5,11",
            "row 2.*--timezone",
            {"timezone": "UTC"},
            5,
        ),
        (f'{HEADER}a,{STAY},"1,234",11', "row 2.*--decimal", {"decimal": "comma"}, 1.234),
        (
            f"id,arrival,departure,Energy,kW\na,{STAY},500,11",
            "--unit energy",
            {"units": {"energy": "Wh"}},
            0.5,
        ),
        (
            f"id,arrival,departure,Juice,kW\na,{STAY},5,11",
            "--column energy_kwh.*'Juice'",
            {"columns": {"energy_kwh": "juice"}},
            5,
        ),
        (
            f"id,start,end,kWh needed,kWh used,kW\na,{STAY},5,4,11",
            "both.*--column",
            {"columns": {"energy_kwh": "kWh used"}},
            4,
        ),
        (f"id,arrival,departure,kWh\na,{STAY},5", "--power-kw", {"power_kw": 7.4}, 5),
        (f"{HEADER}a,{STAY},5,11000", "row 2.*watts", {"units": {"power": "W"}}, 5),
        (
            workbook(May=TYPED[:3], June=[HEADER.split(","), f"a,{STAY},5,11".split(",")]),
            "--sheet",
            {"sheets": ("June",)},
            5,
        ),
        (
            "Start,At,End,kWh,kW\n2026-01-13,18:00Z,2026-01-14 07:00Z,5,11",
            "no time of day",
            {"columns": {"arrival": "Start+At"}},
            5,
        ),
    ],
    ids=lambda part: part if isinstance(part, str) and "\n" not in part else "",
)
def test_a_doubt_names_the_flag_that_settles_it(sessions, content, message, hints, energy_kwh):
    with pytest.raises(FileError, match=rf"file\.csv.*{message}"):
        sessions(content, timezone=None)
    assert sessions(content, **{"timezone": None} | hints)[0].energy_kwh.tolist() == [energy_kwh]


def test_day_and_month_in_both_orders_are_refused(sessions):
    mixed = ("13/02/2026", "14/02/2026", "02/15/2026")
    with pytest.raises(FileError, match=r"row 4.*day first.*--date-order"):
        sessions(HEADER + "".join(f"a,{day} 08:00,{day} 09:00,5,11\n" for day in mixed))


def test_unusable_rows_are_listed_with_their_reasons(sessions):
    faults = {
        "b,2026-01-13T18:00Z,NA,5,11": "no departure",
        "c,2026-01-13T18:00Z,2026-01-13T18:00Z,5,11": "not after arrival",
        f"d,{STAY},-5,11": "negative",
        f"e,{STAY},about 5,11": "'about 5' is not a number",
        f"f,{STAY},5,5,11": "decimal comma",
        f"g,{STAY},inf,11": "not a number",
        f"h,{STAY},5 kW,11": "unit that does not fit",
        "i,2026-02-30 18:00,2026-03-01 07:00,5,11": "not a date",
        "j,2026-03-29 02:30,2026-03-29 07:00,5,11": "clocks skipped",
        "k,2026-01-13 18:00,2062-01-14 07:00,5,11": "longer than 90 days",
        f"a0,{STAY},0,11": "repeat of row 2",
    }
    good = [f"a{number},{STAY},{number},11" for number in range(12)]
    log, reading = sessions(HEADER + "\n".join([*good, *faults]))
    assert len(log) == 12
    assert sorted(reading.unusable) == list(range(14, 25))
    for row, reason in enumerate(faults.values(), start=14):
        assert reason in reading.unusable[row]


def test_stays_across_clock_changes_have_their_true_length(sessions):
    log, reading = sessions(
        HEADER
        + "spring,2026-03-29 00:00,2026-03-29 06:00,5,11\n"
        + "autumn,2026-10-25 00:00,2026-10-25 06:00,5,11\n"
        + "across,2026-10-25 02:45,2026-10-25 02:15,5,11\n"
        + "unsure,2026-10-25 02:30,2026-10-25 04:00,5,11\n"
    )
    assert ((log.departure_s - log.arrival_s) / 3600).tolist() == [5, 7, 0.5, 1.5]
    assert any(re.search("2 rows.*came twice", note) for note in reading.notes)


def test_an_id_may_come_again_but_not_twice_at_once(sessions):
    later = "2026-01-14T18:00Z,2026-01-15T07:00Z"
    log, _ = sessions(f"{HEADER}a,{STAY},5,11\na,{STAY},6,11\na,{later},5,11\n,{later},5,11")
    assert log.id == ["a", "a#3", "a", "row-5"]


def test_sites_must_be_configured_once_any_is(sessions):
    content = f"{HEADER.strip()},Garage\na,{STAY},5,11,YARD\nb,{STAY},5,11,\nc,{STAY},5,11,shed"
    assert sessions(content, sites=[])[0].site == ["", "", ""]
    assert sessions(content, sites=["yard", "shed"])[0].site == ["yard", "", "shed"]
    assert sessions(content, sites=["yard"], columns={"site": ""})[0].site == ["", "", ""]
    with pytest.raises(FileError, match="row 4: unknown site 'shed'"):
        sessions(content, sites=["yard"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"%PDF-1.7 ...", "not a CSV, XLSX or JSON"),
        (b"PK\x03\x04 cut short", "not a workbook"),
        ('[{"id": 1},\n{"id" 2}]', "row 2: not valid JSON"),
        ("[" * 100_000, "nested too deeply"),
        (CLEAN.replace("Bjørn", '"Bjørn'), "row 2: a quotation mark"),
        (HEADER + "x" * 200_000, "row 2: a field is longer"),
        ("a," * 2000, "more than 1,000 columns"),
    ],
    ids=lambda part: str(part)[:20],
)
def test_a_broken_file_gets_one_message(sessions, content, message):
    with pytest.raises(FileError, match=message):
        sessions(content)


def test_sizes_are_limited(sessions, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "id", "stray"
    book.save(sparse := io.BytesIO())
    with pytest.raises(FileError, match="spans more than"):
        sessions(sparse.getvalue())
    monkeypatch.setattr("gridflockd.files.rows.MAX_ROWS", 1)
    with pytest.raises(FileError, match="row 3: more than 1 rows"):
        sessions(CLEAN)
    monkeypatch.setattr(formats, "MAX_BYTES", 10)
    with pytest.raises(FileError, match="larger than"):
        sessions(CLEAN)


@reuses_file
@given(
    minutes=st.integers(0, 5_000_000),
    hundredths=st.integers(0, 10**6),
    layout=st.sampled_from(["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M:%S", "%d %b %Y %I:%M %p"]),
    zone=st.sampled_from(["Europe/Oslo", "America/New_York", "Australia/Lord_Howe"]),
    mark=st.sampled_from(".,"),
)
def test_what_is_written_is_read_back(sessions, minutes, hundredths, layout, zone, mark):
    arrival = datetime(2018, 1, 1, tzinfo=UTC) + timedelta(minutes=minutes)
    stay = [moment.astimezone(ZoneInfo(zone)) for moment in (arrival, arrival + timedelta(hours=9))]
    energy = f"{hundredths / 100:.2f}".replace(".", mark)
    line = ";".join([*(moment.strftime(layout) for moment in stay), energy])
    log, reading = sessions(f"start;end;kWh\n{line}", power_kw=11, timezone=zone)
    doubt_s = 3600 * any("came twice" in note for note in reading.notes)
    assert 0 <= log.arrival_s[0] - stay[0].timestamp() <= doubt_s
    assert 0 <= stay[1].timestamp() - log.departure_s[0] <= doubt_s
    assert log.energy_kwh[0] == hundredths / 100


@reuses_file
@given(
    st.sampled_from(list(SAVINGS.values())),
    st.integers(0),
    st.integers(0, 30),
    st.binary(max_size=6),
)
def test_damage_gives_a_message_or_sound_sessions(sessions, content, place, cut, junk):
    data = content.encode() if isinstance(content, str) else content
    place %= len(data)
    with contextlib.suppress(FileError):
        log, _ = sessions(data[:place] + junk + data[place + cut :])
        assert (
            (log.departure_s > log.arrival_s) & (log.energy_kwh >= 0) & (log.power_kw > 0)
        ).all()


@pytest.mark.parametrize(
    ("name", "zone", "first", "used", "reasons"),
    [
        (
            "trondheim",
            "Europe/Oslo",
            ("1", utc("2018-12-21 09:20"), utc("2018-12-21 09:23"), 0.3, 7.4),
            6827,
            {"no departure": 34, "departure is not after arrival": 17},
        ),
        (
            "dundee",
            "Europe/London",
            ("4259749", utc("2018-03-05 00:00"), utc("2018-03-05 00:43"), 6.65, 7.4),
            16541,
            {
                "no departure": 114,
                "departure is not after arrival": 106,
                "energy_kwh is negative": 12,
            },
        ),
    ],
)
def test_the_public_logs_need_only_a_zone_and_a_rating(data_dir, name, zone, first, used, reasons):
    path = data_dir / f"sessions-{name}.csv"
    log, reading = read_sessions(path, Hints(ZoneInfo(zone)), power_kw=7.4)
    assert (len(log), rows(log)[0]) == (used, first)
    assert Counter(reading.unusable.values()) == reasons
