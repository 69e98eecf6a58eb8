"""Cars that take time to react, lose messages, and have contactors."""

import random

import numpy as np
import pytest
from pytest import approx

from control.late import LateRig
from control.rig import HOUR, Rig, pieces, seconds
from gridflockd.control.base import envelopes
from gridflockd.control.base.curves import Pieces
from gridflockd.control.planning.steps.contactor import NO_STEP, Present, without_short_steps
from gridflockd.protocol.setpoints import setpoint_messages

ON_OFF = {"min_power_kw": 11, "site": "circuit"}


def circuit(limit_kw=11, **settings):
    return LateRig(sites={"circuit": {"limit_kw": limit_kw}}, **settings)


def handed_over():
    """After six minutes, an urgent car has just taken the circuit from a patient one."""
    rig = circuit(tie_break="earliest")
    rig.register("patient", 6, 22, 11, **ON_OFF)
    rig.run(0.1)
    rig.register("urgent", 1.2, 11, 11, **ON_OFF)
    return rig


def power(rig, *cars):
    return [rig.retained[car]["power_kw"] for car in cars]


def wait(rig, duration_s):
    rig.run((rig.now + duration_s - rig.start) / HOUR + 1e-9)


@pytest.mark.parametrize("cars", [2, 3, 5])
@pytest.mark.parametrize("prices", [(), (0.1,), (0.4, 0.3, 0.2, 0.2, 0.1, 0.1)])
def test_handover(cars, prices):
    rig = circuit()
    rig.prices(*prices)
    for car in range(cars):
        rig.register(f"car{car}", 6, 11, 11, **ON_OFF)
    rig.settle()
    assert [rig.planned_kwh(car) for car in rig.retained] == approx([11] * cars, abs=0.011)
    rig.run(6)
    assert list(rig.drawn.values()) == approx([11] * cars, abs=0.011)
    assert rig.simple_peak_kw() == 11
    assert rig.shortest_step_s() >= 60


def test_without_a_reaction_time_a_handover_takes_none():
    rig = circuit(reaction_seconds=0)
    for car, hours in (("a", 1), ("b", 2)):
        rig.register(car, hours, 11, 11, **ON_OFF)
    rig.settle()
    assert (rig.schedule("a"), rig.schedule("b")) == ([(0, 1, 11)], [(1, 2, 11)])


def test_nobody_waits_where_there_is_room_for_both():
    rig = circuit(22)
    rig.register("a", 1, 11, 11, **ON_OFF)
    rig.register("b", 2, 11, 11, arrival=rig.at(1), **ON_OFF)
    rig.settle()
    assert (rig.schedule("a"), rig.schedule("b")) == ([(0, 1, 11)], [(1, 2, 11)])


def test_energy_that_a_handover_costs_a_full_circuit_is_reported():
    rig = circuit()
    for car, hours in (("a", 1), ("b", 2)):
        rig.register(car, hours, 11, 11, **ON_OFF)
    rig.settle()
    assert rig.status()["shortfall_kwh"] == approx(11 * 15 / HOUR, abs=1e-3)


def test_a_newcomer_is_told_at_once_when_it_may_start():
    rig = handed_over()
    assert set(rig.settle()) == {"patient", "urgent"}
    assert power(rig, "patient", "urgent") == [0, 0]
    assert pieces(rig.retained["urgent"])[0][0] == approx(rig.now + 15, abs=1e-3)
    rig.run(6)
    assert rig.drawn == approx({"patient": 22, "urgent": 11}, abs=0.011)


def test_the_wait_counts_from_the_publishing_and_not_from_the_plan():
    rig = handed_over()
    job = rig.controller.snapshot(rig.now)
    rig.drift(rig.now + 4)
    rig.controller.adopt(job.solve(), rig.now)
    rig.publish()
    assert pieces(rig.retained["urgent"])[0][0] == approx(rig.now + 15, abs=1e-3)
    rig.run(2)
    assert rig.simple_peak_kw() == 11


def test_the_wait_counts_from_when_a_slow_broker_has_the_reduction():
    rig = handed_over()
    rig.plan()
    batch = rig.controller.next_setpoints(rig.now)
    rig.drift(rig.now + 6)
    for message in setpoint_messages(batch):
        rig.deliver(message)
    rig.publish()
    assert pieces(rig.retained["urgent"])[0][0] == approx(rig.now + 15, abs=1e-3)


