"""The lines on which each session charged. A cell that names none leaves them unknown."""

import re
from contextlib import suppress

from gridflockd.control.base.phases import LINES, phases_of, wiring_of
from gridflockd.files import headers
from gridflockd.files.columns import Table, is_missing
from gridflockd.files.reading import counted, quoted

_LINES = re.compile(r"L\d-L\d|L\d")
_SEPARATORS = " ,;+/&[]'\"\t"


def read_phases(table: Table) -> list[tuple[str, ...]]:
    for _, column in table.candidates(headers.PHASES):
        texts = column.texts()
        meaning = {text: _phases(text) for text in set(texts)}
        if unread := [text for text in texts if meaning[text] is None]:
            table.reading.note(
                f"{counted(len(unread), 'row')} with phases like {quoted(unread[0])}, which are "
                "taken as unknown; write L1, L1 L2, L1-L2 or 3"
            )
        if any(meaning.values()):
            table.reading.source(headers.PHASES.name, [column.header])
            return [meaning[text] or () for text in texts]
    return [()] * len(table.numbers)


def _phases(text: str) -> tuple[str, ...] | None:
    """A count of phases says which they are only if it is three."""
    text = text.strip().upper()
    if is_missing(text) or text in ("1", "1.0", "2", "2.0"):
        return ()
    if text in ("3", "3.0", "L1-L2-L3"):
        return LINES
    if not _LINES.sub("", text).strip(_SEPARATORS):
        with suppress(ValueError):
            return tuple(phases_of(wiring_of(_LINES.findall(text))) or ())
    return None
