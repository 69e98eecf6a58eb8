"""Exactly optimal charging plans for fleets of any size."""

from gridflock._certificate import Constraint
from gridflock._check import PlanError
from gridflock._fleet import Fleet
from gridflock._plan import Plan
from gridflock._solve import solve

__all__ = ["Constraint", "Fleet", "Plan", "PlanError", "solve"]