def test_a_simple_device_that_is_told_late_is_waited_for():
    rig = circuit(tie_break="earliest")
    for car, hours in (("a", 0.2), ("b", 2)):
        rig.register(car, hours, 1.1, 11, **ON_OFF)
    rig.run(0.09)
    rig.drift(rig.now + 100)
    rig.run(1)
    assert rig.simple_peak_kw() == 11
    assert rig.drawn["b"] >= 1.1 - 1e-3


@pytest.mark.parametrize("restart", [False, True])
def test_the_room_of_a_car_that_has_unregistered_is_kept_for_the_reaction_time(restart):
    rig = circuit(tie_break="earliest")
    rig.register("first", 2, 20, 11, **ON_OFF)
    rig.register("second", 6, 11, 11, **ON_OFF)
    rig.run(0.1)
    rig.send("devices/first/unregister", {})
    rig.settle()
    wait(rig, 5)
    if restart:
        rig.restart()
    wait(rig, 9)
    assert power(rig, "second") == [0]
    wait(rig, 70)
    assert power(rig, "second") == [11]
    assert ("device", "first") not in rig.database
    assert rig.simple_peak_kw() == 11


def test_at_expiry_the_fallbacks_that_rise_come_last():
    rig = circuit(tie_break="earliest")
    for car, hours in (("a", 2.5), ("b", 6)):
        rig.register(
            car, hours, 22, 11, site="circuit", min_power_kw=4.14, priority=int(car == "a")
        )
    rig.settle()
    a, b = rig.retained["a"], rig.retained["b"]
    assert (a["power_kw"], a["fallback_kw"], b["power_kw"], b["fallback_kw"]) == (11, 5.5, 0, 5.5)
    assert seconds(b["valid_until"]) - seconds(a["valid_until"]) == 15


def test_a_limit_that_is_known_to_fall_is_met_in_time():
    rig = circuit()
    rig.signal("sites/circuit/limit", [11, 3])
    rig.register("car", 2, 40, 11, site="circuit")
    rig.settle()
    assert rig.schedule("car") == [(0, 0.9958, 11), (0.9958, 2, 3)]


def test_room_that_a_live_meter_vouches_for_only_briefly_is_used():
    rig = LateRig(sites={"house": {"limit_kw": 14, "safe_demand_kw": 10}})
    rig.register("car", 2, 40, 11, site="house")

    def read():
        rig.signal("sites/house/demand", [2], (rig.now - rig.start) / HOUR, each=30 / HOUR)

    read()
    rig.run(0.05, every_s=10, each=read)
    assert [kw for _, _, kw in rig.steps("car")] == [11]


def test_a_reading_at_the_very_end_of_a_step_is_no_overdraw():
    rig = Rig(limit_kw=11, valid_minutes=600)
    rig.prices(0.3, 0.1, 0.3)
    rig.register("car", 3, 11, 11)
    rig.meter("car", 0, power_kw=0)
    rig.settle()
    rig.now += 2 * HOUR
    rig.meter("car", 11, power_kw=11)
    assert rig.status()["reasons"] == []


@pytest.mark.parametrize("shows", ["power", "register"])
def test_lost_reduction(shows):
    rig = handed_over()

    def read():
        drawing = rig.holding["patient"]["power_kw"]
        fields = {"power_kw": drawing} if shows == "power" else {}
        rig.meter("patient", round(rig.drawn["patient"], 3), **fields)
        return rig.settle()

    rig.meter("patient", round(rig.drawn["patient"], 3))
    rig.audit, rig.deaf = lambda: None, {"patient"}
    wait(rig, 60)
    assert power(rig, "patient", "urgent") == [0, 11]
    if shows == "register":  # Its first interval may have been drawn before the reduction.
        read()
        wait(rig, 60)
    assert set(read()) == {"patient", "urgent"}
    assert power(rig, "patient", "urgent") == [0, 0]
    assert rig.status()["reasons"] == ["device patient: draws more than its setpoint"]
    rig.restart()
    wait(rig, 60)
    assert "patient" in read()
    assert power(rig, "urgent") == [0]
    rig.deaf.clear()
    wait(rig, 60)
    for _ in range(3):
        read()
        wait(rig, 60)
    assert (power(rig, "patient", "urgent"), rig.status()["state"]) == ([0, 11], "ok")


