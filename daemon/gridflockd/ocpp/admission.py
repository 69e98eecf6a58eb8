"""Who may connect. A station is known by the last part of its URL, and proves it if it can."""

import base64
import hmac
import logging
import ssl
import time
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

import orjson

from gridflockd.address import Address
from gridflockd.config import Config, read_secret
from gridflockd.control.base.names import name_fault
from gridflockd.control.base.stations import MAX_STATION_ID
from gridflockd.errors import ConfigError

log = logging.getLogger(__name__)

LOGGED_REFUSALS_PER_MINUTE = 60


class Caller(NamedTuple):
    """`certified` is the common name in a client certificate that our authority has signed."""

    path: str
    authorization: str | None = None
    origin: str | None = None
    certified: str | None = None
    address: str = ""


class Refusal(NamedTuple):
    status: HTTPStatus
    reason: str


class Admission:
    """Reads the passwords and certificates at once, and raises ConfigError for a bad one."""

    def __init__(self, config: Config, address: Address) -> None:
        self._stations = stations = config.planning.stations
        self._is_local = address.is_loopback
        self._has_sites = bool(config.planning.sites)
        self._logged: set[tuple[str, str]] = set()
        self._minute = 0
        self.tls = _tls_context(config)
        self.passwords = {
            name: read_secret(station.password_file, f"stations.{name}.password_file")
            for name, station in stations.items()
            if station.password_file
        }
        if not (self._is_local or self.passwords or config.ocpp_ca_file):
            raise ConfigError(
                f"OCPP on {address} can be reached from other machines, so each station needs a"
                " password or a certificate. Set password_file in its [stations.ID] table, set"
                " ocpp_ca_file, or serve on 127.0.0.1."
            )

    def admit(self, caller: Caller) -> str | Refusal:
        """The station's id, or the refusal, which is logged with its remedy."""
        parts = [part for part in caller.path.partition("?")[0].split("/") if part]
        if len(parts) < 2 or parts[0] != "ocpp":
            return Refusal(HTTPStatus.NOT_FOUND, "stations dial /ocpp/ID")
        name = unquote(parts[-1])
        if name_fault(name) or len(name) > MAX_STATION_ID:
            return Refusal(HTTPStatus.NOT_FOUND, "this cannot be a station's id")
        if name not in self._stations:
            self._log(caller, name, "it is not configured", self._lines_for(name))
            return Refusal(HTTPStatus.NOT_FOUND, "no such station is configured")
        if fault := self._fault(name, caller):
            self._log(caller, name, fault)
            return Refusal(HTTPStatus.UNAUTHORIZED, "the station has not proved who it is")
        return name

    def _fault(self, name: str, caller: Caller) -> str | None:
        if caller.certified is not None:
            return None if caller.certified == name else "its certificate names another station"
        if name in self.passwords:
            if caller.authorization is None:
                return "it sent no password"
            right = _is_login(caller.authorization, name, self.passwords[name])
            return None if right else "its password is wrong, or its user name is not its id"
        if not self._is_local:
            return "beyond loopback it needs a password_file or a client certificate"
        return "a web page is not a station" if _is_foreign_page(caller.origin) else None

    def _lines_for(self, name: str) -> str:
        bare = name.isascii() and name.replace("-", "").replace("_", "").isalnum()
        lines = [f"[stations.{name if bare else orjson.dumps(name).decode()}]", "max_a = 16"]
        if self._has_sites:  # Without it the station would be outside their limits.
            lines.append('site = "NAME"')
        return "\n".join([*lines, *([] if self._is_local else ['password_file = "PATH"'])])

    def _log(self, caller: Caller, name: str, reason: str, lines: str | None = None) -> None:
        """Stations redial every few seconds, so each refusal is logged once a minute."""
        if (minute := int(time.monotonic() / 60)) != self._minute:
            self._minute, self._logged = minute, set()
        if (name, reason) not in self._logged and len(self._logged) < LOGGED_REFUSALS_PER_MINUTE:
            self._logged.add((name, reason))
            facts = {"station": name, "from": caller.address, "reason": reason}
            log.warning("station refused", extra=facts | ({"to_admit_it": lines} if lines else {}))


def _is_login(authorization: str, name: str, password: str) -> bool:
    """OCPP 1.6 lets a station send a key of hexadecimal digits as the bytes that they spell."""
    scheme, _, encoded = authorization.partition(" ")
    keys = [password.encode()]
    try:
        offered = base64.b64decode(encoded.strip())
    except ValueError:
        return False
    if len(password) in range(32, 41, 2) and set(password.lower()) <= set("0123456789abcdef"):
        keys.append(bytes.fromhex(password))
    fits = [hmac.compare_digest(offered, name.encode() + b":" + key) for key in keys]
    return scheme.lower() == "basic" and any(fits)


def _is_foreign_page(origin: str | None) -> bool:
    """A browser lets any page open a WebSocket to loopback, but says whose page it is."""
    if origin is None or origin.startswith("file:"):
        return False
    try:
        return not Address(urlsplit(origin).hostname or "", 0).is_loopback
    except ValueError:
        return True


def _tls_context(config: Config) -> ssl.SSLContext | None:
    cert, key, ca = config.ocpp_cert_file, config.ocpp_key_file, config.ocpp_ca_file
    if cert is None:
        if key or ca:
            raise ConfigError("ocpp_key_file and ocpp_ca_file need ocpp_cert_file, or TLS is off")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        # The empty password stops OpenSSL from prompting on the terminal.
        context.load_cert_chain(cert, key, password="")
    except OSError as error:
        raise ConfigError(
            f"cannot use ocpp_cert_file {cert} and its key: {error.strerror}."
            " Both must be PEM files, and the key must have no passphrase."
        ) from None
    if ca:
        try:
            context.load_verify_locations(ca)
        except OSError as error:
            raise ConfigError(f"cannot use ocpp_ca_file {ca}: {error.strerror}") from None
        context.verify_mode = ssl.CERT_OPTIONAL
    return context
