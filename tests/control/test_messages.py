"""What is accepted, what is rejected, and that a rejection or a repeat changes nothing."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from control.rig import HOUR, START, Rig, iso
from gridflockd.protocol.setpoints import setpoint_messages

CAR = {"departure": iso(START + 8 * HOUR), "energy_kwh": 20, "power_kw": 11}
WINDOW = {"start": iso(START + HOUR), "end": iso(START + 2 * HOUR)}
NO_STAY = {"energy_kwh": 20, "power_kw": 11}

BAD_REGISTRATIONS = [
    (NO_STAY, "departure: is required"),
    ({"departure": CAR["departure"], "power_kw": 1}, "energy_kwh: is required"),
    (CAR | {"departure": "2026-05-04T18:00:00"}, "departure: needs an offset"),
    (CAR | {"departure": "tomorrow"}, "departure: must be an RFC 3339"),
    (CAR | {"departure": START + HOUR}, "departure: must be an RFC 3339"),
    (CAR | {"departure": "2026-02-30T10:00:00Z"}, "departure: is not a time"),
    (CAR | {"departure": "9999-12-31T23:59:59-23:00"}, "departure: must lie between"),
    (CAR | {"departure": iso(START - 1)}, "departure: 2026-05-04T09:59:59Z is in the past"),
    (CAR | {"departure": iso(START + 32 * 24 * HOUR)}, "departure: is more than 31 days"),
    (CAR | {"arrival": iso(START + 9 * HOUR)}, "departure: must be after arrival"),
    (CAR | {"energy_kwh": -1}, "energy_kwh: must be greater"),
    (CAR | {"energy_kwh": "20"}, "energy_kwh: must be a valid number"),
    (CAR | {"energy_kwh": True}, "energy_kwh: must be a valid number"),
    (CAR | {"energy_kwh": float("nan")}, "energy_kwh: must be a finite number"),
    (CAR | {"energy_kwh": 20000}, "energy_kwh: 20000 is above the ceiling"),
    (CAR | {"power_kw": 0}, "power_kw: must be greater"),
    (CAR | {"power_kw": float("inf")}, "power_kw: must be a finite number"),
    (CAR | {"min_power_kw": 12}, "min_power_kw: must lie between"),
    (CAR | {"min_power": 2}, "min_power: is not a known field (did you mean min_power_kw?)"),
    (CAR | {"site": "nowhere"}, "site: nowhere is not a configured site"),
    (CAR | {"priority": 1.5}, "priority: must be a multiple of 1"),
    (CAR | {"efficiency": 90}, "efficiency: must be less"),
    (CAR | {"session_id": "s" * 129}, "session_id: must have at most 128"),
    (CAR | {"sent_at": iso(START + HOUR)}, "sent_at: is more than 5 minutes in the future"),
    (CAR | {"windows": [WINDOW]}, "windows: give either"),
    (NO_STAY | {"windows": []}, "windows: must have at least 1"),
    (NO_STAY | {"windows": [WINDOW] * 65}, "windows: must have at most 64"),
    (NO_STAY | {"windows": [WINDOW, {"start": WINDOW["end"]}]}, "windows[1].end: is required"),
    (
        NO_STAY | {"windows": [WINDOW, WINDOW | {"end": iso(START)}]},
        "windows[1].end: must be after",
    ),
    ([CAR], "payload: must be a JSON object"),
    (b"{", "payload: is not valid JSON"),
    (b"\xff\xfe", "payload: is not valid JSON"),
    (b"[" * 9 + b"]" * 9, "payload: nested more than 8 deep"),
    (b" " * 20_000 + b"{}", "payload: 20002 bytes"),
]


@pytest.mark.parametrize(("body", "reason"), BAD_REGISTRATIONS, ids=lambda case: str(case)[-30:])
def test_a_bad_registration_names_the_field_and_changes_nothing(body, reason):
    rig = Rig()
    rig.send("devices/car/register", CAR)
    before = dict(rig.database)
    for device in ("car", "new"):
        ack = rig.send(f"devices/{device}/register", body)
        assert ack["status"] == "rejected"
        assert ack["reason"].startswith(reason)
    assert rig.database == before
    assert rig.status()["rejected"] == 2


@pytest.mark.parametrize(
    ("body", "field"),
    [
        ({"at": iso(START)}, "total_kwh"),
        ({"at": iso(START), "total_kwh": -1}, "total_kwh"),
        ({"at": iso(START + HOUR), "total_kwh": 1}, "at"),
        ({"at": iso(START), "total_kwh": 1, "power_kw": 7400}, "power_kw"),
    ],
)
def test_a_bad_reading_is_rejected(body, field):
    rig = Rig()
    rig.send("devices/car/register", CAR)
    assert rig.send("devices/car/meter", body)["reason"].startswith(f"{field}:")
    assert not rig.view("car")["metered"]


def test_generous_but_valid_payloads_are_accepted():
    rig = Rig()
    nulls = dict.fromkeys(["arrival", "windows", "site", "priority", "min_power_kw", "sent_at"])
    odd = (
        CAR
        | nulls
        | {"departure": "2026-05-04 20:00:00.123456789+0200", "session_id": '[[{"\\' * 9}
    )
    assert rig.send("devices/<b>é 1/register", b"\xef\xbb\xbf" + json.dumps(odd).encode()) == {
        "status": "accepted",
        "session_id": odd["session_id"],
        "reason": None,
    }
    assert rig.meter("<b>é 1", 5, voltage=230) is None
    assert rig.view("<b>é 1")["departure"] == "2026-05-04T18:00:00.123Z"


@pytest.mark.parametrize("device", ["", "x" * 129, "..", "a\nb"])
def test_unfit_ids_are_refused(device):
    rig = Rig()
    ack = rig.send(f"devices/{device}/register", CAR)
    assert ack is None if "\n" in device else ack["reason"].startswith("id: must")
    assert rig.status()["devices"] == 0
    assert rig.controller.rejections.take()[0].topic.isprintable()


def test_sending_twice_changes_nothing():
    rig = Rig()
    messages = [
        ("signals/price", [WINDOW | {"value": 0.1}]),
        ("devices/car/register", CAR),
        ("devices/car/meter", {"at": iso(START), "total_kwh": 7}),
        ("devices/car/register", CAR | {"energy_kwh": 30, "sent_at": iso(START)}),
        ("devices/car/unregister", {}),
    ]
    for topic, body in messages:
        first = rig.send(topic, body)
        rig.settle()
        before = dict(rig.database)
        rig.now += 5
        assert rig.send(topic, body) == first
        assert not rig.controller.needs_plan
        assert rig.settle() == []
        assert rig.database == before
    assert len(rig.finished) == 1


def test_an_ended_session_is_told_to_stop_and_then_cleared():
    rig = Rig()
    rig.send("devices/car/register", CAR)
    rig.settle()
    assert rig.send("devices/car/unregister", b"")["status"] == "accepted"
    stop, clear = setpoint_messages(rig.controller.next_setpoints(rig.now))
    assert [json.loads(stop.payload)[key] for key in ("power_kw", "fallback_kw")] == [0, 0]
    assert clear == ("devices/car/setpoint", b"", True)
    rig.commit()
    rig.restart()  # The two messages never left.
    rig.settle()
    assert rig.retained == {}
    assert rig.view("car") is None
    rig.run(10)
    assert [key for key in rig.database if key[0] != "slot"] == [("planner", "memo")]


def test_late_messages_cannot_undo_newer_ones():
    rig = Rig()
    rig.now += 600
    first = CAR | {"session_id": "1", "sent_at": iso(START)}
    rig.send("devices/car/register", first)
    rig.send("devices/car/register", CAR | {"session_id": "2", "sent_at": iso(START + 300)})
    assert rig.send("devices/car/register", first)["reason"].startswith("sent_at")
    assert rig.send("devices/car/unregister", {"session_id": "1"})["status"] == "rejected"
    assert rig.send("devices/car/unregister", {"sent_at": iso(START)})["status"] == "rejected"
    assert rig.send("devices/car/unregister", {}, retained=True)["status"] == "rejected"
    assert rig.view("car")["session_id"] == "2"
    assert [session.session_id for session in rig.finished] == ["1"]


def test_a_retained_registration_does_not_revive_a_session_but_a_new_one_does():
    rig = Rig()
    rig.send("devices/car/register", CAR)
    rig.send("devices/car/unregister", {})
    rig.settle()
    rig.restart()
    assert rig.send("devices/car/register", CAR, retained=True)["status"] == "rejected"
    assert rig.send("devices/car/register", CAR)["status"] == "accepted"


def test_a_later_arrival_is_another_car():
    rig = Rig()
    first = rig.register("charger", 8, 20, 11)
    rig.run(2)
    assert rig.register("charger", 9, 20, 11) == first
    assert rig.view("charger")["delivered_kwh"] > 4
    assert rig.register("charger", 9, 20, 11, arrival=rig.at(2)) != first
    assert rig.view("charger")["delivered_kwh"] == 0


def test_a_message_fed_again_after_a_crash_gets_the_same_session_id():
    message = "devices/car/register", json.dumps(CAR).encode()
    live, replayed = (
        Rig().router.receive(*message, START + lag, received_at=START) for lag in (2, 0)
    )
    assert live == replayed


def test_the_fleet_and_the_rate_are_bounded():
    rig = Rig(max_devices=2, max_messages_per_minute=3)
    acks = [rig.send(f"devices/{device}/register", CAR) for device in "abcaaa"]
    assert [(ack["reason"] or "ok").split(":")[0] for ack in acks] == [
        *("ok", "ok", "id", "ok", "ok", "rate")
    ]
    assert rig.send("devices/b/register", CAR)["status"] == "accepted"
    assert rig.send("devices/a/unregister", {})["status"] == "accepted"
    rig.now += 60
    assert rig.send("devices/a/register", CAR)["status"] == "accepted"


def test_a_gateway_speaks_for_many_devices():
    rig = Rig()
    items = [CAR | {"id": f"car{index}"} for index in range(1500)] + [{"id": "bad"}, 7]
    replies = rig.router.receive("gateways/g/register", json.dumps(items).encode(), rig.now)
    acks = [ack for reply in replies for ack in json.loads(reply.payload)]
    assert [ack["status"] for ack in acks] == ["accepted"] * 1500 + ["rejected"] * 2
    assert [ack["id"] for ack in acks[-3:]] == ["car1499", "bad", None]
    rig.plan()
    messages = setpoint_messages(rig.controller.next_setpoints(rig.now, 5000))
    assert {(each.topic, each.retain) for each in messages} == {("gateways/g/setpoint", False)}
    assert max(len(each.payload) for each in messages) < 128_000
    assert sum(len(json.loads(each.payload)) for each in messages) == 1500
    rig.send("gateways/g/meter", [{"id": "car1", "at": iso(START), "total_kwh": 1}])
    assert rig.view("car1")["metered"]
    rig.send("gateways/g/unregister", [{"id": "car0"}])
    rig.publish()
    assert rig.holding["car0"]["ended"] is True
    rig.send("gateways/g/sync", b"")
    assert len(rig.controller.next_setpoints(rig.now, 5000)) == 1499


def test_nobody_can_speak_for_another_s_device():
    rig = Rig()
    rig.send("gateways/mine/register", [CAR | {"id": "car"}])
    rig.send("devices/own/register", CAR)
    rig.restart()
    before = dict(rig.database)
    reading = {"at": iso(START), "total_kwh": 1}
    for verb, body in [
        ("register", CAR | {"energy_kwh": 1}),
        ("meter", reading),
        ("unregister", {}),
    ]:
        acks = rig.send(f"gateways/other/{verb}", [body | {"id": "car"}, body | {"id": "own"}])
        for ack in [*acks, rig.send(f"devices/car/{verb}", body)]:
            assert ack["reason"].startswith("id: belongs to another")
    assert rig.database == before


def test_a_prefix_keeps_ids_for_their_gateway():
    rig = Rig(gateways={"depot": {"device_prefix": "depot-"}})
    items = [CAR | {"id": "depot-1"}, CAR | {"id": "car"}]
    assert rig.send("devices/depot-1/register", CAR)["status"] == "rejected"
    assert rig.send("gateways/other/register", items[:1])[0]["status"] == "rejected"
    acks = rig.send("gateways/depot/register", items)
    assert [ack["status"] for ack in acks] == ["accepted", "rejected"]


@pytest.mark.parametrize("body", [CAR, [{}] * 5001, b"x" * 1_100_000], ids=["one", "many", "big"])
def test_a_bad_gateway_message_gets_one_rejection(body):
    (ack,) = Rig().send("gateways/g/register", body)
    assert (ack["id"], ack["status"], ack["reason"][:8]) == (None, "rejected", "payload:")


FIELDS = [
    *("id", "departure", "arrival", "energy_kwh", "power_kw", "min_power_kw", "site", "priority"),
    *("windows", "session_id", "sent_at", "efficiency", "at", "total_kwh", "start", "end", "value"),
    *("startsAt", "total", "valid_from", "valid_to", "value_inc_vat", "start_timestamp", "unit"),
    *("data", "today", "raw_today", "results", "rates", "attributes", "price_in_cents"),
]
TIMES = st.floats(-3, 50).map(lambda hours: iso(START + hours * HOUR))
SCALARS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.floats(0, 30),
    st.text(max_size=9),
    TIMES,
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(FIELDS), inner, max_size=5)
    ),
    max_leaves=10,
)
GOOD = {
    "devices/car/register": CAR | {"site": "s"},
    "devices/car/meter": {"at": iso(START), "total_kwh": 5},
    "devices/car/unregister": {},
    "gateways/g/register": [NO_STAY | {"id": "x", "windows": [WINDOW]}],
    "gateways/g/meter": [{"id": "x", "at": iso(START), "total_kwh": 5}],
    "signals/price": [WINDOW | {"value": 1}],
    "signals/demand": [WINDOW | {"value": 1}],
    "sites/s/limit": [WINDOW | {"value": 1}],
    "sites/s/demand": [WINDOW | {"value": 1}],
}


@st.composite
def hostile_messages(draw):
    topic = draw(st.sampled_from(sorted(GOOD)))
    listed = isinstance(GOOD[topic], list)
    good = GOOD[topic][0] if listed else GOOD[topic]
    changed = good | draw(
        st.dictionaries(st.sampled_from([*good, *good, *FIELDS]), SCALARS, max_size=2)
    )
    text = json.dumps([changed] if listed else changed).encode()
    cut = draw(st.integers(0, len(text)))
    damaged = text[:cut] + draw(st.binary(max_size=3)) + text[cut + 1 :]
    anything = json.dumps(draw(VALUES)).encode()
    return topic, draw(st.sampled_from([text, text, damaged, anything]))


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(hostile_messages(), min_size=1, max_size=6))
def test_no_payload_can_crash_the_controller_or_spoil_a_plan(messages):
    rig = Rig(sites={"s": {"limit_kw": 10}})
    rig.register("car", 8, 20, 11, site="s")
    for topic, payload in messages:
        before, rejected = dict(rig.database), rig.controller.rejections.count
        rig.send(topic, payload)
        if rig.controller.rejections.count > rejected and not topic.startswith("gateways"):
            assert rig.database == before
    rig.audit = lambda: None
    rig.settle()
    assert not any("solver" in reason for reason in rig.status()["reasons"])
    json.dumps([rig.status(), rig.view("car"), rig.controller.views.plan(rig.now)], allow_nan=False)
