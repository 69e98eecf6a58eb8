"""A unit, a time or an amount is never taken at face value where the file says otherwise."""

from datetime import UTC, datetime

import pytest

from gridflockd.files.reading import FileError

STAY = "2026-01-13T17:00Z,2026-01-13T23:00Z"
MIDNIGHT = datetime(2026, 1, 14, tzinfo=UTC).timestamp()


def prices(header):
    return f"start,{header}\n2026-01-14T00:00Z,8\n2026-01-14T01:00Z,9"


@pytest.mark.parametrize("unit", ["kWh*10", "kWh/100km", "kWh per mile", "daWh", "hWh", "kWh/kWp"])
def test_an_energy_in_a_scaled_unit_or_a_rate_is_asked_about(sessions, unit):
    with pytest.raises(FileError, match="--unit energy="):
        sessions(f"start,end,Energy ({unit})\n{STAY},13", power_kw=11)


@pytest.mark.parametrize("unit", ["mills/kWh", "0.1 ct/kWh", "k€/GWh", "M$/GWh", "kEUR/MWh"])
def test_a_price_in_scaled_money_is_asked_about(series, unit):
    with pytest.raises(FileError, match="--unit price="):
        series("prices", prices(f"Price ({unit})"))


@pytest.mark.parametrize(
    "unit", ["US$/MWh", "Kč/MWh", "lei/MWh", "incl. 25% VAT, kr./MWh", "€ / MWh"]
)
def test_any_plain_currency_is_read(series, unit):
    found, _ = series("prices", prices(f'"Price ({unit})"'))
    assert found.value == pytest.approx([0.008, 0.009])


@pytest.mark.parametrize("unit", ["kWh/h", "kWh/60min", "kWh per interval"])
def test_an_energy_for_a_time_is_read(series, unit):
    assert series("demand", prices(f"Consumption ({unit})"))[0].value == pytest.approx([8, 9])


@pytest.mark.parametrize(
    ("header", "neutral", "other"),
    [("Multiplier", "1.0", "40"), ("CT ratio", "1", "200:5"), ("powerOfTenMultiplier", "0", "-3")],
)
def test_a_factor_is_asked_about_unless_it_changes_nothing(sessions, header, neutral, other):
    log = f"start,end,Energy (kWh),{header}\n{STAY},13,"
    assert sessions(log + neutral, power_kw=11)[0].energy_kwh == [13]
    with pytest.raises(FileError, match=f"'{header}' says '{other}'.*--column factor="):
        sessions(log + other, power_kw=11)
    assert sessions(log + other, power_kw=11, columns={"factor": ""})[0].energy_kwh == [13]


def test_a_power_factor_scales_nothing(sessions):
    log = f"start,end,Energy (kWh),Power factor,Load factor\n{STAY},13,0.98,0.4"
    assert sessions(log, power_kw=11)[0].energy_kwh == [13]


def test_a_discharge_is_no_charge(sessions):
    log = f"start,end,kWh,Direction\n{STAY},13,Charge\n{STAY},4,Discharge\n{STAY},2,"
    found, reading = sessions(log, power_kw=11)
    assert (list(found.energy_kwh), list(reading.unusable)) == ([13, 2], [3])


def test_an_export_is_negative_demand(series):
    rows = (
        f"2026-01-14T0{n}:00Z,{cells}"
        for n, cells in enumerate(("2,Import", "3,Export", "-1,Export"))
    )
    found, _ = series("demand", "start,Power (kW),Flow direction\n" + "\n".join(rows))
    assert list(found.value) == [2, -3, -1]


def test_am_and_pm_may_have_columns_of_their_own(sessions):
    log = "Start,AM/PM,End,,kWh\n2026-01-13 05:00,PM,2026-01-14 12:00,a.m.,13"
    found, _ = sessions(log, power_kw=11, timezone="UTC")
    assert (found.arrival_s, found.departure_s) == ([MIDNIGHT - 7 * 3600], [MIDNIGHT])


@pytest.mark.parametrize("header", ["Timestamp (end of interval)", "Interval ending", "End time"])
@pytest.mark.parametrize("named", [False, True])
def test_a_series_may_be_stamped_with_its_ends(series, header, named):
    rows = "".join(f"2026-01-14T0{hour}:00Z,{hour}\n" for hour in (1, 2, 3))
    columns = {"start": header} if named else {}
    found, _ = series("prices", f"{header},ct/kWh\n{rows}", columns=columns)
    assert list(found.start_s - MIDNIGHT) == [0, 3600, 7200]
    assert found.value == pytest.approx([0.01, 0.02, 0.03])


@pytest.mark.parametrize(
    ("header", "form"), [("Hour", "{}"), ("Hour Ending", "{:02}:00"), ("HE", "{}")]
)
def test_hours_to_24_are_ends_also_when_the_clocks_go_back(series, header, form):
    hours = [1, 2, *range(2, 25)]
    rows = "".join(f"2026-11-01,{form.format(hour)},{n}\n" for n, hour in enumerate(hours))
    found, _ = series("prices", f"Date,{header},EUR/MWh\n{rows}", timezone="America/Chicago")
    midnight = datetime(2026, 11, 1, 5, tzinfo=UTC).timestamp()
    assert list((found.start_s - midnight) / 3600) == list(range(25))
    assert found.value * 1000 == pytest.approx(range(25))


@pytest.mark.parametrize("last", [23, 25])
def test_hours_counted_across_a_clock_change_are_refused(series, last):
    rows = "".join(f"2026-03-29,{hour},50\n" for hour in range(1, last + 1))
    with pytest.raises(FileError, match="no time of day"):
        series("prices", f"Date,Hour,EUR/MWh\n{rows}")


@pytest.mark.parametrize("header", ["Time (converted to UTC)", "Period (start to end)"])
def test_other_words_of_an_end_leave_a_time_a_start(series, header):
    found, _ = series("prices", prices("ct/kWh").replace("start", header))
    assert found.start_s[0] == MIDNIGHT
