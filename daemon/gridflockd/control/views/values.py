"""Numbers and schedules as plain values, ready for any encoder."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from gridflockd.control.base.times import format_time


def figure(value: float | np.floating[Any] | None) -> float | None:
    """A number for JSON, which has none that is not finite."""
    return None if value is None or not math.isfinite(value) else round(float(value), 6) + 0.0


def span(start_ms: int, end_ms: int) -> dict[str, Any]:
    return {"start": format_time(start_ms / 1000), "end": format_time(end_ms / 1000)}


def schedule_json(schedule: Iterable[tuple[float, float, float]]) -> list[dict[str, Any]]:
    return [
        {"start": format_time(start), "end": format_time(end), "power_kw": power_kw}
        for start, end, power_kw in schedule
    ]
