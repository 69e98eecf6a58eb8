"""How long before its departure each car is to be full."""

import numpy as np

from gridflockd.control.base.curves import HOUR_MS, KW, Ints, to_ms
from gridflockd.control.base.settings import Settings
from gridflockd.control.fleet.columns import Columns


def tie_break(settings: Settings) -> str:
    """With an automatic margin, a plan also finishes early wherever that is free."""
    automatic = settings.departure_margin_minutes == "auto"
    return "earliest" if automatic else "flattest"


def allowance_ms(table: Columns, rows: Ints) -> Ints:
    """Time for a taper and an under-draw. Only a meter shows those, so only then is it of use."""
    hours = table.energy_kwh[rows] / table.efficiency[rows] / (table.rated_milliwatt[rows] / KW)
    allowance: Ints = (hours * table.slowness[rows] * HOUR_MS).astype(np.int64)
    return allowance * (table.read_ms[rows] > 0)


def margin_ms(settings: Settings, table: Columns, rows: Ints) -> Ints:
    minutes = settings.departure_margin_minutes
    if minutes == "auto":
        margin = table.early_ms[rows] + allowance_ms(table, rows)
    else:
        margin = np.full(len(rows), to_ms(minutes * 60))
    return margin.clip(table.precondition_ms[rows])
