"""From the broker settings to an address, a login and a TLS context."""

import ssl
from urllib.parse import unquote, urlsplit

from gridflockd.address import Address
from gridflockd.config import Config
from gridflockd.errors import ConfigError
from gridflockd.mqtt.broker import Broker

_PORTS = {"mqtt": 1883, "mqtts": 8883}


def configured_broker(config: Config) -> Broker | None:
    """The broker that the settings name, or None for the embedded one."""
    if config.broker is None:
        return None
    try:
        url = urlsplit(config.broker if "://" in config.broker else f"mqtt://{config.broker}")
        address = Address(url.hostname or "", url.port or _PORTS[url.scheme])
        valid = url.scheme in _PORTS and address.host.encode("idna")
    except (ValueError, KeyError):
        valid = False
    if not valid or url.path.strip("/") or url.query or url.fragment:
        raise ConfigError(
            "broker must be mqtt://HOST:PORT or mqtts://HOST:PORT"
            " (give a password in broker_password_file)"
        )
    username = config.broker_username or unquote(url.username or "") or None
    password = config.secret("broker_password") or unquote(url.password or "") or None
    if password and not username:
        raise ConfigError("the broker has a password but no user; set broker_username")
    files = (config.broker_ca_file, config.broker_cert_file, config.broker_key_file)
    if url.scheme == "mqtt" and any(files):
        raise ConfigError("certificate files are set but the broker is not mqtts://, so TLS is off")
    versions = Broker.versions if config.mqtt_version == "auto" else (config.mqtt_version,)
    tls = _tls_context(config) if url.scheme == "mqtts" else None
    return Broker(address, versions, username, password, tls)


def _tls_context(config: Config) -> ssl.SSLContext:
    ca, cert, key = config.broker_ca_file, config.broker_cert_file, config.broker_key_file
    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise ConfigError(f"cannot use broker_ca_file {ca}: {error.strerror}") from None
    if key and not cert:
        raise ConfigError("broker_key_file is set without broker_cert_file")
    if cert:
        try:
            # The empty password stops OpenSSL from prompting on the terminal.
            context.load_cert_chain(cert, key, password="")
        except OSError as error:
            raise ConfigError(
                f"cannot use broker_cert_file {cert} and its key: {error.strerror}."
                " Both must be PEM files, and the key must have no passphrase."
            ) from None
    return context
