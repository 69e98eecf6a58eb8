"""`gridflock check`."""

import typer

from gridflockd.cli._daemon_options import (
    BrokerUrl,
    ConfigFile,
    DatabaseUrl,
    HttpAddress,
    OcppAddress,
)
from gridflockd.cli._exit import fail


def check(
    config: ConfigFile = None,
    broker: BrokerUrl = None,
    database: DatabaseUrl = None,
    http: HttpAddress = None,
    ocpp: OcppAddress = None,
) -> None:
    """Check the settings, the broker and the database before a start."""
    from gridflockd.config import load_config, unknown_variables
    from gridflockd.errors import ConfigError, StartError
    from gridflockd.service.checks import check_broker, check_database, check_http, check_ocpp

    try:
        settings = load_config(config, broker=broker, database=database, http=http, ocpp=ocpp)
    except ConfigError as error:
        fail(error)
    typer.echo(f"ok       settings  valid; sites: {len(settings.planning.sites)}")
    for sentence in unknown_variables():
        typer.echo(f"warning  settings  {sentence}")
    failed = []
    checks = {"broker": check_broker, "database": check_database, "http": check_http}
    if settings.ocpp:
        checks["ocpp"] = check_ocpp
    for name, look in checks.items():
        try:
            found, *warnings = look(settings).splitlines()
            typer.echo(f"ok       {name:<9} {found}")
            for sentence in warnings:
                typer.echo(f"warning  {name:<9} {sentence}")
        except (ConfigError, StartError) as error:
            typer.echo(f"FAILED   {name:<9} {error}")
            failed.append(name)
    if failed:
        fail(f"not ready to start: mend the {' and the '.join(failed)} settings")
