"""The arithmetic of step functions, against a dense grid."""

import numpy as np
import pytest

from gridflockd.control.base.connections import Connections
from gridflockd.control.base.curves import KW, Curve, Pieces, keys_of
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.fleet.piece_store import PieceStore
from gridflockd.control.planning.expiry_power import share_expiry_power

OWNERS, MOMENTS = 4, 40


def random_pieces(rng):
    count = rng.integers(0, 15)
    start = rng.integers(0, MOMENTS - 10, count)
    end = start + rng.integers(1, 10, count)
    return Pieces(rng.integers(0, OWNERS, count), start, end, rng.integers(-2, 5, count))


def dense(pieces):
    grid = np.zeros((OWNERS, MOMENTS), dtype=np.int64)
    for k in range(len(pieces)):
        grid[pieces.owner[k], pieces.start[k] : pieces.end[k]] += pieces.power[k]
    return grid


def test_curves_agree_with_a_grid():
    rng = np.random.default_rng(0)
    for _ in range(200):
        first, second = random_pieces(rng), random_pieces(rng)
        grid, curve = dense(first), Curve.of(first)
        excess = curve.beyond(Curve.of(second)).pieces()
        assert (dense(excess) == np.maximum(grid - dense(second), 0)).all()
        start, end = sorted(rng.choice(MOMENTS, 2, replace=False).tolist())
        bounds = keys_of(np.arange(OWNERS), start), keys_of(np.arange(OWNERS), end)
        assert (curve.highest(*bounds) == grid[:, start:end].max(axis=1)).all()
        assert (curve.lowest(*bounds) == grid[:, start:end].min(axis=1)).all()
        moments, values = curve.steps(1, start, end)
        assert (values.repeat(np.diff([*moments, end])) == grid[1, start:end]).all()
        means = [grid[:, a:b].sum(axis=0).mean() for a, b in ((3, 4), (4, 20), (20, 27))]
        assert first.mean_kw(np.array([3, 4, 20, 27])) * KW == pytest.approx(means, abs=1e-9)


def test_compacting_keeps_lists_their_sharing_and_earlier_views():
    rng, arena = np.random.default_rng(1), PieceStore()
    for _ in range(300):
        pieces = Curve.of(random_pieces(rng)).pieces()
        handles = arena.store(pieces, OWNERS)
    view, old, shared = arena.view(), handles.copy(), handles.copy()
    assert arena.is_littered()
    arena.compact([handles, shared])
    assert not arena.is_littered()
    assert (handles == shared).all()
    assert (dense(arena.load(handles)) == dense(pieces)).all()
    assert (dense(view.load(old)) == dense(pieces)).all()


def test_fallbacks_fit_every_limit_and_every_range():
    rng = np.random.default_rng(2)
    sites = {"a": {"limit_kw": 1}, "b": {"limit_kw": 1, "parent": "a"}, "c": {"parent": "a"}}
    tree = SiteTree(Settings(sites=sites, limit_kw=1))
    for _ in range(300):
        count = rng.integers(1, 12)
        nodes, wanted = rng.integers(0, 4, count), rng.choice([0, 3700, 11000], count) * 1000
        least = np.minimum(wanted, rng.choice([0, 1380, 11000], count) * 1000)
        room = rng.integers(0, 40, 4) * KW
        connections = Connections.of(tree, nodes, 0 * nodes, wanted)
        shares = share_expiry_power(connections, wanted, least, room)
        assert (tree.totals(nodes, shares) <= room)[tree.limited].all()
        assert ((shares == 0) | ((least <= shares) & (shares <= wanted))).all()
