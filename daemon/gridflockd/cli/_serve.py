"""How `run` and `ocpp` end when they cannot go on."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from gridflockd.cli._exit import fail
from gridflockd.errors import ConfigError, StartError

NOT_AVAILABLE = 1


@contextmanager
def explaining_failure() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause: BaseException = error
        while isinstance(cause, BaseExceptionGroup):
            cause = cause.exceptions[0]
        if isinstance(cause, ConfigError):
            fail(cause)
        if not isinstance(cause, StartError):
            logging.getLogger(__name__).exception("the daemon failed")
        fail(cause, NOT_AVAILABLE)
