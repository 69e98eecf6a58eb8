"""The one way in which a command gives up."""

from typing import NoReturn

import typer

BAD_INPUT = 2


def fail(message: object, code: int = BAD_INPUT) -> NoReturn:
    """Print one message to standard error and exit, without a traceback."""
    typer.echo(f"gridflock: {message}", err=True)
    raise typer.Exit(code) from None
