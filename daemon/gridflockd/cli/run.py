"""`gridflock run`."""

from gridflockd.cli._daemon_options import BrokerUrl, ConfigFile, DatabaseUrl, HttpAddress
from gridflockd.cli._exit import fail

NOT_AVAILABLE = 1


def run(
    config: ConfigFile = None,
    broker: BrokerUrl = None,
    database: DatabaseUrl = None,
    http: HttpAddress = None,
) -> None:
    """Run the daemon. It needs no configuration."""
    import logging

    from gridflockd.config import load_config
    from gridflockd.errors import ConfigError, StartError

    try:
        settings = load_config(config, broker=broker, database=database, http=http)
        from gridflockd.service.host.process import serve

        serve(settings)
    except Exception as error:
        cause: BaseException = error
        while isinstance(cause, BaseExceptionGroup):
            cause = cause.exceptions[0]
        if isinstance(cause, ConfigError):
            fail(cause)
        if not isinstance(cause, StartError):
            logging.getLogger(__name__).exception("the daemon failed")
        fail(cause, NOT_AVAILABLE)
