"""Numbers, times and tables as the terminal shows them."""

from collections.abc import Iterable
from datetime import datetime

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

UNKNOWN = "-"
_STYLES = {
    "ok": "bold green",
    "charging": "bold green",
    "degraded": "bold yellow",
    "silent": "bold yellow",
    "overdue": "bold red",
}


def terminal() -> Console:
    """Ids and reasons are other people's text, so nothing in them is read as markup."""
    return Console(markup=False, emoji=False, highlight=False)


def amount(value: float | None, unit: str = "") -> str:
    return UNKNOWN if value is None else f"{value:z,.1f} {unit}".rstrip()


def local_time(stamp: str | None) -> str:
    return (
        UNKNOWN if stamp is None else f"{datetime.fromisoformat(stamp).astimezone():%a %d %b %H:%M}"
    )


def local_span(start: str, end: str) -> str:
    """The day is named again only if it is another."""
    first, last = local_time(start), local_time(end)
    return f"{first} to {last.removeprefix(first[: -len('00:00')])}"


def state_word(state: str) -> Text:
    return Text(state, _STYLES.get(state, "bold"))


def facts(rows: Iterable[tuple[str, str | Text | None]]) -> Table:
    """Labels beside their values. A row without a value is left out."""
    table = Table.grid(padding=(0, 2))
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    for label, value in rows:
        if value:
            table.add_row(label, value)
    return table


def listing(words: list[str], numbers: list[str], rows: Iterable[Iterable[str]]) -> Table:
    """Columns of words, then columns of numbers."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for header in words:
        table.add_column(header, overflow="fold")
    for header in numbers:
        table.add_column(header, justify="right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    return table
