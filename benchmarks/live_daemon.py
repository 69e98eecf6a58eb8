"""`Simulation.advance` at a slot boundary, as a multiple of `solve` for the same cars, unlimited.

    python -m benchmarks.live_daemon [--cars 50000] [--slots 3] [--change HOW,...] [--meters]
        [FLEET ...]

The cars are plugged in and have a minimum power. Before each boundary 1% of them change: they
`register` another departure and need, `leave`, `arrive`, or do a `mix` of those. With `--meters`,
every car also sends a reading before each boundary. The settings are the defaults, except that
setpoints are valid for a day, so no renewal is due. Figures are medians over the boundaries.

The fleets are `depots` of 50 cars under 150 kW, one `limit` of 2.6 kW a car, each car `alone` under
9 kW, and cars that are `free` of limits. `lines` has sites of 20 cars of mixed phases under 80 A,
and `kilowatts` the same sites and cars under 55.2 kW.
"""

import argparse
import contextlib
import resource
import time
from collections import defaultdict
from itertools import product

import numpy as np
import orjson

import gridflock
from benchmarks.live_plan import cars, prices, yardstick
from benchmarks.load_fleet import START
from gridflockd.control.base.times import format_time, parse_time
from gridflockd.control.warmup import warm_up
from gridflockd.simulation import Simulation

SLOT_S = 900
PER_GATEWAY = 1000
SITES = {
    "depots": (50, {"limit_kw": 150}),
    "alone": (1, {"limit_kw": 9}),
    "lines": (20, {"limit_a": 80}),
    "kilowatts": (20, {"limit_kw": 55.2}),
}
FLEETS = ("limit", "free", *SITES)
CHANGES = ("register", "leave", "arrive")
PHASES = (["L1", "L2", "L3"], ["L1"], ["L1", "L2", "L3"], ["L2"], ["L1", "L2", "L3"], ["L3"])


