"""Random lives of a fleet, with the limits audited after every message.

The audit asks what would happen if the daemon died at that moment: the schedules that devices
hold, and then their fallbacks, must fit every limit for all time. The daemon also really does die,
in the middle of a batch, cars follow each reduction late, and plans are adopted late, fail, and run
beside each other.
"""

import math
import os
import random
from collections import Counter

import pytest

from control.late import prospect
from control.rig import HOUR, Rig, iso, pieces, power_at, seconds
from gridflockd.protocol.setpoints import setpoint_messages

SITES = {
    "feeder": {"limit_kw": 30, "demand_kw": 3},
    "garage": {"limit_kw": 16, "parent": "feeder"},
    "circuit": {"limit_kw": 11, "parent": "garage"},
    "yard": {"parent": "feeder"},
    "shed": {"limit_kw": 7.4},
}
SEEDS = int(os.environ.get("CONTROL_SEEDS", "12"))


class Life:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.rig = Rig(
            sites=SITES,
            limit_kw=rng.choice([None, 32]),
            horizon_hours=3,
            slot_minutes=30,
            replan_all_devices=rng.choice([0, 3, 2000]),
            overstay_hours=rng.choice([0, 1]),
            min_on_minutes=rng.choice([0, 10]),
            tie_break=rng.choice(["flattest", "earliest"]),
            reaction_seconds=(15, 0, 90)[seed % 3],
        )
        self.rig.audit = self.audit
        self.limits = {site: [] for site in SITES}
        self.terms = {}
        self.metered = set()
        self.jobs = []
        self.surprised = 0
        self.waiting_since = math.inf
        self.allowed_before = {}
        self.seen = Counter()

    # The oracle

    def room_kw(self, site, moment):
        if site is None:
            return (self.rig.settings.limit_kw or math.inf) - 3
        signalled = [kw for start, end, kw in self.limits[site] if start <= moment < end]
        limit_kw = min([SITES[site].get("limit_kw", math.inf), *signalled[-1:]])
        return max(limit_kw - SITES[site].get("demand_kw", 0), 0)

    def loads(self):
        """For each site, the stretches that the devices under it hold, followed late."""
        rig = self.rig
        draws = {device: prospect(rig, device) for device in rig.holding}
        return {
            site: [each for device in rig.under(site) for each in draws[device]]
            for site in [None, *SITES]
        }

    def overloads(self, loads, since=0):
        now = max(round(self.rig.now, 3), since)
        for site, stretches in loads.items():
            edges = [edge for each in stretches + self.limits.get(site, []) for edge in each[:2]]
            for moment in {
                now,
                *(edge for edge in edges if now < edge < math.inf),
            }:
                if power_at(stretches, moment) > self.room_kw(site, moment) + 1e-9:
                    yield site, moment

    def audit(self):
        """No message may cause an overload, or add to one that a lowered limit has caused."""
        device, setpoint = self.rig.published[-1]
        least, most, session_id = self.terms[device]
        if setpoint["session_id"] == session_id and device not in self.rig.deaf:
            for kw in (
                setpoint["power_kw"],
                setpoint["fallback_kw"],
                *(p[2] for p in pieces(setpoint)),
            ):
                assert kw == 0 or least <= kw <= most
        loads = self.loads()
        for site, moment in self.overloads(loads):
            before = power_at(self.allowed_before.get(site, []), moment)
            assert power_at(loads[site], moment) <= before + 1e-9, (site, moment - self.rig.now)
        self.allowed_before = loads
        self.seen["messages"] += 1

    def settle(self):
        rig = self.rig
        while self.jobs:
            self.finish_a_job()
        rig.settle()
        if not rig.deaf:
            reacted = round(self.surprised + rig.settings.reaction_seconds, 3)
            assert not list(self.overloads(self.loads(), reacted))
            for site in [None, *SITES]:
                simple_kw = sum(rig.holding[device]["power_kw"] for device in rig.under(site))
                assert simple_kw <= self.room_kw(site, rig.now) + 1e-9
        status = rig.status()
        assert not [
            reason for reason in status["reasons"] if "failed" in reason and "overrun" not in reason
        ]
        assert len(rig.retained) == status["devices"]
        waiting = status["unsent"] and not status["silent"] and not rig.deaf
        self.waiting_since = min(self.waiting_since, rig.now) if waiting else math.inf
        if waiting:
            assert rig.now - self.waiting_since < rig.settings.reaction_seconds
        elif not status["silent"] and not rig.deaf:
            assert all(seconds(held["valid_until"]) > rig.now for held in rig.retained.values())

    # What can happen

    def arrive(self):
        rig, rng = self.rig, self.rng
        index = rng.randrange(12)
        device = f"car{index}"
        if device in rig.deaf:
            return
        most = rng.choice([3.7, 7.4, 11, 22])
        least = rng.choice([0, 0, 1.38, most])
        now_h = (rig.now - rig.start) / HOUR
        first, stay = now_h + rng.choice([0, 0, rng.uniform(-1, 1)]), rng.uniform(1.1, 6)
        spans = rng.choice([[(0, 1)], [(0, 1)], [(0, 0.3), (0.6, 1)]])
        body = {
            "windows": [
                {"start": rig.at(first + a * stay), "end": rig.at(first + b * stay)}
                for a, b in spans
            ],
            "energy_kwh": rng.uniform(0, 30),
            "power_kw": most,
            "min_power_kw": least,
            "site": [None, *SITES][index % 6],
            "priority": rng.choice([0, 0, 1]),
            "session_id": rng.choice("ab"),
        }
        assert rig.send(f"devices/{device}/register", body)["status"] == "accepted"
        rig.site_of[device] = body["site"]
        self.terms[device] = least, most, body["session_id"]
        if rng.random() < 0.5:
            self.metered.add(device)

    def leave(self):
        if candidates := sorted(set(self.rig.retained) - self.rig.deaf):
            self.rig.send(f"devices/{self.rng.choice(candidates)}/unregister", {})

    def change_a_limit(self):
        rig, rng = self.rig, self.rng
        site, start = rng.choice(sorted(SITES)), rig.now + rng.choice([0, 0, rng.randrange(7200)])
        end, kw = start + rng.randrange(60, 20_000), rng.choice([0, 5, 9.5, 14, 40])
        rig.send(f"sites/{site}/limit", [{"start": iso(start), "end": iso(end), "value": kw}])
        self.surprised = rig.now
        self.limits[site].append((seconds(iso(start)), seconds(iso(end)), kw))

    def change_the_prices(self):
        prices = [self.rng.choice([-0.1, 0.1, 0.2, 0.3]) for _ in range(8)]
        self.rig.signal("signals/price", prices, first=(self.rig.now - self.rig.start) // HOUR)

    def read_meters(self):
        for device in sorted(self.metered - self.rig.deaf):
            self.rig.meter(device, self.rig.drawn[device])

    def lose_a_device(self):
        """It misses nothing before it is found silent: no controller could allow for that."""
        rig = self.rig
        self.settle()
        self.read_meters()
        rig.drift(rig.now + 1)
        views = [rig.view(device) for device in sorted(self.metered)]
        fit = [view["id"] for view in views if view and view["metered"] and view["site"]]
        if fit and not rig.deaf:
            self.settle()
            lost = self.rng.choice(fit)
            self.metered.discard(lost)
            self.pass_time(1300)
            if (view := rig.view(lost)) and view["state"] == "silent" and view["site"]:
                rig.deaf.add(lost)
                self.seen["silences"] += 1

    def find_the_device(self):
        for device in sorted(self.rig.deaf):
            self.rig.deaf.discard(device)
            self.rig.holding[device] = self.rig.retained[device]
            self.metered.add(device)
            self.surprised = self.rig.now
        self.read_meters()

    def pass_time(self, duration=None):
        rig = self.rig
        end = rig.now + (duration or self.rng.choice([1, 45, 400, 1500]))
        for device in sorted(rig.deaf):
            if seconds(rig.view(device)["departure"]) <= end + 10:
                self.find_the_device()
        self.settle()
        while rig.now < end:
            rig.drift(min(rig.controller.next_due(rig.now), end, rig.now + 280))
            self.read_meters()
            self.settle()

    def start_a_job(self):
        if job := self.rig.controller.snapshot(self.rig.now):
            self.jobs.append(job)
            self.seen["jobs side by side"] += len(self.jobs) > 1

    def finish_a_job(self):
        if self.jobs:
            job = self.jobs.pop(self.rng.randrange(len(self.jobs)))
            if self.rng.random() < 0.15:
                self.rig.controller.plan_failed(job, "overrun", self.rig.now)
            else:
                self.rig.controller.adopt(job.solve(), self.rig.now)

    def publish_a_little(self):
        rig = self.rig
        batch = rig.controller.next_setpoints(rig.now, self.rng.choice([1, 2, 50]))
        rig.commit()
        for message in setpoint_messages(batch):
            rig.deliver(message)

    def crash(self):
        """Some of a committed batch arrives, in any order, and then the daemon starts anew."""
        rig = self.rig
        rig.plan()
        messages = setpoint_messages(rig.controller.next_setpoints(rig.now))
        rig.commit()
        for message in self.rng.sample(messages, self.rng.randint(0, len(messages))):
            if message.payload:
                rig.deliver(message)
        self.jobs.clear()
        rig.restart()

    def live(self, steps):
        weights = {
            self.arrive: 8,
            self.leave: 1,
            self.change_a_limit: 2,
            self.change_the_prices: 2,
            self.pass_time: 2,
            self.start_a_job: 6,
            self.finish_a_job: 4,
            self.publish_a_little: 6,
            self.crash: 2,
            self.lose_a_device: 0.6,
            self.find_the_device: 0.2,
        }
        for action in self.rng.choices(list(weights), list(weights.values()), k=steps):
            action()
        self.settle()


@pytest.mark.parametrize("seed", range(SEEDS))
def test_no_limit_or_range_is_ever_broken(seed):
    life = Life(seed)
    life.live(80)
    assert life.seen["messages"] > 20


def test_the_audit_notices_a_controller_without_its_handover(monkeypatch):
    def let_all_pass(_, offers, now):
        return offers.rows < 0, offers.rows < 0

    monkeypatch.setattr("gridflockd.control.setpoints.handover.Handover.trim", let_all_pass)
    with pytest.raises(AssertionError):
        for seed in range(10):
            Life(seed).live(80)


def test_the_audit_notices_a_controller_that_expects_cars_to_react_at_once(monkeypatch):
    monkeypatch.setattr("gridflockd.control.base.settings.Settings.reaction_ms", 0)
    with pytest.raises(AssertionError):
        for seed in range(0, 30, 3):
            Life(seed).live(80)
