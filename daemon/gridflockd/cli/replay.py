"""`gridflock replay`: what the live controller would have made of a log."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridflockd.cli._files import FileOptions, with_file_options

if TYPE_CHECKING:
    from gridflockd.replay.compare import Comparison


class Cars(StrEnum):
    IDEAL = "ideal"
    REALISTIC = "realistic"


@with_file_options
def replay(
    options: FileOptions,
    report: Annotated[
        Path | None, typer.Option(metavar="REPORT.html", help="Write a report with plots here.")
    ] = None,
    forecast: Annotated[
        bool | None, typer.Option(help="Plan for cars yet to arrive.", show_default="on")
    ] = None,
    known_prices: Annotated[
        bool, typer.Option("--known-prices", help="Prices are a fixed tariff, not day-ahead.")
    ] = False,
    cars: Annotated[
        Cars, typer.Option(help="Realistic cars taper, draw under their offer and leave early.")
    ] = Cars.IDEAL,
    seed: Annotated[int, typer.Option(min=0, help="Which realistic cars come.")] = 0,
) -> None:
    """Run the live controller over a log, and compare it with other ways to charge."""
    options.check_writable(options.out, report)
    from gridflockd.cli import _account as account
    from gridflockd.cli._case import load_case
    from gridflockd.offline.bills import bills_json
    from gridflockd.offline.charging import NO_STORING
    from gridflockd.offline.output import write_plan
    from gridflockd.replay.compare import compare
    from gridflockd.replay.report import render

    case, readings = load_case(options, forecast=forecast)
    account.show_readings(readings, options.as_json)
    with account.planning(), account.progress_bars(case) as stage:
        drawn_by = seed if cars is Cars.REALISTIC else None
        comparison = compare(case, stage, known_prices=known_prices, seed=drawn_by)
    if options.out:
        with account.writing(options.out) as path:
            plain = comparison.charging["gridflock"], NO_STORING
            write_plan(path, case, *(comparison.stored or plain))
    if report:
        with account.writing(report) as path:
            page = render(comparison, readings, known_prices=known_prices)
            path.write_text(page, encoding="utf-8", errors="replace")
    account.show_warnings(comparison.warnings)
    if options.as_json:
        account.show_json(
            case,
            readings,
            comparison.scores["gridflock"],
            comparison.warnings,
            cars=cars.value,
            share_of_best=comparison.share_of_best,
            comparison={name: result.as_json() for name, result in comparison.scores.items()},
            **account.sites_json(comparison.sites),
            **bills_json(comparison.bills),
        )
    else:
        _show_table(comparison)


def _show_table(comparison: "Comparison") -> None:
    from gridflockd.cli import _account as account
    from gridflockd.replay.compare import TITLES

    ideal = comparison.seed is None
    measures = [m for m in comparison.measures() if not (ideal and m.name == "sessions_short")]
    rows = [["", *(measure.title for measure in measures)]]
    rows += [[TITLES[name], *(comparison.cell(name, m) for m in measures)] for name in TITLES]
    account.show_table(rows)
    account.show_sites(comparison.sites)
    account.show_bills(comparison.bills)
    typer.echo("\n" + "\n".join(comparison.verdict()))
