"""All steps for one plain group in one compiled call, since a fleet may have thousands."""

import numpy as np

from gridflock._kernel import Ints, kernel
from gridflock._sites.models.cells import Scope, as_runs, can_follow, cut, moments
from gridflock._sites.models.quick import optimise
from gridflock._sites.models.shares import Shares, divide
from gridflock._sites.models.tableau import Aim, periods
from gridflock._sites.terms.runs import Runs

CALM_H = 1.0
"""Cells are also cut where the previous schedule changes within this time, so that it can go on."""
_PERIOD_H = 1.0
"""Short enough to rough out a flat load."""


@kernel
def plan_plain(
    scope: Scope, aim: Aim, previous: Runs, may_stand: bool
) -> tuple[bool, Runs, Ints, Shares | None]:
    """Whether the model was solved, its optimum, the branches and their shares.

    There are no shares if the previous schedule can be followed and is as good as optimal.
    """
    cells = cut(scope, moments(scope, periods(aim, _PERIOD_H), previous, CALM_H), previous)
    answer = optimise(scope, cells, aim)
    runs, shares = as_runs(cells, answer.drawn_kwh / cells.hours), None
    if answer.improved or not (may_stand and can_follow(scope, previous)):
        shares = divide(
            scope, cells, answer.drawn_kwh, cells.room, np.full(len(cells.room), np.inf)
        )
    return answer.solved, runs, cells.branches, shares
