"""Many rows in one statement.

A driver that is given one statement for each row lets go of the interpreter between them. Beside a
busy event loop, getting it back takes far longer than the write, and the lock is held meanwhile.
"""

from collections.abc import Sequence
from itertools import chain

import sqlalchemy as sa

_MOST_VALUES = 15_000


def execute_for_rows(
    connection: sa.Connection, statement: str, rows: Sequence[Sequence[object]]
) -> None:
    """`statement` has `{}` where the rows go. No two rows may have the same key."""
    if not rows:
        return
    mark = "?" if connection.dialect.name == "sqlite" else "%s"
    marks, most = f"({','.join([mark] * len(rows[0]))})", _MOST_VALUES // len(rows[0])
    for start in range(0, len(rows), most):
        chunk = rows[start : start + most]
        text = statement.format(",".join([marks] * len(chunk)))
        connection.exec_driver_sql(text, tuple(chain.from_iterable(chunk)))
