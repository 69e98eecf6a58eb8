"""`gridflock run`."""

from functools import partial

from gridflockd.cli._daemon_options import (
    BrokerUrl,
    ConfigFile,
    DatabaseUrl,
    HttpAddress,
    OcppAddress,
)
from gridflockd.cli._serve import explaining_failure


def run(
    config: ConfigFile = None,
    broker: BrokerUrl = None,
    database: DatabaseUrl = None,
    http: HttpAddress = None,
    ocpp: OcppAddress = None,
) -> None:
    """Run the daemon. It needs no configuration."""
    from gridflockd.config import load_config

    with explaining_failure():
        read = partial(load_config, config, broker=broker, database=database, http=http, ocpp=ocpp)
        settings = read()
        from gridflockd.service.host.process import serve

        serve(settings, read_again=read)
