"""Frames, meters and profiles, on any input."""

import json
import math

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gridflockd.ocpp.station import steps
from gridflockd.ocpp.station.context import DIALECTS
from gridflockd.ocpp.station.meter import Meter
from gridflockd.ocpp.wire.frames import MAX_FRAME_BYTES, Call, Garbled, read_frame, write_frame
from gridflockd.ocpp.wire.samples import Sample
from stations.charger import Charger
from stations.rig import START, garage

KEYS = ["id", "value", "unit", "multiplier", "timestamp", "sampledValue", "transactionId"]
OTHER_ACTIONS = ["BootNotification", "Authorize", "DataTransfer", "Reset", "NotifyEvent", "../x"]
WORDS = [
    "Started",
    "Ended",
    "Available",
    "SoC",
    "L1",
    "kW",
    "2026-05-04T18:00:00Z",
    "NaN",
    "\0",
    "",
]
LEAVES = st.sampled_from([*WORDS, None, True, -1, 0, 1, 2, 0.5, 1e-300, 1e14, 1e300, 2**70])
VALUES = st.recursive(
    LEAVES | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=5)
    ),
    max_leaves=8,
)


@given(
    st.binary(max_size=40) | st.text('[]{}",:234a\\\ud800 ', max_size=30) | VALUES.map(json.dumps)
)
def test_reading_a_frame_never_raises_and_what_is_read_can_be_written(data):
    frame = read_frame(data)
    assert isinstance(frame, Garbled) or read_frame(write_frame(frame)) == frame


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        ('[2,"7","A",{"a":"' + "x" * MAX_FRAME_BYTES + '"}]', "larger"),
        ('[2,"7","A",{"a":' + "[" * 15 + "]" * 15 + "}]", "nested"),
        ('[2,"7","A",{"a":' + "[" * 100_000, "JSON"),
        ('[2,"7",["A"],{}]', "no call"),
        ('[2,"7","A",{"a":NaN}]', "JSON"),
    ],
    ids=["size", "depth", "recursion", "action", "number"],
)
def test_a_frame_past_a_limit_is_refused_by_its_id(data, reason):
    frame = read_frame(data)
    assert (frame.id, frame.is_call) == ("7", True) and reason in frame.reason
    assert isinstance(read_frame('[2,"7","A",{"a":' + "[" * 14 + "]" * 14 + "}]"), Call)


def test_mangled_calls_are_all_answered_and_disturb_no_other_station(make, version):
    rig = make(version, garage("good") | {"stations": garage("good")["stations"] | {"bad": {}}})
    good, bad = rig.add("good"), rig.add("bad")
    car = good.plug()
    rig.wish("good:1", hours=100, energy_kwh=1000, charge_now=True)
    script = Charger("script", version)
    script.now, script.online, script._open = rig.now, True, "held back"
    script.report(script.plug(id=1, soc=50)), script.needs(rig.now + 600, 1), script.unplug()
    genuine = [(action, {"transactionId": 1} | payload) for action, payload, _ in script._queue]

    def mangle(value, draw):
        if draw(st.integers(0, 7)) == 7:
            return draw(VALUES)
        if isinstance(value, dict):
            return {key: mangle(each, draw) for key, each in value.items()}
        return [mangle(each, draw) for each in value] if isinstance(value, list) else value

    @settings(max_examples=250, suppress_health_check=list(HealthCheck))
    @given(st.data())
    def send(data):
        action, payload = data.draw(
            st.sampled_from(genuine + [(name, {}) for name in OTHER_ACTIONS])
        )
        payload = mangle(payload, data.draw)
        rig.settle()
        answered = len(bad.answers)
        bad.call(action, payload)
        rig.run(1)
        assert len(bad.answers) > answered

    send()
    assert good.amperes(car) == 16 and "good" not in rig.reasons()


def test_every_action_of_a_version_gets_a_valid_answer_even_with_nothing_in_it(make, version):
    rig = make(version, garage("a"))
    charger, actions = rig.add("a"), sorted(DIALECTS[version].actions)
    for action in actions:
        charger.call(action, {})
    rig.settle()
    assert [action for action, _ in charger.answers[1:]] == actions


STEPS = st.lists(st.tuples(st.floats(0, 20), st.sampled_from([0, 6, 9.5, 16])), min_size=1).map(
    lambda drawn: sorted(dict(drawn).items())
)


@given(STEPS, st.integers(1, 6))
def test_fitted_steps_never_allow_more_and_keep_the_nearest_and_the_last(wanted, count):
    rounded = steps.on_whole_seconds(wanted)
    fitted = steps.at_most(rounded, count)
    assert len(fitted) <= count and all(start == int(start) for start, _ in fitted[1:])
    for at in {start + late for start, _ in wanted + fitted for late in (0, 0.01)}:
        allowed = [limit for start, limit in wanted if start <= at][-1]
        assert [limit for start, limit in fitted if start <= at][-1] <= allowed
    assert count == 1 or fitted[0] == rounded[0]
    assert count < 3 or fitted[-1][1] == wanted[-1][1]
    assert steps.limit_at(rounded, math.inf) == wanted[-1][1]


@pytest.mark.parametrize(
    ("start", "registers", "stop", "kwh"),
    [
        (100, [101, 102, 103], 103.5, 3.5),
        (100, [101, 0, 103], None, 3),  # One glitch.
        (100, [101, 9e6, 103], None, 3),
        (100, [101, 0, 1, 2], None, 3),  # A new count.
        (9000, [1, 2, 3], 9003, 3),  # The samples count the session.
        (0, [9001, 9002, 9003], 9003, 2),  # The start does.
        (100, [101, 102], 0, 2),  # The stop has no reading.
        (None, [101, 102], None, 1),
    ],
)
def test_the_energy_of_a_transaction(start, registers, stop, kwh):
    meter, at = Meter(START, start), START
    for register in registers:
        at += 600
        meter.read(Sample(at, register, None, {}, None), at, 11, 230)
    if stop is not None:
        meter.stop(stop, at, 11)
    assert meter.energy_kwh == pytest.approx(kwh)
