"""Picks one series where a table holds several: areas, currencies, tariffs or meters."""

from collections import Counter
from dataclasses import replace

import numpy as np

from gridflockd.files import headers
from gridflockd.files.columns import Column, Table, is_missing
from gridflockd.files.numbers import is_number
from gridflockd.files.periods import read_periods
from gridflockd.files.reading import Reading, quoted
from gridflockd.files.times import content_of
from gridflockd.files.units import words
from gridflockd.protocol.feed_series import is_named

_REMARKS = {"comment", "comments", "note", "notes", "remark", "status", "version", "revision"}
_LABELS_LISTED = 12


def one_series(table: Table, values: Column | None) -> Table:
    """The rows of the series that `--series` names. Without a choice, one stands in for it."""
    for column in _declared(table):
        table = _choose(table, column.header)
    if table.chosen(headers.SERIES) is None:
        while (header := _dividing_header(table, values)) is not None:
            table = _choose(table, header)
    for header, cell in zip(table.headers, next(iter(table.grid.rows), ()), strict=False):
        table.reading.labels[header] = Column(header, [cell]).texts()[0]
    return table


def _declared(table: Table) -> list[Column]:
    """Areas and currencies are separate series even where their times do not overlap."""
    named = table.chosen(headers.SERIES) is not None
    fields = (headers.SERIES,) if named else (headers.AREA, headers.CURRENCY)
    return [column for field in fields for _, column in table.candidates(field)]


def _choose(table: Table, header: str) -> Table:
    texts = next(column for column in table.columns() if column.header == header).texts()
    labels = [label for label in Counter(texts) if not is_missing(label)]
    if len(labels) < 2:
        return table
    chosen = [label for label in labels if is_named(header, label, table.hints.series)]
    if len(chosen) == 1:
        table.reading.note(f"only the rows whose {quoted(header)} is {quoted(chosen[0])}")
    else:
        listed = ", ".join(map(quoted, sorted(labels)[:_LABELS_LISTED]))
        listed += ", ..." * (len(labels) > _LABELS_LISTED)
        table.ask(
            f"series {header}",
            f"holds several series, by {quoted(header)}: {listed}; choose with --series NAME",
        )
    label = (chosen or labels)[0]
    kept = [index for index, text in enumerate(texts) if text == label]
    rows, numbers = [table.grid.rows[k] for k in kept], [table.numbers[k] for k in kept]
    return replace(table, grid=replace(table.grid, rows=rows, numbers=numbers))


def _dividing_header(table: Table, values: Column | None) -> str | None:
    """Of the labels that tell apart rows for the same time, the one with the fewest names."""
    trial = Reading(table.reading.path)
    start_s, end_s = read_periods(replace(table, reading=trial))
    order = np.argsort(start_s, kind="stable")
    overlaps = np.flatnonzero(start_s[order][1:] < end_s[order][:-1])
    if not overlaps.size or ("start" in trial.doubts and not table.hints.series):
        return None
    pairs = list(zip(order[overlaps].tolist(), order[overlaps + 1].tolist(), strict=True))
    counts = {}
    for column in table.columns():
        if table.headers.count(column.header) == 1 and _is_label(column, values):
            texts = column.texts()
            named = ({texts[a], texts[b]} for a, b in pairs)
            if any(len(both) == 2 and not any(map(is_missing, both)) for both in named):
                counts[column.header] = len(set(texts))
    return min(counts, key=counts.__getitem__, default=None)


def _is_label(column: Column, values: Column | None) -> bool:
    """Names, or whole numbers that repeat. Times, amounts and remarks label nothing."""
    if (values and column.header == values.header) or _REMARKS & set(words(column.header)):
        return False
    names = set(column.texts())
    if all(name.isdigit() for name in names):
        return len(names) * 2 <= len(column.cells) and not any(
            field.misfit(column.header) is not None for field in headers.SERIES_FIELDS
        )
    return content_of(column) is None and not any(
        is_number(name) or (name[:1].isdigit() and ":" in name) for name in names
    )
