"""The independent check: ranges, windows, energy, and every limit at every instant.

It works from the validated inputs alone, and shares no code with the planner.
"""

from functools import partial

from gridflock._check import PlanError
from gridflock._kernel import Ints
from gridflock._schedule.check import devices
from gridflock._schedule.check.limits import find_overload
from gridflock._schedule.model.segments import Segments, columns_of
from gridflock._schedule.model.task import Task, Tree
from gridflock._threads import over_rows

_FAULTS = {
    devices.DISORDERED: "is empty, out of order or overlaps another",
    devices.OUT_OF_RANGE: "is outside the device's range of power",
    devices.AWAY: "is outside the device's windows",
}


def verify(task: Task, segments: Segments) -> None:
    """Raise PlanError, naming the first fault, unless the devices and circuits can follow."""
    verify_devices(task, segments)
    verify_power(task.tree, task.site, segments)


def verify_devices(task: Task, segments: Segments) -> None:
    """Each device on its own: order, range of power, windows and energy."""
    if len(segments) != len(task.rated_kw):
        raise PlanError(f"the schedule has {len(segments)} rows for {len(task.rated_kw)} devices")
    limits = task.minimum_kw, task.rated_kw, task.efficiency, task.stored_kwh.copy()
    bounds = devices.Bounds(columns_of(task.windows), *limits)
    search = partial(devices.first_fault, bounds, columns_of(segments))
    for fault, row in over_rows(search, len(segments)):
        if fault == devices.OVERFULL:
            stored = segments.energy_kwh()[row] * task.efficiency[row]
            raise PlanError(f"device {row} gets {stored:g} kWh but needs {task.stored_kwh[row]:g}")
        if fault != devices.SOUND:
            raise PlanError(
                f"device {segments.device[row]}: {segments.power_kw[row]:g} kW from hour "
                f"{segments.start_h[row]:g} to {segments.end_h[row]:g} {_FAULTS[fault]}"
            )


def verify_power(tree: Tree, site: Ints, segments: Segments) -> None:
    """The limits in kW. Row k of the segments, which may be signed, is at `site[k]`."""
    if overload := find_overload(tree, site, segments, segments.power_kw):
        raise PlanError(
            f"{overload.name} draws {overload.load:.9g} kW at hour {overload.hour:g}, "
            f"with room for {overload.room:.9g}"
        )