class Fleet:
    """Cars behind gateways, and the daemon that plans them."""

    def __init__(self, name, count, price, *, metered=False, **settings):
        self.name, self.count, self.now = name, count, START
        if name in SITES:
            size, site = SITES[name]
            settings["sites"] = {f"s{k}": site for k in range(-(-count // size))}
        elif name == "limit":
            settings["limit_kw"] = 2.6 * count
        self.daemon = Simulation({"valid_minutes": 1440, **settings})
        times = [format_time(START + k * SLOT_S) for k in range(len(price) + 1)]
        spans = zip(times, times[1:], price.tolist(), strict=False)
        self._send("signals/price", [{"start": a, "end": b, "value": v} for a, b, v in spans])
        self._metered, self._held, self._drawn_kwh = metered, {}, defaultdict(float)
        self._cars, self._arrivals = set(range(count)), 0
        self._register(np.arange(count), seed=0)

    def advance(self):
        self.follow(self.daemon.advance(self.now))

    def follow(self, messages):
        for _, payload in messages if self._metered else ():
            for item in orjson.loads(payload):
                self._drawn_kwh[item["id"]] = self._meter_kwh(item["id"])
                self._held[item["id"]] = self.now, item["schedule"]

    def _meter_kwh(self, car):
        since, schedule = self._held.get(car, (0, ()))
        drawn_kwh = self._drawn_kwh[car]
        for piece in schedule:
            if (start := parse_time(piece["start"])) >= self.now:
                break
            seconds = min(parse_time(piece["end"]), self.now) - max(start, since)
            drawn_kwh += max(seconds, 0) * piece["power_kw"] / 3600
        return drawn_kwh

    def run_until(self, moment):
        """All that falls due before this moment."""
        while (due := self.daemon.next_due(self.now)) < moment:
            self.now = max(due, min(self.now + 60, moment - 1))
            self.advance()
        self.now = moment

    def read_meters(self):
        if self._metered:
            everyone = np.array(sorted(self._cars))
            self._tell("meter", everyone, lambda car: {"total_kwh": self._meter_kwh(f"car{car}")})

    def change(self, seed, how):
        """Returns the ids of the cars that this concerns. A car's number gives its place."""
        changed = np.random.default_rng(seed).permutation(sorted(self._cars))[: self.count // 100]
        kind = np.resize(CHANGES if how == "mix" else [how], len(changed))
        self._arrivals += 1
        changed[kind == "arrive"] += self.count * 2**self._arrivals
        self._tell("unregister", changed[kind == "leave"], lambda _: {})
        self._register(changed[kind != "leave"], seed)
        self._cars = self._cars.union(changed.tolist()).difference(
            changed[kind == "leave"].tolist()
        )
        return {f"car{car}" for car in changed}

    def _register(self, numbers, seed):
        stay_h, energy_kwh = cars(self.count, seed)

        def registration(number):
            place = number % self.count
            item = {
                "departure": format_time(round(self.now + stay_h[place] * 3600)),
                "energy_kwh": float(energy_kwh[place]),
                "power_kw": 11,
                "min_power_kw": 4.14,
            }
            if self.name in SITES:
                item["site"] = f"s{place // SITES[self.name][0]}"
            if self.name in ("lines", "kilowatts"):
                item["phases"] = phases = PHASES[place % len(PHASES)]
                if len(phases) == 1:
                    item |= {"power_kw": 7.36, "min_power_kw": 1.38}
            return item

        self._tell("register", numbers, registration)

    def _tell(self, verb, numbers, body):
        gateways = numbers % self.count // PER_GATEWAY
        for gateway in np.unique(gateways):
            items = [
                {"id": f"car{car}", **body(car)} for car in numbers[gateways == gateway].tolist()
            ]
            acks = self._send(f"gateways/g{gateway}/{verb}", items)
            assert not any(b"rejected" in payload for _, payload in acks), acks[0]

    def _send(self, topic, payload):
        return self.daemon.send(f"gridflock/{topic}", orjson.dumps(payload), self.now)


@contextlib.contextmanager
def time_in_schedule():
    """Yields a list of the seconds that each call of `gridflock.schedule` takes."""
    real, seconds = gridflock.schedule, []

    def timed(*arguments, **options):
        began = time.perf_counter()
        result = real(*arguments, **options)
        seconds.append(time.perf_counter() - began)
        return result

    gridflock.schedule = timed
    try:
        yield seconds
    finally:
        gridflock.schedule = real


def boundary(fleet, slot, how):
    """Wall time, processor time, share in `schedule`, setpoints, those of unchanged cars, gap."""
    fleet.run_until(START + slot * SLOT_S)
    fleet.read_meters()
    changed = fleet.change(slot, how)
    with time_in_schedule() as inside:
        wall, processor = time.perf_counter(), time.process_time()
        messages = fleet.daemon.advance(fleet.now)
        wall, processor = time.perf_counter() - wall, time.process_time() - processor
    fleet.follow(messages)
    told = {item["id"] for _, payload in messages for item in orjson.loads(payload)}
    status = fleet.daemon._controller.status(fleet.now)  # Without the work of `up_kw`.
    assert status["state"] == "ok", status["reasons"]
    return wall, processor, sum(inside) / wall, len(told), len(told - changed), status["gap"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("fleets", nargs="*", metavar="FLEET", help=", ".join(FLEETS))
    parser.add_argument("--cars", type=int, default=50_000)
    parser.add_argument("--slots", type=int, default=3)
    parser.add_argument("--change", default="register", help=", ".join((*CHANGES, "mix")))
    parser.add_argument("--meters", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.fleets) - set(FLEETS):
        parser.error(f"no such fleet: {', '.join(sorted(unknown))}")
    if unknown := set(changes := options.change.split(",")) - {*CHANGES, "mix"}:
        parser.error(f"no such change: {', '.join(sorted(unknown))}")
    warm_up()
    price = prices(1)
    print(
        "| Fleet | Change | Seconds | Wall time | Processor time | In `schedule` | Setpoints"
        " | To unchanged cars | Gap | Peak MB |\n" + "|---" * 10 + "|"
    )
    for name, how in product(options.fleets or ("depots", "limit", "alone", "free"), changes):
        fleet = Fleet(name, options.cars, price, metered=options.meters)
        fleet.read_meters()
        rounds = [boundary(fleet, 1 + slot, how) for slot in range(options.slots)]
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
        del fleet
        wall, processor, inside, told, others, gap = np.median(rounds, axis=0)
        unit = yardstick(options.cars, price)
        print(
            f"| {name} | {how} | {wall:.3f} | {wall / unit[0]:.1f} | {processor / unit[1]:.1f}"
            f" | {inside:.0%} | {told:,.0f} | {others:,.0f} | {gap:.0e} | {peak_mb:,.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
