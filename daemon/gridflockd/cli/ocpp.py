"""`gridflock ocpp`."""

from gridflockd.cli._daemon_options import BrokerUrl, ConfigFile, DatabaseUrl, OcppAddress
from gridflockd.cli._serve import explaining_failure


def ocpp(
    config: ConfigFile = None,
    broker: BrokerUrl = None,
    database: DatabaseUrl = None,
    ocpp: OcppAddress = None,
) -> None:
    """Serve OCPP stations for a daemon that shares the broker and the database."""
    from gridflockd.config import load_config

    with explaining_failure():
        settings = load_config(config, broker=broker, database=database, ocpp=ocpp)
        from gridflockd.service.gateway.alone import LoneGateway
        from gridflockd.service.host.process import serve

        serve(settings, LoneGateway)
