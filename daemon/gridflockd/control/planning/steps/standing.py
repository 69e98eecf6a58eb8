"""Which circuits keep the schedules that they have.

The scheduler does not recognise a shaped plan as its own, and shares the same load out anew. So a
circuit takes a new plan only if one of its cars has changed, or the plan is really better.
"""

import numpy as np

from gridflockd.control.base.curves import FOREVER, HOUR_MS, KW, Flags, Floats, Ints, Pieces, to_ms
from gridflockd.control.fleet.columns import PLANNED
from gridflockd.control.fleet.energy import NEGLIGIBLE_KWH
from gridflockd.control.fleet.states import Car
from gridflockd.control.planning.rounds import Rounds
from gridflockd.control.planning.stages import Stages

_SAME_COST, _SAME_SQUARES, _SAME_ENERGY = 5e-4, 1e-3, 0.999
_MOST_LUCK = 0.005
_SAME_HOURS = 5 / 60
"""In the mean time at which a circuit's energy is delivered."""
_LAST_SLOTS = 2
_SHAPING_H = 5 / 60
"""Shaping moves up to so much of a car's time at full power."""


def standing(
    rounds: Rounds, stages: Stages, plan: Pieces, new: Pieces, changed: Flags, short: Flags
) -> Flags:
    """The cars of those circuits whose old schedules are as good as the new ones.

    `new` is the shaped `plan`, and leaves some `short`. What shaping costs is luck, so a gain must
    be more than that. Whether the old ones still fit the limits is left to
    `check_fit`, and flatness to `stays_flat`.
    """
    snapshot, old, conditions = rounds.snapshot, rounds.old, rounds.conditions
    circuit = conditions.tree.top[snapshot.table.node[rounds.rows]] + 1
    stands: Flags = (circuit > 0) & snapshot.has_plain_aim & (rounds.method != "fallback")
    stands &= (np.bincount(circuit, changed & snapshot.table.dirty[rounds.rows]) == 0)[circuit]
    if not stands.any():
        return stands
    unserved = changed & ~_is_served(rounds, stages, new, short)
    stands &= (np.bincount(circuit, unserved) == 0)[circuit]
    before, after = (
        np.bincount(circuit, each.energy_kwh(len(short)) * short) for each in (old, new)
    )
    stands &= (before >= _SAME_ENERGY * after)[circuit]
    edges = conditions.edges_ms

    def mean(pieces: Pieces, by_slot: Floats) -> Floats:
        return _mean_by_energy(pieces.owned_by(circuit[pieces.owner]), edges, by_slot, circuit)

    if (price := conditions.objective) is not None:
        cost, size = mean(new, price), mean(new, abs(price))
        luck = np.minimum(abs(cost - mean(plan, price)), _MOST_LUCK * size)
        stands &= mean(old, price) - cost <= _SAME_COST * size + luck
    if not snapshot.flattens:
        hours = ((edges[:-1] + edges[1:]) / 2 - edges[0]) / HOUR_MS
        stands &= mean(old, hours) - mean(new, hours) <= _SAME_HOURS
    return stands


def stays_flat(rounds: Rounds, new: Pieces, stands: Flags) -> bool:
    """Whether these old schedules go with the others' new ones, where the load is to be flat."""
    if not (rounds.snapshot.flattens and stands.any()):
        return True
    edges, base_kw = rounds.conditions.edges_ms, rounds.conditions.demand_kw + rounds.expected_kw
    mixed = Pieces.join(rounds.old[stands[rounds.old.owner]], new[~stands[new.owner]])
    return is_as_flat(edges, base_kw, mixed.mean_kw(edges), new.mean_kw(edges))


def is_as_flat(edges_ms: Ints, base_kw: Floats, fleet_kw: Floats, best_kw: Floats) -> bool:
    """By the sum of squares, beside that of the cars' own load. Less energy is not flatter."""
    hours, moved_kw, total_kw = np.diff(edges_ms) / HOUR_MS, fleet_kw - best_kw, base_kw + best_kw
    level_kw = (total_kw * best_kw) @ hours / max(float(best_kw @ hours), NEGLIGIBLE_KWH)
    excess = (moved_kw * (2 * (total_kw - level_kw) + moved_kw)) @ hours
    return bool(excess <= _SAME_SQUARES * np.square(best_kw) @ hours)


def _is_served(rounds: Rounds, stages: Stages, new: Pieces, short: Flags) -> Flags:
    """Whose old schedule gives as much as the new: in all, by its margin and as a reserve."""
    table, rows, old, needs = rounds.snapshot.table, rounds.rows, rounds.old, stages.needs
    settings = rounds.snapshot.settings
    soon = rounds.snapshot.now + _LAST_SLOTS * to_ms(settings.slot_s)
    running_on = old.clip(soon).counts(len(rows)) > 0
    # Readings differ a little from what was asked for. That is put right near the end.
    can_wait = running_on & (table.read_ms[rows] > 0)
    in_hand = (stages.deadline_ms < FOREVER) | (table.live().sum() > settings.replan_all_devices)
    shaping_kwh = _SHAPING_H * needs.power_milliwatt / KW

    def lack_kwh(until: Ints | int) -> Floats:
        return new.clip(0, until).energy_kwh(len(rows)) - old.clip(0, until).energy_kwh(len(rows))

    needed_kwh = needs.energy_kwh / needs.stored_share - old.energy_kwh(len(rows))
    lacking = np.where(stages.preheat_ms < FOREVER, np.inf, needed_kwh)
    may_lack = np.where(running_on & short | can_wait & in_hand, shaping_kwh, NEGLIGIBLE_KWH)
    may_exceed = np.where(can_wait, shaping_kwh, NEGLIGIBLE_KWH)
    served: Flags = np.minimum(lacking, lack_kwh(FOREVER)) <= may_lack
    served &= np.maximum(needed_kwh, lack_kwh(FOREVER)) >= -may_exceed
    served &= short | (table.shortfall_kwh[rows] == 0)
    served &= lack_kwh(stages.deadline_ms) <= shaping_kwh
    served &= lack_kwh(stages.opening_end_ms * (stages.steady_milliwatt == 0)) <= shaping_kwh
    served &= (table.stage[rows] == PLANNED) & ~table.dirty[rows] & ~needs.overdue
    served &= table.car_state[rows] < Car.PROMPTED
    served[old.owner[old.power > needs.power_milliwatt[old.owner]]] = False
    return served


def _mean_by_energy(pieces: Pieces, edges: Ints, by_slot: Floats, owners: Ints) -> Floats:
    """For each of these owners, the mean of a value over the energy of its pieces."""
    integral = np.append(0, np.cumsum(by_slot * np.diff(edges)))
    spans = np.interp(pieces.end, edges, integral) - np.interp(pieces.start, edges, integral)
    size = int(owners.max()) + 1
    total = np.bincount(pieces.owner, spans * (pieces.power / KW), size) / HOUR_MS
    return (total / np.maximum(pieces.energy_kwh(size), NEGLIGIBLE_KWH))[owners]
