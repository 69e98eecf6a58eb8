"""The options that `plan` and `replay` share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gridflockd.cli._exit import fail


class DateOrder(StrEnum):
    DMY = "dmy"
    MDY = "mdy"
    YMD = "ymd"


class DecimalMark(StrEnum):
    POINT = "point"
    COMMA = "comma"


def _option(metavar: str, text: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=text, show_default=False)


@dataclass(frozen=True)
class FileOptions:
    sessions: Annotated[
        Path, Argument(metavar="SESSIONS", help="Charging sessions, as CSV, XLSX or JSON.")
    ]
    prices: Annotated[
        Path | None, _option("FILE", "Prices. Without them, the load is made as flat as it can be.")
    ] = None
    demand: Annotated[Path | None, _option("FILE", "Other load on the same connection.")] = None
    carbon: Annotated[Path | None, _option("FILE", "Carbon intensity.")] = None
    limit_kw: Annotated[float | None, _option("KW", "Limit on demand plus charging.")] = None
    config: Annotated[Path | None, _option("FILE.toml", "Sites and planning settings.")] = None
    slot_minutes: Annotated[int | None, _option("MINUTES", "Slot length; 15 by default.")] = None
    timezone: Annotated[
        str | None, _option("ZONE", "Zone of times without an offset, such as Europe/Oslo.")
    ] = None
    power_kw: Annotated[float | None, _option("KW", "Rating of sessions that have none.")] = None
    column: Annotated[
        list[str] | None, _option("FIELD=HEADER", "The column that holds a field. Repeatable.")
    ] = None
    unit: Annotated[
        list[str] | None, _option("FIELD=UNIT", "A field's unit, such as energy=Wh. Repeatable.")
    ] = None
    date_order: Annotated[
        DateOrder | None, _option("dmy|mdy|ymd", "How to read a date like 01/02/2026.")
    ] = None
    decimal: Annotated[
        DecimalMark | None, _option("point|comma", "How to read a number like 1,234.")
    ] = None
    encoding: Annotated[str | None, _option("NAME", "Code page of text that is not Unicode.")] = (
        None
    )
    sheet: Annotated[list[str] | None, _option("NAME", "The sheet to read. Repeatable.")] = None
    series: Annotated[
        list[str] | None, _option("NAME", "The area or tariff to read, such as DK1. Repeatable.")
    ] = None
    demand_scale: Annotated[float, _option("FACTOR", "Multiply the demand by this.")] = 1.0
    first_day: Annotated[
        str | None, _option("YYYY-MM-DD", "Only arrivals on or after this day.", "--from")
    ] = None
    last_day: Annotated[
        str | None, _option("YYYY-MM-DD", "Only arrivals on or before this day.", "--to")
    ] = None
    out: Annotated[Path | None, _option("SCHEDULE.csv", "Write the schedules here.")] = None
    as_json: Annotated[bool, Option("--json", help="Print the summary as JSON.")] = False

    def check_writable(self, *outputs: Path | None) -> None:
        """Fail before the work, not after it, and never write over an input."""
        inputs = (self.sessions, self.prices, self.demand, self.carbon, self.config)
        taken = [path.resolve() for path in inputs if path]
        for path in filter(None, outputs):
            if path.resolve() in taken:
                fail(f"{path}: this command already uses that file; write to another")
            if path.is_dir() or not path.parent.is_dir():
                fail(f"{path}: cannot be written; give a file in a folder that exists")
            taken.append(path.resolve())


def with_file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of FileOptions in place of the command's first parameter."""
    shared = inspect.signature(FileOptions).parameters
    parameters = [*shared.values(), *list(inspect.signature(command).parameters.values())[1:]]

    def run(**given: Any) -> None:
        command(FileOptions(**{name: given.pop(name) for name in shared}), **given)

    run.__doc__ = command.__doc__
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return run
