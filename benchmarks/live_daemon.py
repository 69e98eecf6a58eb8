"""`Simulation.advance` at a slot boundary, as a multiple of `solve` for the same cars, unlimited.

    python -m benchmarks.live_daemon [--cars 50000] [--slots 3] [--leaving 0] [FLEET ...]

The cars are plugged in and have a minimum power. Before each boundary 1% of them change: they
register another departure and need, or the share `--leaving` of them leave and are replaced. The
settings are the defaults, except that setpoints are valid for a day, so no renewal is due. Figures
are medians over the boundaries.

The fleets are `depots` of 50 cars under 150 kW, one `limit` of 2.6 kW a car, each car `alone` under
9 kW, and cars that are `free` of limits. `lines` has sites of 20 cars of mixed phases under 80 A,
and `kilowatts` the same sites and cars under 55.2 kW.
"""

import argparse
import contextlib
import resource
import time

import numpy as np
import orjson

import gridflock
from benchmarks.live_plan import cars, prices, yardstick
from benchmarks.load_fleet import START
from gridflockd.control.base.times import format_time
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
PHASES = (["L1", "L2", "L3"], ["L1"], ["L1", "L2", "L3"], ["L2"], ["L1", "L2", "L3"], ["L3"])


class Fleet:
    """Cars behind gateways, and the daemon that plans them."""

    def __init__(self, name, count, price, **settings):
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
        self._ids = np.arange(count)
        self._register(np.arange(count), seed=0)

    def run_until(self, moment):
        """All that falls due before this moment."""
        while (due := self.daemon.next_due(self.now)) < moment:
            self.now = max(due, min(self.now + 60, moment - 1))
            self.daemon.advance(self.now)
        self.now = moment

    def change(self, seed, leaving_share=0.0):
        """Returns the ids of the cars that this concerns."""
        changed = np.random.default_rng(seed).permutation(self.count)[: self.count // 100]
        leaving, before = changed[: round(leaving_share * len(changed))], self._ids[changed]
        self._tell("unregister", leaving, lambda _: {})
        self._ids[leaving] += self.count
        self._register(changed, seed)
        return {f"car{number}" for number in (*before, *self._ids[changed])}

    def _register(self, places, seed):
        stay_h, energy_kwh = cars(self.count, seed)

        def registration(place):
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

        self._tell("register", places, registration)

    def _tell(self, verb, places, body):
        if not len(places):
            return
        places = np.sort(places)
        for group in np.split(places, np.diff(places // PER_GATEWAY).nonzero()[0] + 1):
            items = [{"id": f"car{self._ids[place]}", **body(place)} for place in group.tolist()]
            acks = self._send(f"gateways/g{group[0] // PER_GATEWAY}/{verb}", items)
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


def boundary(fleet, slot, leaving_share):
    """Wall time, processor time, share in `schedule`, setpoints, those of unchanged cars, gap."""
    fleet.run_until(START + slot * SLOT_S)
    changed = fleet.change(slot, leaving_share)
    with time_in_schedule() as inside:
        wall, processor = time.perf_counter(), time.process_time()
        messages = fleet.daemon.advance(fleet.now)
        wall, processor = time.perf_counter() - wall, time.process_time() - processor
    told = {item["id"] for _, payload in messages for item in orjson.loads(payload)}
    status = fleet.daemon.status(fleet.now)
    assert status["state"] == "ok", status["reasons"]
    return wall, processor, sum(inside) / wall, len(told), len(told - changed), status["gap"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("fleets", nargs="*", metavar="FLEET", help=", ".join(FLEETS))
    parser.add_argument("--cars", type=int, default=50_000)
    parser.add_argument("--slots", type=int, default=3)
    parser.add_argument("--leaving", type=float, default=0.0)
    options = parser.parse_args()
    if unknown := set(options.fleets) - set(FLEETS):
        parser.error(f"no such fleet: {', '.join(sorted(unknown))}")
    warm_up()
    price = prices(1)
    print(
        "| Fleet | Seconds | Wall time | Processor time | In `schedule` | Setpoints"
        " | To unchanged cars | Gap | Peak MB |\n" + "|---" * 9 + "|"
    )
    for name in options.fleets or ("depots", "limit", "alone", "free"):
        fleet = Fleet(name, options.cars, price)
        rounds = [boundary(fleet, 1 + slot, options.leaving) for slot in range(options.slots)]
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
        del fleet
        wall, processor, inside, told, others, gap = np.median(rounds, axis=0)
        unit = yardstick(options.cars, price)
        print(
            f"| {name} | {wall:.3f} | {wall / unit[0]:.1f} | {processor / unit[1]:.1f}"
            f" | {inside:.0%} | {told:,.0f} | {others:,.0f} | {gap:.0e} | {peak_mb:,.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
