"""A rig whose cars take the whole reaction time to follow a reduction, and none for an increase."""

import math
from collections import defaultdict
from itertools import pairwise

from control.rig import Rig, allowance, power_at


def lingering(stretches, reaction_s):
    """One car's (start, end, kW) as it may really draw them, without overlaps."""
    late = [(round(a, 3), round(b + reaction_s, 3), kw) for a, b, kw in stretches if kw and a < b]
    edges = sorted({edge for start, end, _ in late for edge in (start, end)})
    return [
        (start, end, max((kw for a, b, kw in late if a <= start < b), default=0))
        for start, end in pairwise(edges)
    ]


def prospect(rig, device):
    """The most that a car may draw from now on if it never hears from the daemon again."""
    reaction_s, now = rig.settings.reaction_seconds, rig.now
    past = [
        each[1:] for each in rig.draws[-200:] if each[0] == device and each[2] > now - reaction_s
    ]
    future = [(max(start, now), end, kw) for start, end, kw in allowance(rig.holding[device])]
    return lingering(past + future, reaction_s)


def peak(stretches, since=-math.inf):
    moments = {max(start, since) for start, _, _ in stretches}
    return max((power_at(stretches, round(moment, 3)) for moment in moments), default=0)


class LateRig(Rig):
    """Has the daemon's own reaction time, and audits the limits with it after every message."""

    def __init__(self, **settings):
        super().__init__(**{"reaction_seconds": 15} | settings)
        self.told = defaultdict(list)
        if self.settings.tie_break == "earliest":
            self.prices(0.1)

    def _tell(self, device, setpoint):
        self.told[device].append((self.now, setpoint["power_kw"]))
        super()._tell(device, setpoint)

    def peak_kw(self, site=None):
        return peak([each for car in self.under(site) for each in prospect(self, car)], self.now)

    def steps(self, device):
        """What a simple device was told, as (start, end, kW)."""
        told = [
            each
            for each, later in pairwise([*self.told[device], (math.inf,)])
            if each[0] < later[0]
        ]
        changes = [each for before, each in pairwise([(0, 0), *told]) if before[1] != each[1]]
        return [(start, end, kw) for (start, kw), (end, _) in pairwise([*changes, (math.inf, 0)])]

    def simple_peak_kw(self, weights=None):
        """The most that simple devices have drawn together, each times its weight."""
        weights = weights or dict.fromkeys(self.told, 1)
        return peak(
            [
                (start, end, kw * weight)
                for device, weight in weights.items()
                for start, end, kw in lingering(self.steps(device), self.settings.reaction_seconds)
            ]
        )

    def shortest_step_s(self):
        return min(round(end - start, 3) for car in self.told for start, end, _ in self.steps(car))
