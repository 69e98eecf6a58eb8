"""A large fleet is copied and checked in one pass, with the same outcome as a small one."""

import numpy as np
import pytest

import gridflock

SIZE = 200_000


def columns():
    return {
        "arrival_h": np.zeros(SIZE),
        "departure_h": np.full(SIZE, 2),
        "energy_kwh": np.ones(SIZE),
        "power_kw": 7,
    }


def test_it_keeps_its_own_copy():
    given = columns()
    fleet = gridflock.Fleet(**given)
    given["energy_kwh"][:] = 9
    assert gridflock.solve(fleet, [0, 0], 1).aggregate_kw == pytest.approx([SIZE / 2] * 2)


@pytest.mark.parametrize("size", [SIZE + 1, SIZE + 71, SIZE + 1003])
def test_its_memory_serves_the_next_fleet_only_when_nothing_refers_to_it(size):
    energy = np.random.default_rng(size).random(size)
    kept = gridflock.Fleet(0, 2, energy, 7).energy_kwh[::-1]
    for scale in (2, 3):
        assert np.array_equal(gridflock.Fleet(0, 2, scale * energy, 7).energy_kwh, scale * energy)
    assert np.array_equal(kept, energy[::-1])


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, -1e200])
@pytest.mark.parametrize("name", list(columns()))
def test_a_fault_is_named(name, value):
    given = columns()
    given[name] = np.where(np.arange(SIZE) == SIZE - 1, value, given[name])
    with pytest.raises(ValueError, match=rf"{name}\[{SIZE - 1}\]"):
        gridflock.Fleet(**given)
