"""One metered car, or a few, on the default settings. The clock starts at their arrival."""

from control.rig import HOUR, Rig, iso

NIGHT = (0.30, 0.28, 0.10, 0.11, 0.12, 0.13, 0.29, 0.31)
DAY_AND_NIGHT = (0.3,) * 4 + (0.1,) * 8 + (0.3,) * 12


class Driveway(Rig):
    def __init__(self, prices=NIGHT, **settings):
        super().__init__(**{"departure_margin_minutes": "auto", "forecast": False} | settings)
        self.meters = {}
        if prices:
            self.prices(*prices)

    @property
    def hours(self):
        return (self.now - self.start) / HOUR

    def plug(self, car, hours=8, energy_kwh=40, power_kw=11, *, takes=None, meter=None, **fields):
        """`takes` maps an offer to a power, and `meter` an honest reading to the one sent."""
        assert self.register(car, hours, energy_kwh, power_kw, **fields)["status"] == "accepted"
        self.drawn[car] = 0.0
        self.car_kw[car] = takes or (lambda offered: offered)
        self.meters[car] = meter or (lambda reading: reading)
        self.read_meters()

    def unplug(self, car):
        self.send(f"devices/{car}/unregister", {})
        del self.meters[car]
        self.settle()

    def offered_kw(self, car):
        return self.holding.get(car, {}).get("power_kw", 0.0)

    def read_meters(self):
        for car, meter in self.meters.items():
            power_kw = self.car_kw[car](self.offered_kw(car))
            honest = {"at": iso(self.now), "total_kwh": 100 + self.drawn[car], "power_kw": power_kw}
            self.send(f"devices/{car}/meter", meter(honest))

    def live(self, hours, every_s=60):
        self.run(hours, every_s, self.read_meters)

    def drawn_in(self, car, first, last):
        first, last = self.start + first * HOUR, self.start + last * HOUR
        own = [draw[1:] for draw in self.draws if draw[0] == car]
        return sum(kw * max(min(b, last) - max(a, first), 0) / HOUR for a, b, kw in own)

    def paid(self, car, prices=NIGHT):
        return sum(price * self.drawn_in(car, hour, hour + 1) for hour, price in enumerate(prices))

    def battery(self, car, kwh, rated_kw=11, share=1.0, tapered=0.0):
        """Takes a share of its offer until it is full, and tapers to a fifth over its last part."""

        def takes(offered):
            left = 1 - self.drawn[car] / kwh
            ceiling = min(0.2 + 0.8 * left / tapered, 1) if tapered else 1
            return share * min(offered, ceiling * rated_kw) if left > 0 else 0.0

        return takes


def without(*names):
    return lambda reading: {name: value for name, value in reading.items() if name not in names}
