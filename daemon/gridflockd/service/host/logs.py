"""Structured logs on standard error: JSON lines for machines, text for a terminal.

A call gives a fixed message and its facts apart: `log.info("leading", extra={"epoch": 3})`.
"""

import json
import logging
import sys
from collections.abc import Iterable
from datetime import UTC, datetime

_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "color_message", "taskName"}


class Formatter(logging.Formatter):
    """One line for each record. Values are quoted, so no text can forge a line."""

    def __init__(self, as_json: bool, secrets: Iterable[str]) -> None:
        super().__init__()
        self._as_json = as_json
        self._secrets = tuple(secrets)

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        time = time.replace("+00:00", "Z")
        level = record.levelname.lower()
        message = record.getMessage()
        facts = {name: fact for name, fact in vars(record).items() if name not in _STANDARD_FIELDS}
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if not record.name.startswith("gridflockd"):
            message = self._hide(message)
        trace = self._hide(trace)
        if self._as_json:
            head = {"time": time, "level": level, "message": message}
            return json.dumps(head | facts | ({"traceback": trace} if trace else {}), default=str)
        pairs = "".join(f" {name}={json.dumps(fact, default=str)}" for name, fact in facts.items())
        message = message if message.isprintable() else json.dumps(message)
        return f"{time} {level:<7} {message}{pairs}" + (f"\n{trace}" if trace else "")

    def _hide(self, text: str) -> str:
        """The daemon's own messages hold no secret; a library's might."""
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text


def set_up(level: str, style: str, secrets: Iterable[str]) -> None:
    as_json = style == "json" or (style == "auto" and not sys.stderr.isatty())
    handler = logging.StreamHandler()
    handler.setFormatter(Formatter(as_json, secrets))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.getLogger("gridflockd").setLevel(level.upper())
