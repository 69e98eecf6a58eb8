"""Exactly optimal charging plans for fleets of any size."""

import importlib as _importlib
from typing import TYPE_CHECKING

from gridflock._batteries import Batteries
from gridflock._certificate import Constraint
from gridflock._check import PlanError
from gridflock._fleet import Fleet
from gridflock._plan import Plan
from gridflock._solve import solve

__all__ = [
    "Area",
    "AreasResult",
    "Batteries",
    "Constraint",
    "Devices",
    "Discharge",
    "Fleet",
    "FleetVariable",
    "Following",
    "Generator",
    "Horizon",
    "Line",
    "Plan",
    "PlanError",
    "Policy",
    "Running",
    "Schedule",
    "Segments",
    "Site",
    "Steps",
    "follow",
    "schedule",
    "solve",
    "solve_areas",
    "solve_discharge",
]

# Imported on first use, so that a program that only calls `solve` starts quickly.
_ON_DEMAND = {
    "_model.areas": ("solve_areas",),
    "_model.areas_result": ("AreasResult",),
    "_model.discharge": ("Discharge", "solve_discharge"),
    "_model.follow": ("Following", "follow"),
    "_model.grid": ("Area", "Generator", "Line"),
    "_model.variable": ("FleetVariable",),
    "_schedule.api": ("schedule",),
    "_schedule.model.request": ("Devices", "Horizon", "Policy", "Running", "Site"),
    "_schedule.result": ("Schedule",),
    "_schedule.model.segments": ("Segments",),
    "_schedule.model.steps": ("Steps",),
}

if TYPE_CHECKING:
    from gridflock._model.areas import solve_areas
    from gridflock._model.areas_result import AreasResult
    from gridflock._model.discharge import Discharge, solve_discharge
    from gridflock._model.follow import Following, follow
    from gridflock._model.grid import Area, Generator, Line
    from gridflock._model.variable import FleetVariable
    from gridflock._schedule.api import schedule
    from gridflock._schedule.model.request import Devices, Horizon, Policy, Running, Site
    from gridflock._schedule.model.segments import Segments
    from gridflock._schedule.model.steps import Steps
    from gridflock._schedule.result import Schedule
else:

    def __getattr__(name: str) -> object:
        for module, names in _ON_DEMAND.items():
            if name in names:
                return getattr(_importlib.import_module(f"gridflock.{module}"), name)
        raise AttributeError(f"module 'gridflock' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
