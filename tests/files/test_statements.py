"""What drivers said, beside what they did."""

import json

import numpy as np

STAY = "2026-01-13T18:00Z,2026-01-14T07:00Z"


def test_acn_data_has_both_the_stated_and_the_true_values(sessions):
    said = {"userID": 22, "kWhRequested": 20, "requestedDeparture": "Wed, 14 Jan 2026 09:00:00 GMT"}
    stay = {
        "connectionTime": "Tue, 13 Jan 2026 18:00:00 GMT",
        "disconnectTime": "Wed, 14 Jan 2026 07:00:00 GMT",
        "kWhDelivered": 12.5,
        "timezone": "America/Los_Angeles",
    }
    items = [stay | {"userID": "022", "userInputs": [said]}, stay | {"userInputs": None}]
    log, _ = sessions(json.dumps({"_items": items}), power_kw=7)
    assert (log.driver, log.energy_kwh.tolist()) == (["022", ""], [12.5, 12.5])
    np.testing.assert_equal(log.stated_energy_kwh, [20, np.nan])
    np.testing.assert_equal(log.stated_departure_s - log.departure_s, [7200, np.nan])


def test_other_headers_can_be_named_and_a_bad_statement_keeps_its_row(sessions):
    content = f"start,end,kWh,Who,Until,Wish (Wh)\n{STAY},5,ann,soon,8000"
    columns = {"driver": "Who", "stated_departure": "Until", "stated_energy_kwh": "Wish (Wh)"}
    log, reading = sessions(content, power_kw=7, columns=columns | {"departure": "end"})
    assert (log.driver, log.stated_energy_kwh.tolist()) == (["ann"], [8])
    assert np.isnan(log.stated_departure_s).all()
    assert any("1 row without stated_departure" in note for note in reading.notes)


def test_a_log_without_statements_has_empty_columns(sessions):
    log, _ = sessions(f"User_ID,start,end,kWh\nBl2-5,{STAY},5", power_kw=7)
    assert log.driver == ["Bl2-5"]
    assert np.isnan([*log.stated_departure_s, *log.stated_energy_kwh]).all()
