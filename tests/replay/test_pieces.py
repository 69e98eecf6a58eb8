"""A long log planned in pieces is as good as one solve."""

import numpy as np
import pytest

from gridflockd.offline.hindsight import Pieces, plan_whole
from gridflockd.offline.score import score, slot_load_kw

HOURS = 30 * 24


def never_empty(seed):
    rng = np.random.default_rng(seed)
    arrival_h = np.arange(0, HOURS - 72, 4) + rng.uniform(0, 4, HOURS // 4 - 18)
    return [(start, start + rng.uniform(9, 60), rng.uniform(5, 60), 11) for start in arrival_h]


@pytest.mark.parametrize("priced", [False, True])
def test_pieces_match_one_solve(make_case, priced):
    signals = {"price": np.random.default_rng(0).uniform(0.1, 0.4, HOURS)} if priced else {}
    case = make_case(never_empty(1), signals, limit_kw=20, slot_minutes=60)
    finals_s = []
    in_pieces = score(case, plan_whole(case, finals_s.append, Pieces(100, 144)).charging)
    at_once = score(case, plan_whole(case).charging)
    assert len(finals_s) > 4
    assert (in_pieces.shortfall_kwh, in_pieces.over_limit_hours) == (0, 0)
    objective = "cost" if priced else "squared_load"
    assert getattr(in_pieces, objective) == pytest.approx(getattr(at_once, objective), rel=1e-3)


def test_a_ramp_limit_holds_across_the_seams(make_case):
    prices = {"price": np.random.default_rng(0).uniform(0.1, 0.4, HOURS)}
    case = make_case(never_empty(2)[:40], prices, ramp_kw=3, slot_minutes=60)
    load_kw = slot_load_kw(case, plan_whole(case, pieces=Pieces(48, 48)).charging)
    assert np.abs(np.diff(load_kw[1:-1])).max() == pytest.approx(3, abs=0.01)


def test_empty_years_are_passed_over(make_case, stretches):
    case = make_case([(0, 2, 4, 11), (20_000, 20_001, 3, 11)])
    finals_s = []
    assert stretches(plan_whole(case, finals_s.append).charging) == [
        (0, 0, 2, 2),
        (1, 20_000, 20_001, 3),
    ]
    assert len(finals_s) == 2
