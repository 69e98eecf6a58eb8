"""Exactly optimal charging plans for fleets of any size."""

from gridflock._certificate import Constraint
from gridflock._check import PlanError
from gridflock._fleet import Fleet
from gridflock._model.areas import AreasResult, solve_areas
from gridflock._model.discharge import Discharge, solve_discharge
from gridflock._model.follow import Following, follow
from gridflock._model.grid import Area, Generator, Line
from gridflock._model.variable import FleetVariable
from gridflock._plan import Plan
from gridflock._schedule.front import schedule
from gridflock._schedule.request import Devices, Horizon, Policy, Running, Site
from gridflock._schedule.result import Schedule
from gridflock._schedule.segments import Segments
from gridflock._schedule.steps import Steps
from gridflock._solve import solve

__all__ = [
    "Area",
    "AreasResult",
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
