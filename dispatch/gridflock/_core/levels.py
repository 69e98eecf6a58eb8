"""The optimum as a load per slot and an ordering of the slots into levels."""

from dataclasses import dataclass

import numpy as np

from gridflock._core import tolerances
from gridflock._core.flow import Blocks, Costs, Rows, decompose
from gridflock._core.starts import gather_into_runs, spread_evenly
from gridflock._kernel import Floats, Ints


@dataclass(frozen=True)
class Levels:
    """Slots grouped by marginal cost. The groups up to any one form a set of the paper's chain."""

    load: Floats
    """Energy of the fleet in each slot."""
    level: Ints
    """Each slot's group, counted from the cheapest."""
    setter: Ints
    """For each group a slot whose own cost is the group's, or -1 where the limit denies energy."""

    @property
    def scarce(self) -> bool:
        """Whether the last group is one of slots where the fleet wants more than the limit."""
        return bool(self.setter[-1] < 0)


def level_rows(rows: Rows, need: Floats, costs: Costs) -> Levels:
    """The optimum for items that have no energy assigned yet."""
    load = np.zeros(len(costs.demand))
    spread_evenly(rows, need, load)
    # Any start leads to the optimum; one of whole slots in cheap places leaves less to move.
    fixed = costs.demand + costs.rank * (load.max() / (costs.rank.max() + 1))
    cost = fixed + load
    gather_into_runs(rows, np.arange(len(need)), cost)
    load = np.bincount(rows.slot, rows.energy, len(load)).astype(np.float64)
    return read_levels(decompose(rows, load, costs), costs)


def read_levels(blocks: Blocks, costs: Costs) -> Levels:
    """Group slots by their own marginal cost; one that is at its limit takes the shadow price."""
    scale = float(blocks.load.max())
    load = np.clip(blocks.load, 0.0, costs.room)
    total = costs.demand + load
    order = np.lexsort((total, costs.rank))
    same = tolerances.LEVEL * scale + 4 * np.spacing(np.abs(total[order]))
    opens = np.ones(len(order), np.bool_)
    opens[1:] = (np.diff(costs.rank[order]) > 0) | (np.diff(total[order]) > same[1:])
    level = np.empty_like(order)
    level[order] = np.cumsum(opens) - 1
    setter = np.append(order[opens], -1)

    at_limit = load >= costs.room - tolerances.LEVEL * scale
    if at_limit.any():
        shadow = _shadow_levels(blocks, level)
        if (blocks.load - load).sum() > tolerances.TIES * scale:
            shadow[-1] = len(setter) - 1
        level = np.where(at_limit, np.maximum(level, shadow[blocks.block]), level)
    used, level = np.unique(level, return_inverse=True)
    return Levels(load, level, setter[used])


def _shadow_levels(blocks: Blocks, level: Ints) -> Ints:
    """For each block, the dearest level that it uses by choice or that an earlier block holds."""
    shadow = np.zeros(blocks.block.max() + 2, np.int64)
    # A slot that was not chosen counts only from the next block on.
    np.maximum.at(shadow, blocks.block + ~blocks.chosen, level)
    return np.maximum.accumulate(shadow)[:-1]
