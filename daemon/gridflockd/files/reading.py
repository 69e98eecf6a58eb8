"""What the user said about a file, and what its reader has to say in return."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo

DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]

_LONGEST_QUOTE = 60


class FileError(Exception):
    """Input that cannot be used. The message names the file, the row and the cause."""

    def __init__(self, path: Path, cause: str, row: int | None = None) -> None:
        super().__init__(f"{path}{'' if row is None else f', row {row}'}: {cause}")
        self.cause, self.row = cause, row


@dataclass(frozen=True)
class Hints:
    """The answers to whatever a file leaves open; each is a flag of the command line."""

    timezone: ZoneInfo | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheets: tuple[str, ...] = ()
    series: tuple[str, ...] = ()


@dataclass
class Reading:
    """How one file was read, and which rows were left out for what reason.

    A doubt does not stop the reader. It goes on with a stand-in answer, to find the other doubts,
    and `settle` then refuses the file with all of them.
    """

    path: Path
    notes: list[str] = field(default_factory=list)
    as_named: list[str] = field(default_factory=list)
    unusable: dict[int, str] = field(default_factory=dict)
    used: int = 0
    warnings: list[str] = field(default_factory=list)
    doubts: dict[str, tuple[str, int | None]] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)  # of the series that was read

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def source(self, name: str, headers: Sequence[str], how: str = "") -> None:
        """Say where a field came from, unless that is just the column of its own name."""
        if list(headers) == [name] and not how:
            self.as_named.append(name)
        else:
            self.note(f"{name} from {' and '.join(map(quoted, headers))}{how}")

    def reject(self, row: int, reason: str) -> None:
        """Leave a row out. Its first reason stands."""
        self.unusable.setdefault(row, reason)

    def ask(self, topic: str, cause: str, row: int | None = None) -> None:
        """Raise a doubt, once for each topic."""
        self.doubts.setdefault(topic, (cause, row))

    def error(self, cause: str, row: int | None = None) -> FileError:
        """A fault that ends the reading, after the doubts so far."""
        self.ask(cause, cause, row)
        return self.refusal()

    def refusal(self) -> FileError:
        """One message with every doubt."""
        (first, first_row), *others = self.doubts.values()
        self.doubts.clear()
        for text, place in others:
            first += f". Also{f', row {place}' * (place not in (None, 1, first_row))}: {text}"
        return FileError(self.path, first, first_row)

    def settle(self) -> None:
        if self.doubts:
            raise self.refusal()

    def close(self, used: int) -> None:
        """Refuse a file of which most rows are unusable: that is a misreading, not a few faults."""
        self.settle()
        self.used = used
        if len(self.unusable) > used:
            row, total = min(self.unusable), used + len(self.unusable)
            share = f" ({len(self.unusable):,} of {total:,} rows are unusable)" if total > 1 else ""
            raise self.error(self.unusable[row] + share, row)


def quoted(cell: object) -> str:
    """A user's text for a message: in quotes, short, and with no control characters."""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
