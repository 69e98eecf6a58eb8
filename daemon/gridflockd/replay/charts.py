"""The geometry of the report's plots. The template turns it into SVG."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gridflockd.files.numbers import Floats

WIDTH = 1000
HEIGHT = 100


class Tick(NamedTuple):
    percent: float
    label: str


class Plot(NamedTuple):
    """Step lines in a box of WIDTH by HEIGHT, and ticks from its left and its top."""

    title: str
    unit: str
    paths: dict[str, str]
    x_ticks: list[Tick]
    y_ticks: list[Tick]


class Bar(NamedTuple):
    """The left edge and the width, in percent of the track."""

    left: float
    width: float


def bars(values: Sequence[float]) -> list[Bar]:
    """Bars from a common zero, to the left for negative values."""
    low, high = min(0.0, *values), max(0.0, *values)
    scale = 100 / (high - low or 1)
    return [Bar(round((min(v, 0) - low) * scale, 2), round(abs(v) * scale, 2)) for v in values]


def steps(title: str, unit: str, lines: Mapping[str, Floats], x_ticks: list[Tick]) -> Plot:
    """Each line's values share the width equally."""
    everything = np.concatenate([[0.0], *lines.values()])
    levels = _round_levels(float(everything.min()), float(everything.max()))
    top, span = levels[-1], levels[-1] - levels[0]
    paths = {name: _path((top - values) / span * HEIGHT) for name, values in lines.items()}
    y_ticks = [Tick(round(100 * (top - level) / span, 2), f"{level:z,.10g}") for level in levels]
    return Plot(title, unit, paths, x_ticks, y_ticks)


def _round_levels(low: float, high: float) -> list[float]:
    rough = max(high - low, 1e-3) / 5
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    first = math.floor(low / step + 1e-9)
    return [step * index for index in range(first, max(math.ceil(high / step), first + 1) + 1)]


def _path(heights: Floats) -> str:
    rights = np.linspace(0, WIDTH, len(heights) + 1)[1:]
    heights = np.round(heights, 1)
    ends = np.append(heights[1:] != heights[:-1], True)
    moves = (f"V{y:g}H{x:.1f}" for y, x in zip(heights[ends], rights[ends], strict=True))
    return f"M0 {heights[0]:g}{''.join(moves)}"
