"""What `plan` and `replay` write: the schedule as CSV, and the account of how files were read."""

import csv
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from gridflockd.control.base.times import format_time
from gridflockd.files.reading import Reading, counted
from gridflockd.offline.case import Case
from gridflockd.offline.charging import Charging, Storing

_ROWS_LISTED = 12
_REASONS_LISTED = 20
# A spreadsheet in another locale may also start a cell after a semicolon or a tab.
_FORMULA_START = re.compile(r"(^|[;\t\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def write_schedule(path: Path, ids: Sequence[str], charging: Charging) -> None:
    names = [_FORMULA_START.sub(r"\1'", name) for name in ids]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("id", "start", "end", "power_kw"))
        writer.writerows(
            (names[session], format_time(start), format_time(end), round(power_kw, 9))
            for session, start, end, power_kw in zip(*(c.tolist() for c in charging), strict=True)
        )


def write_plan(path: Path, case: Case, charging: Charging, storing: Storing) -> None:
    """The batteries follow the sessions, under their names."""
    ids = [*case.sessions.id, *case.settings.batteries]
    write_schedule(path, ids, storing.behind(charging, len(case.sessions)))


def describe(reading: Reading) -> list[str]:
    """A headline, then one line for each decision and for each reason to leave rows out."""
    skipped = f", {len(reading.unusable):,} skipped" if reading.unusable else ""
    lines = [f"{reading.path}: {counted(reading.used, 'row')} read{skipped}", *reading.notes]
    if reading.as_named:
        lines.append(f"as named: {', '.join(reading.as_named)}")
    rows_by_reason = defaultdict(list)
    for row, reason in sorted(reading.unusable.items()):
        rows_by_reason[reason].append(row)
    commonest = sorted(rows_by_reason.items(), key=lambda pair: -len(pair[1]))
    for reason, rows in commonest[:_REASONS_LISTED]:
        listed = ", ".join(map(str, rows[:_ROWS_LISTED]))
        more = f" and {len(rows) - _ROWS_LISTED:,} more" if len(rows) > _ROWS_LISTED else ""
        lines.append(f"skipped row{'s' * (len(rows) > 1)} {listed}{more}: {reason}")
    if others := sum(len(rows) for _, rows in commonest[_REASONS_LISTED:]):
        lines.append(f"skipped {counted(others, 'more row')}; --json lists them all")
    return lines


def unusable_rows(readings: Sequence[Reading]) -> list[dict[str, object]]:
    return [
        {"file": str(reading.path), "row": row, "reason": reason}
        for reading in readings
        for row, reason in sorted(reading.unusable.items())
    ]
