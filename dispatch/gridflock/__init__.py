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
from gridflock._solve import solve

__all__ = [
    "Area",
    "AreasResult",
    "Constraint",
    "Discharge",
    "Fleet",
    "FleetVariable",
    "Following",
    "Generator",
    "Line",
    "Plan",
    "PlanError",
    "follow",
    "solve",
    "solve_areas",
    "solve_discharge",
]
