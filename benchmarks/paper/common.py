"""What the three studies of the paper share: its random fleet, GB demand, tables and plots."""

import os
import sys
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
from matplotlib.figure import Figure

import gridflock
from tests.support import realdata

IMAGES = Path(__file__).parents[2] / "docs" / "img"
# A Wednesday whose mean demand gives about the paper's costs. Every horizon starts at noon.
NOON = datetime(2024, 10, 2, 12, tzinfo=ZoneInfo("Europe/London")).timestamp()


def data_dir():
    folder = os.environ.get("GRIDFLOCK_DATA")
    if not folder or not Path(folder).is_dir():
        sys.exit(
            "Set GRIDFLOCK_DATA to the folder of the data files in docs/development/checks.md."
        )
    return Path(folder)


def gb_demand_kw(mean_kw=None, start_s=NOON):
    """24 hourly values."""
    return realdata.gb_demand_kw(data_dir(), start_s, 24, 1.0, mean_kw=mean_kw)


def random_fleet(random, devices, slots):
    """Section V: 1 kW devices, each present in a uniformly random subset of the hours."""
    available = random.random((devices, slots)) < 0.5
    return gridflock.Fleet.from_mask(available, random.uniform(0, available.sum(axis=1)), 1.0)


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print()


def figure(rows, columns, height=3.4, **sharing):
    sheet = Figure(figsize=(10, height * rows), layout="constrained")
    axes = np.atleast_1d(sheet.subplots(rows, columns, **sharing))
    for panel in axes.flat:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return sheet, axes


def save(sheet, name):
    sheet.savefig(IMAGES / f"paper-{name}.png", dpi=100)