@pytest.mark.parametrize(("after_s", "kw"), [(10, 11), (60, 0.2)])
def test_a_car_that_is_still_reacting_or_draws_a_trickle_blocks_nobody(after_s, kw):
    rig = handed_over()
    rig.meter("patient", 1.1, power_kw=11)
    wait(rig, after_s)
    rig.meter("patient", 1.13, power_kw=kw)
    wait(rig, 10)
    assert (power(rig, "urgent"), rig.status()["state"]) == ([11], "ok")


def test_a_car_that_draws_while_it_is_paused_still_gets_its_turn():
    rig = circuit(fallback="zero")
    rig.prices(0.3, 0.1, 0.1)
    rig.register("car", 3, 11, 11, site="circuit")

    def read():
        rig.meter("car", None, power_kw=max(rig.holding["car"]["power_kw"], 0.4))

    rig.run(3, every_s=240, each=read)
    assert rig.drawn["car"] >= 10.5


@pytest.mark.parametrize("seed", range(6))
def test_short_spells(seed):
    rng, least = random.Random(seed), 5 * (seed % 2)
    rig = circuit(17.25, min_on_minutes=least, min_off_minutes=least)
    rig.prices(*(rng.choice([0.1, 0.2, 0.3]) for _ in range(4)))
    wanted = {f"car{car}": rng.uniform(5, 18) for car in range(3)}

    def read():
        for car in rig.retained:
            rig.meter(car, rig.drawn[car], power_kw=0.9 * rig.holding[car]["power_kw"])

    for car, energy_kwh in wanted.items():
        rig.car_kw[car] = lambda offered: 0.9 * offered
        rig.register(car, 4, energy_kwh, 11, site="circuit", min_power_kw=4.14)
        wait(rig, rng.uniform(1, 90))
    rig.run(3.98, every_s=97, each=read)
    assert rig.shortest_step_s() >= 60
    assert rig.simple_peak_kw() <= 17.25 + 1e-9
    assert sum(rig.drawn.values()) >= 0.97 * sum(wanted.values())


@pytest.mark.parametrize(("least_kw", "kw"), [(0, 3), (4.14, 4.14)])
def test_a_tiny_need_gets_a_whole_minute(least_kw, kw):
    rig = LateRig(tie_break="earliest")
    rig.signal("signals/price", [0.05], each=20 / HOUR)
    rig.register("car", 1, 0.05, 11, min_power_kw=least_kw)
    rig.settle()
    assert rig.schedule("car") == [(0, 0.0167, kw)]


def test_a_limit_cuts_a_young_step_short():
    rig = circuit()
    rig.register("car", 1, 11, 11, site="circuit")
    wait(rig, 5)
    rig.signal("sites/circuit/limit", [6])
    rig.settle()
    assert power(rig, "car") == [6]


def dense(each, owners=4):
    return np.array([each.at(second * 1000, owners) for second in range(900)])


def random_pieces(rng):
    edges = np.sort([rng.choice(700, 9, replace=False) for _ in range(4)]) * 1000
    owner, power = np.arange(4).repeat(8), rng.integers(0, 4, 32)
    return envelopes.summed(Pieces(owner, edges[:, :-1].ravel(), edges[:, 1:].ravel(), power))


@pytest.mark.parametrize("most_owners", [3, 1000])
def test_envelopes_match_a_count_by_the_second(most_owners, monkeypatch):
    monkeypatch.setattr(envelopes, "MOST_OWNERS", most_owners)
    rng = np.random.default_rng(0)
    for _ in range(5):
        each = random_pieces(rng)
        table = dense(each)
        late = [table[max(t - 15, 0) : t + 1].max(0) for t in range(900)]
        least = [table[max(t - 5, 0) : t + 21].min(0) for t in range(900)]
        assert (dense(envelopes.lingering(each, 15_000)) == late).all()
        assert (dense(envelopes.least_around(each, 5000, 20_000)) == least).all()


def test_short_steps_go_by_lowering_alone():
    rng = np.random.default_rng(1)
    for _ in range(20):
        each = random_pieces(rng)
        steady = dense(without_short_steps(each, Present(0, np.full(4, NO_STEP), np.zeros(4, int))))
        assert steady.any()
        assert (steady <= dense(each)).all()
        for levels in steady.T:
            assert np.diff(np.diff(levels, prepend=-1).nonzero()[0]).min(initial=60) >= 60
