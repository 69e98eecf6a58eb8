"""What `plan` and `replay` both show: how files were read, progress, and the JSON summary."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

from gridflockd.cli._exit import fail
from gridflockd.files.reading import Reading
from gridflockd.offline.bills import Bill, bill_rows
from gridflockd.offline.case import Case
from gridflockd.offline.output import describe, unusable_rows
from gridflockd.offline.score import Score
from gridflockd.offline.sites import SiteScore, site_rows


def show_readings(readings: Sequence[Reading], as_json: bool) -> None:
    """With --json, standard output holds the JSON alone."""
    for reading in readings:
        typer.echo("\n  ".join(describe(reading)), err=as_json)
    if not as_json:
        typer.echo()
    show_warnings(_warnings_of(readings))


def _warnings_of(readings: Sequence[Reading]) -> list[str]:
    return [warning for reading in readings for warning in reading.warnings]


def show_warnings(warnings: Sequence[str]) -> None:
    for warning in warnings:
        typer.echo(f"warning: {warning}", err=True)


def show_table(rows: Sequence[Sequence[str]]) -> None:
    """A column of words, and then columns of numbers."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for title, *cells in rows:
        typer.echo("  ".join([title.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))


def show_sites(sites: Mapping[str, SiteScore]) -> None:
    if sites:
        typer.echo()
        show_table(site_rows(sites))


def show_bills(bills: Mapping[str, Bill]) -> None:
    if bills:
        typer.echo("\nThe figures above are without batteries. The bill is that of all load.")
        show_table(bill_rows(bills))


def sites_json(sites: Mapping[str, SiteScore]) -> dict[str, object]:
    return {"sites": {name: site.as_json() for name, site in sites.items()}} if sites else {}


def show_json(
    case: Case, readings: Sequence[Reading], result: Score, warnings: Sequence[str], **more: object
) -> None:
    summary = {
        "sessions": len(case.sessions),
        "skipped": len(readings[0].unusable),
        **result.as_json(),
        **more,
        "warnings": [*warnings, *_warnings_of(readings)],
        "unusable_rows": unusable_rows(readings),
    }
    typer.echo(json.dumps(summary, indent=2))


@contextmanager
def progress_bars(case: Case) -> Iterator[Callable[[str], Callable[[float], None]]]:
    """Bars on standard error, one for each stage, that fill as the log's time passes."""
    console = Console(stderr=True)
    columns = ("{task.description}", BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bars:

        def stage(title: str) -> Callable[[float], None]:
            for earlier in bars.tasks:
                bars.update(earlier.id, completed=earlier.total)
            task = bars.add_task(title, total=case.end_s - case.start_s)
            return lambda now_s: bars.update(task, completed=now_s - case.start_s)

        yield stage


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    try:
        yield path
    except OSError as error:
        fail(f"{path}: cannot be written: {error.strerror}")


@contextmanager
def planning() -> Iterator[None]:
    """Settings that the solver refuses are bad input. A plan that fails its check is not."""
    import gridflock

    try:
        yield
    except gridflock.PlanError as error:
        fail(f"the plan failed its check and was not written: {error}", code=1)
    except ValueError as error:
        fail(f"cannot plan with these settings: {error}")
