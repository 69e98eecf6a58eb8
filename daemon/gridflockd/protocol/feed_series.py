"""Picks one series where a feed holds several: areas, currencies, tariffs or resolutions."""

from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from gridflockd.control.base.inputs import shown
from gridflockd.protocol.feed_shapes import (
    END_KEYS,
    SERIES_KEYS,
    START_KEYS,
    VALUE_KEYS,
    Entry,
    FeedError,
)

_NO_LABELS = frozenset((*START_KEYS, *END_KEYS, *VALUE_KEYS))
_MOST_LABELS = 20


class Row(NamedTuple):
    """NaN stands for an end that the feed leaves out, or a value that it does not have."""

    start_s: float
    end_s: float
    value: float
    entry: Entry


class SeriesError(FeedError):
    """The feed holds several series, or not the chosen one. The caller knows how to choose."""


def is_named(key: str, label: str, wanted: Collection[str]) -> bool:
    """A series is chosen as `SE3` or as `area=SE3`, in any case."""
    spellings = {label, *label.split("."), f"{key}={label}"}
    return not {text.casefold() for text in spellings}.isdisjoint(map(str.casefold, wanted))


def one_series(rows: list[Row], wanted: Collection[str]) -> list[Row]:
    """Rows that nothing tells apart are one series, in which later entries are corrections."""
    for _ in range(_MOST_LABELS):
        if (key := _dividing_key(rows)) is None:
            break
        labels = list(dict.fromkeys(_label(row, key) for row in rows))
        chosen = [label for label in labels if is_named(key, label, wanted)]
        if len(chosen) != 1:
            raise SeriesError(f"holds several series, by {shown(key)}: {_listed(labels)}")
        rows = [row for row in rows if _label(row, key) == chosen[0]]
    return rows


def labels_of(row: Row) -> dict[str, str]:
    return {key: _label(row, key) for key in _label_keys(row)}


def unmatched(labels: Mapping[str, str], wanted: Collection[str]) -> list[str]:
    """The chosen names that a series with these labels does not bear."""
    return [name for name in wanted if not any(is_named(*pair, [name]) for pair in labels.items())]


def check_choice(labels: Mapping[str, str], wanted: Collection[str]) -> None:
    """A feed of one area is still the wrong one, if another was chosen."""
    names = [labels[key] for key in SERIES_KEYS if labels.get(key)]
    if names and (absent := unmatched(labels, wanted)):
        raise SeriesError(f"holds no series {_listed(absent)}, only {_listed(names)}")


def _dividing_key(rows: list[Row]) -> str | None:
    """A key that always divides, or else one that tells apart two entries for the same time."""

    def count(key: str) -> int:
        return len({_label(row, key) for row in rows})

    present = {key for row in rows for key in SERIES_KEYS if key in row.entry}
    for key in SERIES_KEYS:
        if key in present and count(key) > 1:
            return key
    for row, later in pairwise(sorted(rows, key=lambda row: row.start_s)):
        if later.start_s == row.start_s or later.start_s < row.end_s:
            keys = dict.fromkeys(_label_keys(row) + _label_keys(later))
            if differing := [key for key in keys if _label(row, key) != _label(later, key)]:
                return min(differing, key=count)
    return None


def _label_keys(row: Row) -> list[str]:
    keys = (key for key, cell in row.entry.items() if isinstance(cell, str | int))
    return [key for key in keys if key not in _NO_LABELS][: 2 * _MOST_LABELS]


def _label(row: Row, key: str) -> str:
    cell = row.entry.get(key)
    return str(cell) if isinstance(cell, str | int) else ""


def _listed(labels: Sequence[str]) -> str:
    return ", ".join(repr(shown(label)) for label in labels[:12]) + ", ..." * (len(labels) > 12)
