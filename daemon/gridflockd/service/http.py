"""Serves the web application on a socket that is already bound."""

import asyncio
import contextlib
import socket
from collections.abc import Generator

import uvicorn
from fastapi import FastAPI

from gridflockd.address import Address, listen
from gridflockd.config import Config
from gridflockd.errors import ConfigError


def required_token(config: Config) -> str | None:
    """The token, which only a loopback address may go without."""
    token = config.secret("http_token")
    if token is None and not Address.parse(config.http).is_loopback:
        raise ConfigError(
            f"HTTP on {config.http} can be reached from other machines, so it needs a token."
            " Set http_token_file or GRIDFLOCK_HTTP_TOKEN, or serve on 127.0.0.1."
        )
    return token


def bind(config: Config) -> socket.socket:
    remedy = "Choose another address, as in --http 127.0.0.1:8081."
    return Address.parse(config.http).bind("HTTP", remedy)


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Generator[None, None, None]:
        yield  # The command owns the signals.


async def serve(app: FastAPI, listener: socket.socket) -> None:
    """Serve until cancelled. The port opens only now, because probes take that for readiness."""
    listen(listener)
    settings = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        lifespan="off",
        ws="none",
        server_header=False,
        timeout_graceful_shutdown=1,
    )
    server = _Server(settings)
    serving = asyncio.create_task(server.serve([listener]))
    try:
        await asyncio.shield(serving)
    finally:
        server.should_exit = True
        await serving
