"""The daemon's settings: flags over GRIDFLOCK_* variables over a TOML file."""

import codecs
import difflib
import json
import os
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, SecretStr, ValidationError, field_validator
from pydantic_core import ErrorDetails

from gridflockd.address import Address
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.stations import UpstreamUrl
from gridflockd.control.base.tariff_settings import Fee
from gridflockd.errors import ConfigError

__all__ = ["Config", "ConfigError", "load_config", "read_secret", "unknown_variables"]

SecretName = Literal["broker_password", "database_password", "http_token"]
SECRETS: tuple[SecretName, ...] = get_args(SecretName)

_VARIABLE_PREFIX = "GRIDFLOCK_"
_NOT_SETTINGS = ("config", "data", "url")
_LARGEST_FILE_BYTES = 16 * 2**20


class Config(BaseModel):
    """docs/reference/configuration.md has each setting. URLs may hold passwords: hide them."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True
    )

    broker: str | None = Field(default=None, repr=False)
    embedded_broker: str = "127.0.0.1:1883"
    prefix: str = "gridflock"
    client_id: Annotated[str, Field(min_length=1, max_length=120)] | None = None
    mqtt_version: Literal["auto", "3.1.1", "5"] = "auto"
    broker_username: str | None = None
    broker_password: SecretStr | None = None
    broker_password_file: Path | None = None
    broker_ca_file: Path | None = None
    broker_cert_file: Path | None = None
    broker_key_file: Path | None = None

    database: str = Field(default="sqlite:///gridflock.db", repr=False)
    database_password: SecretStr | None = None
    database_password_file: Path | None = None
    history_days: Annotated[float, Field(ge=0, le=36_500)] = 30.0
    lease_seconds: Annotated[float, Field(ge=1, le=3600)] = 5.0

    http: str = "127.0.0.1:8080"
    http_token: SecretStr | None = None
    http_token_file: Path | None = None
    public_url: Annotated[str, Field(pattern=r"^https?://[^\s?#]{1,200}$")] | None = None
    homeassistant_prefix: str | None = None

    ocpp: str | None = None
    ocpp_cert_file: Path | None = None
    ocpp_key_file: Path | None = None
    ocpp_ca_file: Path | None = None
    ocpp_upstream: UpstreamUrl | None = None

    debounce_seconds: Annotated[float, Field(ge=0, le=60)] = 0.2
    solve_timeout_seconds: Annotated[float, Field(gt=0, le=3600)] = 60.0
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["auto", "text", "json"] = "auto"

    planning: Settings = Settings()

    @field_validator("mqtt_version", "log_level", "log_format", mode="before")
    @classmethod
    def _any_spelling(cls, choice: object) -> str:
        return str(choice).lower()

    @field_validator("http", "ocpp")
    @classmethod
    def _an_address(cls, text: str | None) -> str | None:
        return text if text is None else str(Address.parse(text))

    @field_validator("embedded_broker")
    @classmethod
    def _on_loopback(cls, text: str) -> str:
        if not Address.parse(text).is_loopback:
            raise ValueError(
                "the embedded broker has no passwords, so it serves loopback only;"
                " for other machines, run Mosquitto and pass --broker"
            )
        return text

    @field_validator("prefix", "homeassistant_prefix")
    @classmethod
    def _a_topic(cls, prefix: str | None) -> str | None:
        if prefix is None:
            return None
        prefix = prefix.rstrip("/")
        plain = prefix.isprintable() and not {"+", "#"} & set(prefix) and prefix[:1] != "$"
        if not plain or not 0 < len(prefix) <= 100:
            raise ValueError("must be 1 to 100 printable characters, without +, # or a leading $")
        return prefix

    def secret(self, name: SecretName) -> str | None:
        """A secret from its setting, or else from the file that NAME_file names."""
        given: SecretStr | None = getattr(self, name)
        path: Path | None = getattr(self, f"{name}_file")
        if given is not None or path is None:
            return (given.get_secret_value() or None) if given else None
        return read_secret(path, f"{name}_file")


def read_secret(path: Path, setting: str) -> str:
    """The path is never shown, in case the secret itself was given in its place."""
    if not (secret := _read_text(path, f"the file that {setting} names").strip()):
        raise ConfigError(f"the file that {setting} names is empty")
    return secret


_SERVICE_NAMES = frozenset(Config.model_fields) - {"planning"}
_NAMES = _SERVICE_NAMES | frozenset(Settings.model_fields)
_TABLES = {
    name: get_args(field.annotation)[1]
    for name, field in Settings.model_fields.items()
    if get_origin(field.annotation) is dict
}

_Layer = dict[str, tuple[Any, str]]
"""For each setting, its value and the place that gave it."""


def load_config(path: Path | None = None, **flags: object) -> Config:
    """Merge the three layers and validate them. Flags that are None count as not given."""
    if path is None and (named := os.environ.get(f"{_VARIABLE_PREFIX}CONFIG")):
        path = Path(named)
    from_flags: _Layer = {
        name: (flag, "--" + name.replace("_", "-"))
        for name, flag in flags.items()
        if flag is not None
    }
    merged: _Layer = {}
    for layer in (_from_file(path) if path else {}, _from_environment(), from_flags):
        _override(merged, layer)
    service = {name: value for name, (value, _) in merged.items() if name in _SERVICE_NAMES}
    planning = {name: value for name, (value, _) in merged.items() if name not in service}
    try:
        return Config.model_validate(service | {"planning": planning})
    except ValidationError as error:
        faults = [_explain(fault, merged) for fault in error.errors()[:10]]
        raise ConfigError("\n".join(faults)) from None


def unknown_variables() -> list[str]:
    """A sentence for each GRIDFLOCK_* variable that is no setting.

    These are not errors, because container platforms add variables named after a service.
    """
    known = [_variable(name) for name in (*_NAMES, *_NOT_SETTINGS)]
    return [
        f"{variable} is not a setting{_suggestion(variable, known, cutoff=0.85)}"
        for variable in sorted(os.environ)
        if variable.startswith(_VARIABLE_PREFIX) and variable not in known
    ]


def _variable(name: str) -> str:
    return _VARIABLE_PREFIX + name.upper()


def _from_environment() -> _Layer:
    layer: _Layer = {}
    for name in _NAMES:
        if text := os.environ.get(variable := _variable(name)):
            try:
                layer[name] = (json.loads(text) if name in (*_TABLES, "fees") else text, variable)
            except (ValueError, RecursionError):
                kind = "object" if name in _TABLES else "list"
                raise ConfigError(f"{variable}: must be a JSON {kind}") from None
    return layer


def _from_file(path: Path) -> _Layer:
    try:
        table = tomllib.loads(_read_text(path, str(path)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ConfigError(f"{path} is not valid TOML: {error}") from None
    return {name: (value, f"{path}: {name}") for name, value in table.items()}


def _read_text(path: Path, what: str) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_FILE_BYTES + 1)
        if len(raw) > _LARGEST_FILE_BYTES:
            raise ConfigError(f"{what} is larger than {_LARGEST_FILE_BYTES // 2**20} MB")
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return raw.decode("utf-16" if wide else "utf-8-sig")
    except OSError as error:
        raise ConfigError(f"cannot read {what}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise ConfigError(f"cannot read {what}: save it as UTF-8") from None


def _override(merged: _Layer, layer: _Layer) -> None:
    """A secret and its file are one setting, so either replaces both in the layers below."""
    for secret in SECRETS:
        given = [layer[name][1] for name in (secret, f"{secret}_file") if name in layer]
        if len(given) == 2:
            raise ConfigError(f"{given[0]} and {given[1]} are both set; keep one")
        if given:
            merged.pop(secret, None)
            merged.pop(f"{secret}_file", None)
    merged.update(layer)


def _explain(fault: ErrorDetails, merged: Mapping[str, tuple[Any, str]]) -> str:
    """Name the place and the cause, but never the value, which may be a secret."""
    keys = [str(key) for key in fault["loc"]]
    keys = keys[1:] if keys[0] == "planning" else keys
    cause = fault["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if not keys:
        return cause
    place = ".".join([merged[keys[0]][1], *keys[1:]])
    if fault["type"] == "missing":
        return f"{place} is missing"
    if fault["type"] == "model_type":
        return f"{place}: should be a table, [{'.'.join(keys)}]"
    if fault["type"] != "extra_forbidden":
        return f"{place}: {cause}"
    if len(keys) == 1:
        return f"{place} is not a setting{_suggestion(keys[0], _NAMES)}"
    if keys[-3:-2] == ["fees"] and keys[-2].isdecimal() and keys[-1] not in _NAMES:
        return f"{place} is not a setting{_suggestion(keys[-1], Fee.model_fields)}"
    if keys[-1] in _NAMES:
        return f"{place} is not a setting there; move {keys[-1]} above the first [table]"
    return f"{place} is not a setting{_suggestion(keys[-1], _TABLES[keys[0]].model_fields)}"


def _suggestion(name: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    nearest = difflib.get_close_matches(name, sorted(known), n=1, cutoff=cutoff)
    return f"; did you mean {nearest[0]}?" if nearest else ""
