"""Seeded fleets, demand and prices over one day that runs from noon to noon."""

import numpy as np


def overnight(devices, seed=0):
    """The paper's fleet: 5 kW cars that arrive at 18:00 (sd 1 h) and stay 10 h (sd 2 h)."""
    random = np.random.default_rng(seed)
    arrival = random.normal(6, 1, devices).clip(0, 24)
    departure = (arrival + random.normal(10, 2, devices).clip(0)).clip(0, 24)
    return _columns(arrival, departure, np.full(devices, 5.0), random)


def uniform(devices, seed=0):
    """Windows between two uniformly random times, with mixed ratings."""
    random = np.random.default_rng(seed)
    one, other = random.uniform(0, 24, (2, devices))
    power = random.choice([3.7, 7.4, 11.0, 22.0], devices)
    return _columns(np.minimum(one, other), np.maximum(one, other), power, random)


def _columns(arrival, departure, power, random):
    """The arguments of `Fleet`, with energy uniform up to all that the window can hold."""
    energy = random.uniform(0, 1, len(power)) * power * (departure - arrival)
    return {
        "arrival_h": arrival,
        "departure_h": departure,
        "energy_kwh": energy,
        "power_kw": power,
    }


def _hour_of_day(slots):
    return (12 + (np.arange(slots) + 0.5) * 24 / slots) % 24


def demand_kw(devices, slots):
    """A national demand curve: an evening peak, a night valley, about 6 kW a device."""
    angle = 2 * np.pi * _hour_of_day(slots) / 24
    return devices * (6 - 1.2 * np.cos(angle - 0.9) - 0.5 * np.cos(2 * angle - 1.4))


def price_per_kwh(slots, seed=0):
    """A different price in every slot: the demand curve's shape with noise."""
    noise = np.random.default_rng(seed).normal(0, 0.01, slots)
    return 0.05 * demand_kw(1, slots) - 0.15 + noise
