"""What a job plans from."""

from dataclasses import dataclass

from gridflockd.control.base.settings import Settings
from gridflockd.control.fleet.columns import Columns
from gridflockd.control.planning.forecast import Cohorts
from gridflockd.control.planning.margins import tie_break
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

    @property
    def has_plain_aim(self) -> bool:
        """Whether a plan is judged by nothing but one price and the flatness of the load."""
        table, conditions = self.table, self.conditions
        if self.settings.needs_whole_slots:
            return False
        if table.has_batteries and table.discharge_milliwatt.any():
            return False
        if conditions.bills is not None or conditions.target_kw is not None:
            return False
        linear = conditions.objective is None or conditions.export_price is None
        return linear or bool((conditions.demand_kw >= 0).all())

    @property
    def is_separable(self) -> bool:
        """Whether nothing but limits ties one device's best plan to another's."""
        return self.conditions.objective is not None and self.has_plain_aim

    @property
    def flattens(self) -> bool:
        """Whether the load is made flat, which ties every circuit to every other."""
        flattest = (self.settings.tie_break or tie_break(self.settings)) == "flattest"
        return flattest or self.conditions.objective is None
