"""`gridflock plan`: the optimal schedules for a file of sessions."""

from typing import TYPE_CHECKING

import typer

from gridflockd.cli._files import FileOptions, with_file_options

if TYPE_CHECKING:
    from gridflockd.offline.score import Score


@with_file_options
def plan(options: FileOptions) -> None:
    """Plan the sessions in a file, all known in advance."""
    options.check_writable(options.out)
    from gridflockd.cli import _account as account
    from gridflockd.cli._case import load_case
    from gridflockd.offline.bills import bill, bill_verdict, bills_json
    from gridflockd.offline.hindsight import plan_whole
    from gridflockd.offline.output import write_plan
    from gridflockd.offline.score import score
    from gridflockd.offline.sites import site_scores

    case, readings = load_case(options)
    account.show_readings(readings, options.as_json)
    with account.planning(), account.progress_bars(case) as stage:
        best = whole = plan_whole(case.without_batteries(), stage("Planning"))
        bills = {}
        if case.settings.batteries:
            best = plan_whole(case, stage("With batteries"))
            bills = {
                "without": bill(case, whole.charging),
                "with": bill(case, best.charging, best.storing),
            }
    if options.out:
        with account.writing(options.out) as path:
            write_plan(path, case, best.charging, best.storing)
    result, warnings = (
        score(case, whole.charging),
        [*case.gaps(), *dict.fromkeys(whole.notes + best.notes)],
    )
    account.show_warnings(warnings)
    sites = site_scores(case, whole.charging)
    if options.as_json:
        account.show_json(
            case, readings, result, warnings, **account.sites_json(sites), **bills_json(bills)
        )
    else:
        _show_summary(len(case.sessions), len(readings[0].unusable), result)
        account.show_sites(sites)
        account.show_bills(bills)
        if bills:
            typer.echo(f"\n{bill_verdict(bills)}")


def _show_summary(sessions: int, skipped: int, result: "Score") -> None:
    short = f", in {result.sessions_short:,} of the sessions" if result.sessions_short else ""
    lines = {
        "Sessions": f"{sessions:,} planned, {skipped:,} skipped",
        "Requested": f"{result.requested_kwh:,.2f} kWh",
        "Delivered": f"{result.delivered_kwh:,.2f} kWh",
        "Shortfall": f"{result.shortfall_kwh:,.2f} kWh{short}",
        "Cost": None if result.cost is None else f"{result.cost:z,.2f}",
        "Carbon": None if result.carbon_kg is None else f"{result.carbon_kg:,.1f} kg",
        "Peak": f"{result.peak_kw:,.2f} kW; {result.peak_slot_kw:,.2f} kW as a slot's mean",
    }
    for label, text in lines.items():
        if text:
            typer.echo(f"{label:<11}{text}")
