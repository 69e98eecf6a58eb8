"""Any text, in a form that the database can hold.

Postgres holds no NUL, and in an encoding other than UTF-8 only some letters. No database holds half
a surrogate pair. Such text is stored as a mark and then a JSON string in ASCII; all other text is
stored as it is.
"""

import contextlib
import json
import re
from typing import Any

import orjson

MARK = "\x1a"

_UNFIT = re.compile(f"^{MARK}|[\0\ud800-\udfff]")


def spell(text: str, *, ascii_only: bool) -> str:
    if _UNFIT.search(text) or (ascii_only and not text.isascii()):
        return MARK + json.dumps(text)
    return text


def read(stored: str) -> str:
    if stored.startswith(f'{MARK}"'):
        with contextlib.suppress(ValueError):  # An earlier release stored a mark as it came.
            return str(json.loads(stored[1:]))
    return stored


def spell_json(value: Any, *, ascii_only: bool) -> str:
    with contextlib.suppress(orjson.JSONEncodeError):  # Half a surrogate pair, or a huge integer.
        encoded = orjson.dumps(value)
        if not ascii_only or encoded.isascii():
            return encoded.decode()
    return json.dumps(value, separators=(",", ":"))


def read_json(stored: str) -> Any:
    try:
        return orjson.loads(stored)
    except orjson.JSONDecodeError:
        return json.loads(stored)
