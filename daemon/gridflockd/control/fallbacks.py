"""The power that each device may draw for ever once its setpoint has expired."""

import numpy as np

from gridflockd.control.curves import Ints, running_sums, sum_by
from gridflockd.control.tree import Tree

_STEPS_PER_HALVING = 4
"""Shares move in coarse steps, so that most arrivals change nobody else's fallback."""


def share_fallbacks(tree: Tree, nodes: Ints, wanted: Ints, least: Ints, room: Ints) -> Ints:
    """Fallbacks that together fit every node's room, each zero or at least the device's minimum.

    Devices share in proportion to their power. Those whose share is below their minimum get that
    minimum instead while it fits, in the order given.
    """
    share = wanted.copy()
    for level in tree.limit_levels:
        above = level[nodes]
        under = above >= 0
        asked = sum_by(above[under], share[under], tree.size)
        halvings = np.log2(np.maximum(asked / np.maximum(room, 1e-9), 1))
        factor = 2 ** -(np.ceil(halvings * _STEPS_PER_HALVING) / _STEPS_PER_HALVING)
        cut = under & (factor[above] < 1)
        share[cut] = (share[cut] * factor[above[cut]]).astype(np.int64) // 1000 * 1000
    hopeful = ((share < least) & (wanted > 0)).nonzero()[0]
    share[hopeful] = 0
    if not len(hopeful):
        return share
    left = room - tree.totals(nodes, share)
    for level in tree.limit_levels:
        above = level[nodes[hopeful]]
        hopeful = hopeful[(above < 0) | (running_sums(above, least[hopeful]) <= left[above])]
    share[hopeful] = least[hopeful]
    return share
