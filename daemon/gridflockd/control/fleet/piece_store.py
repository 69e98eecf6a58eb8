"""Storage for many short lists of pieces, such as schedules, behind one number each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridflockd.control.base.curves import NO_PIECES, Ints, Pieces

EMPTY = 0
_COUNT_BITS = 24
_COUNT_MASK = (1 << _COUNT_BITS) - 1
_SMALLEST = 1024


class Lists(NamedTuple):
    """Lists of pieces where they lie: the k-th is `length[k]` of them from `first[k]` on."""

    first: Ints
    length: Ints
    start: Ints
    end: Ints
    power: Ints


class PieceStore:
    """Lists never change once stored. So equal handles mean equal lists, and another thread may
    read from a `view()` while more are added."""

    def __init__(self) -> None:
        self._numbers = np.zeros((3, _SMALLEST), dtype=np.int64)
        self._used = 0
        self._used_when_compact = 0

    def view(self) -> PieceStore:
        view = PieceStore.__new__(PieceStore)
        view._numbers = self._numbers
        return view

    def store(self, pieces: Pieces, owners: int) -> Ints:
        """A handle for each owner. The pieces must be in order."""
        if not self._used:  # There is nothing to drop until more has come.
            self._used_when_compact = len(pieces)
        first = self._reserve(len(pieces))
        for numbers, new in zip(
            self._numbers, (pieces.start, pieces.end, pieces.power), strict=True
        ):
            numbers[first : self._used] = new
        counts = pieces.counts(owners)
        return np.where(counts, (first + counts.cumsum() - counts) << _COUNT_BITS | counts, EMPTY)

    def store_one(self, pieces: Sequence[Sequence[int]]) -> int:
        """A handle for one list of (start, end, power)."""
        if not pieces:
            return EMPTY
        first = self._reserve(len(pieces))
        self._numbers.T[first : self._used] = pieces
        return first << _COUNT_BITS | len(pieces)

    def load(self, handles: Ints) -> Pieces:
        """The pieces behind the handles, each owned by its handle's position."""
        counts = handles & _COUNT_MASK
        owner = np.arange(len(handles)).repeat(counts)
        if not len(owner):
            return NO_PIECES
        shift = (handles >> _COUNT_BITS) - (counts.cumsum() - counts)
        index = np.arange(len(owner)) + shift[owner]
        return Pieces(
            owner, self._numbers[0][index], self._numbers[1][index], self._numbers[2][index]
        )

    def lists(self, handles: Ints) -> Lists:
        return Lists(handles >> _COUNT_BITS, handles & _COUNT_MASK, *self._numbers)

    def load_one(self, handle: int) -> list[list[int]]:
        first = handle >> _COUNT_BITS
        pieces: list[list[int]] = self._numbers.T[first : first + (handle & _COUNT_MASK)].tolist()
        return pieces

    def is_littered(self) -> bool:
        return self._used > 2 * self._used_when_compact + _SMALLEST

    def compact(self, columns: Sequence[Ints]) -> None:
        """Drop the lists that none of these columns of handles uses, and update the columns."""
        used = [column.nonzero()[0] for column in columns]
        handles = np.concatenate([column[rows] for column, rows in zip(columns, used, strict=True)])
        distinct, position = np.unique(handles, return_inverse=True)
        pieces = self.load(distinct)
        self._numbers = np.zeros((3, 3 * len(pieces) + 2 * _SMALLEST), dtype=np.int64)
        self._used = 0
        moved = self.store(pieces, len(distinct))[position]
        for column, rows in zip(columns, used, strict=True):
            column[rows], moved = moved[: len(rows)], moved[len(rows) :]

    def _reserve(self, count: int) -> int:
        first = self._used
        self._used += count
        if self._used > self._numbers.shape[1]:
            grown = np.zeros((3, 2 * self._used), dtype=np.int64)
            grown[:, :first] = self._numbers[:, :first]
            self._numbers = grown
        return first
