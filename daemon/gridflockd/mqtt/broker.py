"""Where a broker is, and the words for what it answers."""

import ssl
from dataclasses import dataclass, field

from gridflockd.address import Address

ANSWER_TIMEOUT_S = 10

FIRST_FAILURE = 0x80
UNSUPPORTED_VERSION = 0x84
BAD_LOGIN = 0x86
NOT_AUTHORISED = 0x87
TOO_LARGE = 0x95

_MEANINGS = {
    0x80: "unspecified error",
    0x81: "malformed packet",
    0x82: "protocol error",
    0x83: "implementation specific error",
    0x85: "client id not valid; set client_id",
    NOT_AUTHORISED: "not authorized; check the broker's ACL",
    0x88: "server unavailable",
    0x89: "server busy",
    0x8A: "banned",
    0x8B: "server shutting down",
    0x8D: "keep-alive timeout",
    0x8E: "session taken over by a client with the same id",
    0x8F: "topic filter invalid",
    0x90: "topic name invalid",
    0x91: "packet identifier in use",
    0x93: "receive maximum exceeded",
    TOO_LARGE: "packet too large; raise the broker's max_packet_size",
    0x96: "message rate too high",
    0x97: "quota exceeded",
    0x98: "administrative action",
    0x99: "payload format invalid",
    0x9A: "retain not supported",
    0x9B: "QoS not supported",
    0x9C: "use another server",
    0x9D: "server moved",
    0x9F: "connection rate exceeded",
    0xA2: "wildcard subscriptions not supported",
}


class BrokerError(Exception):
    """The broker cannot be used; the text says why and what to do."""


@dataclass(frozen=True)
class Broker:
    """Where the broker is and how to log in. `versions` are tried in order."""

    address: Address
    versions: tuple[str, ...] = ("5", "3.1.1")
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None


def describe(code: int) -> str:
    return f"code 0x{code:02X}, {_MEANINGS.get(code, 'which is unusual here')}"
