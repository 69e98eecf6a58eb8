"""Each owner's power set against another, or against its own past and future.

Pieces may come in any order, and come back in order and merged.
"""

from collections.abc import Callable

import numpy as np

from gridflockd.control.base.curves import (
    FOREVER,
    MOST_OWNERS,
    NO_PIECES,
    TIME_BITS,
    Curve,
    Flags,
    Ints,
    Pieces,
    keys_of,
)

_LAST_KEY = np.iinfo(np.int64).max


def steady(power_milliwatt: Ints, start: int, end: int) -> Pieces:
    owner = power_milliwatt.nonzero()[0]
    if end <= start:
        return NO_PIECES
    return Pieces(
        owner, np.full(len(owner), start), np.full(len(owner), end), power_milliwatt[owner]
    )


def summed(pieces: Pieces) -> Pieces:
    return _by_owner(lambda curve: curve, pieces)


def combined(first: Pieces, second: Pieces, operation: Callable[[Ints, Ints], Ints]) -> Pieces:
    return _by_owner(lambda one, other: one.combine(other, operation), first, second)


def higher(first: Pieces, second: Pieces) -> Pieces:
    return combined(first, second, np.maximum) if len(second) else first


def beyond(first: Pieces, second: Pieces) -> Pieces:
    """By how much the first exceeds the second."""
    return _by_owner(Curve.beyond, first, second)


def lingering(pieces: Pieces, reaction_ms: int) -> Pieces:
    """The most that may be drawn by a device that takes so long to follow each reduction."""
    if not reaction_ms:
        return pieces
    return _by_owner(lambda curve: sliding(curve, np.maximum, reaction_ms, 0), pieces)


def least_around(pieces: Pieces, back_ms: int, ahead_ms: int) -> Pieces:
    """Looking back delays every rise, and looking ahead brings every fall forward."""
    return _by_owner(lambda curve: sliding(curve, np.minimum, back_ms, ahead_ms), pieces)


def sliding(curve: Curve, operation: np.ufunc, back_ms: int, ahead_ms: int) -> Curve:
    """At each moment, the maximum or minimum from so long before it to so long after it.

    Mostly that only moves the steps. Just the owners for whom one would overtake another are
    worked out moment by moment.
    """
    keys, values = curve.keys[1:-1], curve.values[1:-1]
    outlasted = operation(values, curve.values[:-2]) != values
    moved = _moved(keys, np.where(outlasted, back_ms, -ahead_ms))
    owner = keys >> TIME_BITS
    if len(tangled := owner[1:][moved[1:] <= moved[:-1]]):
        plain = ~np.isin(owner, tangled)
        rest = _swept(_closed(keys[~plain], values[~plain]), operation, back_ms, ahead_ms)
        places = moved[plain].searchsorted(rest.keys[1:-1])
        moved = np.insert(moved[plain], places, rest.keys[1:-1])
        values = np.insert(values[plain], places, rest.values[1:-1])
    return _closed(moved, values)


def _swept(curve: Curve, operation: np.ufunc, back_ms: int, ahead_ms: int) -> Curve:
    steps = curve.keys[1:-1]
    keys = np.concatenate([_moved(steps, back_ms), _moved(steps, -ahead_ms)])
    keys.sort(kind="stable")
    keys = keys[np.diff(keys, prepend=-1) > 0]
    finite = keys & FOREVER < FOREVER
    values = np.zeros(len(keys), dtype=np.int64)
    values[finite] = curve.reduce(
        operation, _moved(keys[finite], -back_ms), _moved(keys[finite], ahead_ms) + 1
    )
    return _closed(keys, values).merged()


def _closed(keys: Ints, values: Ints) -> Curve:
    """With the sentinels."""
    return Curve(np.concatenate([[-1], keys, [_LAST_KEY]]), np.concatenate([[0], values, [0]]))


def coarsened(room: Curve, cuts_ms: Ints, most_steps: int) -> Curve:
    """An owner with more steps than that keeps only its least value between each two cuts."""
    if len(room) <= most_steps:
        return room
    crowded = np.bincount(room.keys[1:-1] >> TIME_BITS) > most_steps
    if not crowded.any():
        return room
    cuts_ms = np.unique(cuts_ms)
    owner = crowded.nonzero()[0].repeat(len(cuts_ms) - 1)
    start, end = np.resize(cuts_ms[:-1], len(owner)), np.resize(cuts_ms[1:], len(owner))
    least = room.lowest(keys_of(owner, start), keys_of(owner, end))
    plain = np.append(True, ~crowded[room.keys[1:-1] >> TIME_BITS])
    exact = Curve(*(np.append(each[:-1][plain], each[-1]) for each in (room.keys, room.values)))
    return Curve.of(Pieces.join(exact.pieces(), Pieces(owner, start, end, least)))


def overlapping(spans: Pieces, ordered: Pieces) -> Flags:
    """Which spans share a moment with one of their owner's `ordered` pieces."""
    starts = np.append(keys_of(ordered.owner, ordered.start), _LAST_KEY)
    following = keys_of(ordered.owner, ordered.end).searchsorted(
        keys_of(spans.owner, spans.start), side="right"
    )
    return starts[following] < keys_of(spans.owner, spans.end)


def _moved(keys: Ints, by_ms: int | Ints) -> Ints:
    """For ever stays for ever, and nothing else becomes it."""
    moment = keys & FOREVER
    return np.where(moment == FOREVER, keys, keys - moment + (moment + by_ms).clip(0, FOREVER - 1))


def _by_owner(work: Callable[..., Curve], *parts: Pieces) -> Pieces:
    """An owner's number must fit beside a time in one key, so very many are taken in blocks."""
    blocks = max(int(part.owner.max(initial=-1)) for part in parts) // MOST_OWNERS + 1
    if blocks == 1:
        return work(*map(Curve.of, parts)).pieces()
    results = [NO_PIECES]
    for block in range(blocks):
        mine = (part[part.owner // MOST_OWNERS == block] for part in parts)
        done = work(*(Curve.of(part.owned_by(part.owner % MOST_OWNERS)) for part in mine)).pieces()
        results.append(done.owned_by(done.owner + block * MOST_OWNERS))
    return Pieces.join(*results)
