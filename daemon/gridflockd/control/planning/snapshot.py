"""What a job plans from."""

from dataclasses import dataclass

from gridflockd.control.base.settings import Settings
from gridflockd.control.fleet.columns import Columns
from gridflockd.control.planning.forecast import Cohorts
from gridflockd.control.signals.signals import Conditions


@dataclass(frozen=True, slots=True)
class Snapshot:
    """Everything that a plan depends on, at one moment."""

    settings: Settings
    now: int
    table: Columns
    conditions: Conditions
    coming: Cohorts | None
    previous_kw: float | None
    peak_kw: float
    storage_ready: bool = True
    """Whether the kernels for batteries may be run."""
