"""The `gridflock` command.

Command NAME is the function NAME in the module NAME. Each imports what is heavy inside that
function, so that `--help` and `status` start quickly.
"""

from importlib import import_module
from typing import Annotated

import typer

COMMANDS = (
    *("run", "ocpp", "demo"),
    *("status", "device", "change", "stations", "link"),
    *("market.constraints", "market.flexibility"),
    *("plan", "replay", "check", "compile"),
)

app = typer.Typer(
    name="gridflock",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"gridflock {version('gridflock')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Exactly optimal charging setpoints for fleets of any size, over MQTT."""


for _module in COMMANDS:
    _name = _module.rpartition(".")[2]
    app.command(_name)(getattr(import_module(f"{__name__}.{_module}"), _name))


def main() -> None:
    app(prog_name="gridflock")
