"""How a device is wired to the three lines, and what share of its power each line carries.

A line's load is its current times the voltage to neutral. Currents are added as plain numbers,
which is never less than the sum of their phasors.
"""

from collections.abc import Sequence

import numpy as np

from gridflockd.control.base.curves import KW, Flags, Floats, Ints

LINES = ("L1", "L2", "L3")
PAIRS = ((0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1))
WHOLE = 22_146
"""A share of one, as a whole number, so that sums of loads stay exact. Its half and its third are
whole too, and its quotient by √3 nearly so."""

# A wiring has one bit for each of its lines, and one more for a single load between two of them.
UNNAMED = 0
ALL_LINES = 7
BETWEEN = 8

_USES = (np.arange(2 * BETWEEN) >> np.arange(len(LINES))[:, None]) & 1
_LINES_USED = np.maximum(_USES.sum(axis=0), 1)
_MOST_SINGLE_PHASE_A = 45
_LOWEST_THREE_PHASE_V = 200


def wiring_of(phases: Sequence[str]) -> int:
    """Raises ValueError with the end of a sentence."""
    names = [name.upper() for name in phases]
    between = len(names) == 1 and names[0].count("-") == 1
    lines = names[0].split("-") if between else names
    if not set(lines) <= set(LINES) or len(set(lines)) < len(lines):
        raise ValueError(
            'must name each of L1, L2 and L3 at most once, or be like ["L1-L2"] for a load '
            "between two lines"
        )
    return sum(1 << LINES.index(line) for line in lines) + BETWEEN * between


def phases_of(wiring: int) -> list[str] | None:
    lines = [line for index, line in enumerate(LINES) if _USES[index, wiring]]
    return ["-".join(lines)] if wiring & BETWEEN else lines or None


def line_shares(
    wiring: Ints, rated_milliwatt: Ints, voltage_v: Floats, between_v: Floats
) -> Floats:
    """The share of each device's power that loads each line, then that by which it may load one
    line of each of the PAIRS above the other.

    A device that names no phases loads every line as much as it could load any one: wholly if one
    line can carry its rating, and else as one of three. But where the voltage to neutral is too
    low for fast charging, it then hangs between two lines.
    """
    across = voltage_v / between_v
    single = _fits_one_line(rated_milliwatt, voltage_v)
    balanced = is_three_phase(rated_milliwatt, voltage_v)
    named = np.where(wiring & BETWEEN, across, 1 / _LINES_USED[wiring]) * _USES[:, wiring]
    most = np.where(wiring == UNNAMED, np.select([single, balanced], [1, 1 / 3], across), named)
    least = np.where(wiring == UNNAMED, balanced / 3, named)
    return np.vstack([most, *(np.maximum(most[high] - least[low], 0) for high, low in PAIRS)])


def is_three_phase(rated_milliwatt: Ints, voltage_v: Floats) -> Flags:
    """Whether a device of this rating must load the three lines evenly."""
    return ~_fits_one_line(rated_milliwatt, voltage_v) & (voltage_v >= _LOWEST_THREE_PHASE_V)


def _fits_one_line(rated_milliwatt: Ints, voltage_v: Floats) -> Flags:
    return rated_milliwatt / KW * 1000 <= _MOST_SINGLE_PHASE_A * voltage_v


def amperes_per_kw(wiring: Ints, voltage_v: Floats, between_v: Floats) -> Floats:
    """The current on each line that a device uses; zero if it names no phases."""
    volts = np.where(wiring & BETWEEN, between_v, voltage_v * _LINES_USED[wiring])
    return np.where(wiring == UNNAMED, 0, 1000 / volts)
