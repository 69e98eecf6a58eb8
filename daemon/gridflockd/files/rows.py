"""Rows of cells, before anything is known about their meaning."""

from collections.abc import Iterator
from dataclasses import dataclass

from gridflockd.files.reading import Reading

MAX_ROWS = 2_000_000
MAX_COLUMNS = 1_000

Cell = str | float


@dataclass
class Grid:
    """The rows that are not blank, each with the number that an editor shows beside it."""

    rows: list[list[Cell]]
    numbers: list[int]
    sheet: str | None = None
    point_is_decimal: bool = True


def collect(rows: Iterator[tuple[int, list[Cell]]], reading: Reading) -> Grid:
    """Drop the blank rows and apply the limits on size."""
    grid = Grid([], [])
    for number, cells in rows:
        if cells.count("") == len(cells):
            continue
        if len(cells) > MAX_COLUMNS:
            raise reading.error(f"more than {MAX_COLUMNS:,} columns", number)
        if len(grid.rows) > MAX_ROWS:
            raise reading.error(f"more than {MAX_ROWS:,} rows; split the file", number)
        grid.rows.append(cells)
        grid.numbers.append(number)
    return grid
