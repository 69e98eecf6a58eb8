"""`gridflock demo`."""

from typing import Annotated

import typer

from gridflockd.cli._exit import fail
from gridflockd.errors import StartError


def demo(
    devices: Annotated[int, typer.Option(min=20, max=2000, help="How many cars.")] = 300,
    seconds: Annotated[
        int, typer.Option(min=0, max=86_400, help="The least time that the night takes.")
    ] = 40,
) -> None:
    """Run the daemon and a simulated fleet through one night, on a fast clock."""
    import asyncio
    import logging
    import signal

    from gridflockd.demo.show import play

    # Being terminated cleans up as Ctrl-C does, which a shell's background job starts out ignoring.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    logging.basicConfig(level=logging.ERROR)
    try:
        asyncio.run(play(devices, seconds))
    except StartError as error:
        fail(error, 1)
    except KeyboardInterrupt:
        fail("the demo was stopped", 130)
