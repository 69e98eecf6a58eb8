"""The flags that `run`, `ocpp` and `check` share."""

from pathlib import Path
from typing import Annotated

import typer

ConfigFile = Annotated[
    Path | None,
    typer.Option(
        "--config",
        metavar="FILE.toml",
        help="Settings file. GRIDFLOCK_* variables override it, and flags override those.",
    ),
]
BrokerUrl = Annotated[
    str | None,
    typer.Option(
        "--broker",
        metavar="URL",
        help="mqtt://HOST:PORT or mqtts://HOST:PORT. Default: embedded, on 127.0.0.1:1883.",
    ),
]
DatabaseUrl = Annotated[
    str | None,
    typer.Option(
        "--database",
        metavar="URL",
        help="sqlite:///PATH or postgresql://USER@HOST/NAME. Default: sqlite:///gridflock.db.",
    ),
]
HttpAddress = Annotated[
    str | None,
    typer.Option(
        "--http",
        metavar="HOST:PORT",
        help="Where to serve the API and the dashboard. Default: 127.0.0.1:8080.",
    ),
]
OcppAddress = Annotated[
    str | None,
    typer.Option(
        "--ocpp",
        metavar="HOST:PORT",
        help="Where OCPP stations connect, at /ocpp/ID. Default: nowhere.",
    ),
]
