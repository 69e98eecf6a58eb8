"""Listening addresses, written HOST:PORT."""

import errno
import ipaddress
import socket
from typing import NamedTuple

from gridflockd.errors import PortInUseError, StartError


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        host, _, port = text.strip().removeprefix("http://").rstrip("/").rpartition(":")
        if not host or not (port.isascii() and port.isdigit()) or int(port[:6]) > 65535:
            raise ValueError("must be HOST:PORT, such as 127.0.0.1:8080")
        return cls(host.strip("[]"), int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def bind(self, purpose: str, remedy: str) -> socket.socket:
        """Take the port. Callers are refused until the socket listens."""
        bound = socket.socket(socket.AF_INET6 if ":" in self.host else socket.AF_INET)
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            bound.bind(self)
        except OSError as error:
            bound.close()
            in_use = error.errno == errno.EADDRINUSE
            cause = "the port is in use" if in_use else error.strerror
            failure = PortInUseError if in_use else StartError
            raise failure(f"cannot serve {purpose} on {self}: {cause}. {remedy}") from None
        return bound


def listen(bound: socket.socket) -> None:
    """Two processes that start together can both bind a port; the second fails here."""
    try:
        bound.listen()
    except OSError:
        port = bound.getsockname()[1]
        raise PortInUseError(f"another process has just taken port {port}") from None
