"""How a device loads the lines, and so what a kW of it takes from each kind of limit.

A line's load is counted in kW at the voltage to neutral. Currents add arithmetically, which is a
safe bound on their phasor sum.
"""

from itertools import permutations

import numpy as np

from gridflock._inputs import refuse, vector
from gridflock._kernel import Floats, Ints

UNKNOWN, ALL_THREE, BETWEEN = 0, 7, 8
"""A wiring is the bits of its lines (L1 is 1, L2 is 2, L3 is 4), and this one if between two."""
ANY_LINE, ANY_PAIR = 8, 15
"""The worst ways of a device whose lines are unknown."""
WIRINGS = 16
_NAMES = {None: 0, "L1": 1, "L2": 2, "L1L2": 3, "L3": 4, "L1L3": 5, "L2L3": 6, "L1L2L3": 7}
_NAMES |= {"L1-L2": 11, "L1-L3": 13, "L2-L3": 14}

# No charger takes more than this from one line to neutral. Below this voltage the larger ones are
# wired between two lines, and elsewhere to all three.
_MOST_ON_ONE_LINE_A = 45.0
_THREE_PHASE_FROM_V = 200.0

PAIRS = tuple(permutations(range(3), 2))
POWER, LINE, EXPORT, LINE_EXPORT, IMBALANCE = 0, 1, 4, 5, 8
"""The kinds of limit. A line's kind is followed by two more, and IMBALANCE by the other PAIRS."""
KINDS = IMBALANCE + len(PAIRS)


def parse_phases(name: str, phases: object, size: int) -> Ints:
    """The wiring of each device, from names or from bits."""
    given = np.asarray(UNKNOWN if phases is None else phases)
    if given.dtype.kind not in "iuf":
        texts = given.ravel().tolist()
        found = [_NAMES.get(text, -1) if isinstance(text, str | None) else -1 for text in texts]
        if -1 in found:
            index, known = found.index(-1), ", ".join(map(repr, _NAMES))
            raise ValueError(f"{name}[{index}] is {texts[index]!r}, but must be one of {known}")
        given = np.array(found).reshape(given.shape)
    bits = vector(name, given, size)
    known_bits = list(_NAMES.values())
    refuse(name, bits, ~np.isin(bits, known_bits), f"must be one of {known_bits}")
    return bits.astype(np.int64)


def assume_the_worst(wiring: Ints, rated_kw: Floats, voltage_v: Floats) -> Ints:
    """Replace each unknown wiring by the worst one that the rating allows."""
    large = np.where(voltage_v >= _THREE_PHASE_FROM_V, ALL_THREE, ANY_PAIR)
    worst = np.where(1000 * rated_kw <= _MOST_ON_ONE_LINE_A * voltage_v, ANY_LINE, large)
    return np.where(wiring == UNKNOWN, worst, wiring)


def _weights() -> tuple[Floats, Floats]:
    wiring = np.arange(WIRINGS)
    on = (wiring >> np.arange(3)[:, None]) & 1
    most = on / np.where(wiring > BETWEEN, np.sqrt(3), np.maximum(on.sum(axis=0), 1))
    most[:, ANY_LINE] = 1.0
    least = most * ~np.isin(wiring, (ANY_LINE, ANY_PAIR))
    draw, feed = np.zeros((2, KINDS, WIRINGS))
    draw[POWER], feed[POWER], draw[EXPORT], feed[EXPORT] = 1.0, -1.0, -1.0, 1.0
    draw[LINE:EXPORT], feed[LINE:EXPORT], feed[LINE_EXPORT:IMBALANCE] = most, -least, most
    for kind, (high, low) in enumerate(PAIRS, IMBALANCE):
        # Never negative: a device on one line makes no room on another, as it may stop.
        draw[kind] = np.maximum(most[high] - least[low], 0.0)
        feed[kind] = np.maximum(most[low] - least[high], 0.0)
    return draw, feed


DRAW, FEED = _weights()
"""(kind, wiring) what one kW drawn, or fed back, takes from a limit."""
