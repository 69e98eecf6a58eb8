"""The slots of a plan, and the value of a signal in each of them."""

from collections.abc import Iterable

import numpy as np

from gridflockd.control.base.curves import HOUR_MS, Flags, Floats, Ints
from gridflockd.control.signals.intervals import Intervals

QUARTER_MS = 900_000

_DAY_S = 86_400.0
_DAYS_BACK = 7
# Beyond the horizon: up to so many hours past it, slots of so many hours.
_TAIL = ((24, 1), (6 * 24, 4), (30 * 24, 24), (None, 7 * 24))
_CUTS_PER_SLOT = 3
_STAY_CUTS_PER_SLOT = 4


def slot_edges(start: int, end: int, slot: int, fine_until: int, steps: Iterable[Ints]) -> Ints:
    """From `start` to `end`: slots on the clock's grid, ever longer ones past `fine_until`, and
    a cut at each signal's `steps` before it, unless those are far finer than the grid."""
    fine_until = min(-(-fine_until // slot) * slot, end)
    grid = _multiples(slot, start, fine_until)
    parts = [np.array([start, max(fine_until, start), end]), grid]
    for moments in steps:
        cuts = moments[(moments > start) & (moments < fine_until)]
        if len(cuts) <= _CUTS_PER_SLOT * (len(grid) + 8):
            parts.append(cuts)
    reached = fine_until
    for hours, slot_hours in _TAIL:
        until = end if hours is None else min(fine_until + hours * HOUR_MS, end)
        if until > reached:
            parts.append(_multiples(max(slot_hours * HOUR_MS, slot), reached, until))
            reached = until
    return np.unique(np.concatenate(parts))


def cut_at_stays(edges: Ints, moments: Ints, all_of_them: bool) -> Ints:
    """Cut slots where devices come and go, so that a flat load is flat at every instant.

    Uncut, a slot that a car only partly occupies can get a whole slot's energy in that part. Where
    many come and go in each slot, that evens out, and only the first and the last moment cut.
    """
    inside = (moments > edges[0]) & (moments < edges[-1])
    crowded = np.count_nonzero(inside) > _STAY_CUTS_PER_SLOT * (len(edges) + 8)
    if inside.any() and (crowded or not all_of_them):
        inside &= (moments == moments.min()) | (moments == moments.max())
    return np.union1d(edges, moments[inside])


def live_until_ms(now: int) -> int:
    """Until when a value of the moment is expected to last: the end of the next quarter hour."""
    return (now // QUARTER_MS + 2) * QUARTER_MS


def _multiples(step: int, after: int, before: int) -> Ints:
    return np.arange((after // step + 1) * step, before, step)


def slot_values(
    known: Intervals, edges_s: Floats, least_mean: float = -np.inf
) -> tuple[Floats, Flags]:
    """The signal's mean in each slot, and whether any of it is an estimate.

    What is unknown takes the value at the same time of the latest day of the week before that has
    one, and failing that the mean of all that is known, or `least_mean` if that is higher.
    """
    start, end = edges_s[:-1], edges_s[1:]
    values, share = _known_means(known, start, end)
    estimated = share < 1
    if not estimated.any():
        return values, estimated
    days = np.arange(1, _DAYS_BACK + 1)[:, None] * _DAY_S
    earlier, earlier_share = _known_means(known, start[estimated] - days, end[estimated] - days)
    whole = earlier_share == 1
    lengths = np.minimum(known.end_s - known.start_s, _DAY_S)
    mean = max(round(float(np.average(known.value, weights=lengths)), 9), least_mean)
    guess = np.where(whole.any(0), earlier[whole.argmax(0), np.arange(whole.shape[1])], mean)
    values[estimated] = guess + share[estimated] * (values[estimated] - guess)
    return values, estimated


def target_means(known: Intervals, edges_ms: Ints) -> Floats | None:
    """NaN in a slot that is not wholly known, and None if all are so."""
    means, share = _known_means(known, edges_ms[:-1] / 1000, edges_ms[1:] / 1000)
    return np.where(share == 1, means, np.nan) if (share == 1).any() else None


def _known_means(known: Intervals, start: Floats, end: Floats) -> tuple[Floats, Floats]:
    """The mean over the known part of each span, and that part's share of the span."""
    first = np.maximum(known.start_s.searchsorted(start, side="right") - 1, 0)
    inside = (known.start_s[first] <= start) & (end <= known.end_s[first])
    if inside.all():
        return known.value[first], np.ones(start.shape)
    knots = np.column_stack([known.start_s, known.end_s]).ravel()

    def integral(rate: Floats | float) -> Floats:
        running = np.concatenate([[0.0], np.cumsum((known.end_s - known.start_s) * rate)])
        totals = running.repeat(2)[1:-1]
        return np.asarray(np.interp(end, knots, totals) - np.interp(start, knots, totals))

    seconds = integral(1.0)
    # Equal prices must stay exactly equal, or rounding noise would break their tie.
    means = np.round(integral(known.value) / np.maximum(seconds, 1e-9), 9)
    share = np.where(end - start - seconds < 1e-4, 1.0, seconds / (end - start))
    return np.where(inside, known.value[first], means), share
