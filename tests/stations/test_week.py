"""A real week of a Trondheim garage over each version. `-s` shows the figures."""

import numpy as np
import pytest

from stations.charger import VOLTS, Charger
from support import realdata

LIMIT_A = 32
MAX_A = 16


class Sparing(Charger):
    interval_s = 900


def test_every_deliverable_kwh_arrives_and_no_line_is_over_its_limit(
    make, strict, data_dir, version
):
    """Each car takes the first free bay. Its driver or, in 2.0.1, the car says what it needs."""
    log = realdata.trondheim(data_dir, start="2019-11-04", end="2019-11-11")
    log = log.take(np.array(log.site) == "Bl2")
    stations = {
        f"s{n}": {"site": "Bl2", "max_a": MAX_A, "phases": [f"L{n % 3 + 1}"]} for n in range(9)
    }
    settings = {"sites": {"Bl2": {"limit_a": LIMIT_A}}, "stations": stations}
    pace = {"slot_minutes": 60, "valid_minutes": 240, "silence_minutes": 60}
    rig = make(version, settings | pace, now=float(log.arrival_s.min()) - 60)
    bays = [rig.add(name, Sparing, max_a=MAX_A) for name in stations]

    most_kwh = (log.departure_s - log.arrival_s) / 3600 * MAX_A * VOLTS / 1000
    deliverable_kwh = np.minimum(log.energy_kwh, most_kwh)
    events = [(at, n) for times in (log.arrival_s, log.departure_s) for n, at in enumerate(times)]
    parked, taken_kwh = {}, np.zeros(len(log.id))
    for at, n in sorted(events):
        rig.run(float(at) - rig.now)
        if n in parked:
            taken_kwh[n] = parked[n].cars[1].taken_kwh
            parked.pop(n).unplug()
            continue
        charger = parked[n] = next(bay for bay in bays if not bay.cars)
        charger.plug(kwh=float(log.energy_kwh[n]), phases=1, tag=f"tag{n}")
        if version == "1.6":
            hours = (log.departure_s[n] - at) / 3600
            rig.wish(f"{charger.name}:1", hours=hours, energy_kwh=log.energy_kwh[n])
        else:
            charger.needs(log.departure_s[n], log.energy_kwh[n])
    rig.run(60)

    print(
        f"\nOCPP {version}: {len(log.id)} sessions, {taken_kwh.sum():.1f} of"
        f" {deliverable_kwh.sum():.1f} kWh, at most {rig.peak_a():.1f} A on a line;"
        f" {len(rig.frames)} frames sent"
    )
    assert len(log.id) > 50 and len(rig.energies()) == len(log.id)
    assert sum(rig.energies()) == pytest.approx(taken_kwh.sum(), abs=0.1)
    assert taken_kwh == pytest.approx(deliverable_kwh, abs=0.05)
    assert LIMIT_A - 1 < rig.peak_a() <= LIMIT_A and rig.reasons() == ""
    assert len(strict(frames=[(version, "Heartbeat", [3, "1", {"currentTime": "noon"}])])) == 1
