"""Every fact about a device: its blank value, its one writer, and what is done with it.

Times are Unix milliseconds. A column of `PIECES` holds handles into the table's `PieceStore`.
Only a group's owner assigns to its columns; everybody else calls the owner. The table itself
blanks rows, and `persistence` restores them.
"""

from collections.abc import Callable
from enum import Flag, auto
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridflockd.control.base.connections import Connections
from gridflockd.control.base.curves import FOREVER, Flags, Floats, Ints
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.fleet.piece_store import PieceStore

# A row's stages. UNPLANNED and PLANNED rows are live sessions. An ENDED one still has to be told,
# and a CLEARED one has been, but stays until that message is known to have left.
FREE, CLEARED, ENDED, UNPLANNED, PLANNED = range(5)


class Use(Flag):
    NONE = 0
    STORED = auto()
    """It survives a restart."""
    RESET = auto()
    """It is blanked when the device starts another session."""
    COPIED = auto()
    """A planning job reads it."""
    PIECES = auto()
    BATTERY = auto()
    """A planning job reads it if the fleet has batteries."""


STORED, RESET, COPIED, PIECES = Use.STORED, Use.RESET, Use.COPIED, Use.PIECES
BATTERY = Use.BATTERY


class Column(NamedTuple):
    owner: str
    blank: NDArray[Any]
    use: Use
    stored_as: str | None
    """Its name in the stored format, where that is another."""


def _owned_by(owner: str) -> Callable[..., Any]:
    def declare(blank: object, use: Use = Use.NONE, stored_as: str | None = None) -> Column:
        return Column(owner, np.asarray(blank), use, stored_as)

    return declare


_life_cycle = _owned_by("fleet/table.py")
_pending = _owned_by("fleet/pending.py")
_registration = _owned_by("intake/sessions.py")
_wish = _owned_by("intake/wishes.py")
_energy = _owned_by("fleet/energy.py")
_meter = _owned_by("intake/meters.py")
_clock = _owned_by("intake/clocks.py")
_reading = _owned_by("intake/readings.py")
_register = _owned_by("intake/registers.py")
_habit = _owned_by("intake/endings.py")
_car = _owned_by("intake/car_model.py")
_plan = _owned_by("planning/adoption.py")
_published = _owned_by("setpoints/queue.py")
_reaction = _owned_by("setpoints/reactions.py")
_charge = _owned_by("fleet/charge.py")
_battery = _owned_by("intake/batteries.py")
_export = _owned_by("setpoints/exports.py")
_discharge = _owned_by("setpoints/discharge.py")


class Columns:
    stage: NDArray[np.int8] = _life_cycle(np.int8(FREE), STORED | COPIED)
    revision: Ints = _life_cycle(0, COPIED)
    """Changes whenever a plan that is under way would no longer suit the row."""
    dirty: Flags = _pending(False, COPIED)
    """It has changed since it was last planned."""

    # The registration.
    node: Ints = _registration(0, COPIED)
    """Stored as its site's name, because the numbers follow the configuration."""
    registered_ms: Ints = _registration(0, STORED)
    sent_ms: Ints = _registration(0, STORED | RESET)
    arrival_ms: Ints = _registration(0, STORED | COPIED)
    departure_ms: Ints = _registration(0, STORED | COPIED)
    windows: Ints = _registration(0, STORED | COPIED | PIECES)
    """Empty unless there is more than one window."""
    energy_kwh: Floats = _registration(0.0, STORED | COPIED)
    efficiency: Floats = _registration(1.0, STORED | COPIED)
    rated_milliwatt: Ints = _registration(0, STORED | COPIED, "rated_mw")
    min_milliwatt: Ints = _registration(0, STORED | COPIED, "min_mw")
    priority: Ints = _registration(0, STORED | COPIED)
    reserve_kwh: Floats = _registration(0.0, STORED | COPIED)
    precondition_ms: Ints = _registration(0, STORED | COPIED)
    departure_guessed: Flags = _registration(False, STORED)
    driver: Ints = _registration(0, STORED)
    """A digest of the driver's name, which is not kept; zero for nobody."""
    capacity_kwh: Floats = _registration(0.0, STORED | BATTERY)
    """Zero if unknown."""
    soc_percent: Floats = _registration(-1.0, STORED | RESET)
    """As registered; negative if it was not."""
    target_soc_percent: Floats = _registration(-1.0, STORED | BATTERY)
    """Negative if the target is an energy."""
    soc_stored_kwh: Floats = _registration(0.0, STORED | RESET)
    """What the session had stored when `soc_percent` was registered."""
    wiring: Ints = _registration(0, STORED | COPIED)
    """Its phases, as `base/phases.py` numbers them."""
    confirms: Flags = _registration(False, STORED)
    """Its gateway says when the charger has accepted a setpoint."""
    discharge_milliwatt: Ints = _registration(0, STORED | BATTERY)
    """Zero unless it is a battery."""
    min_soc_percent: Floats = _registration(0.0, STORED | BATTERY)
    wear_per_kwh: Floats = _registration(0.0, STORED | BATTERY)
    closes_ms: Ints = _registration(FOREVER, STORED | COPIED)
    """When the session ends: at departure, or later for a device that may overstay."""
    missed_kwh: Floats = _registration(0.0, STORED | RESET | COPIED)
    """The shortfall at departure, for a device that stays on past it."""
    floor_ms: Ints = _registration(0, STORED)
    """Earlier readings belong to an earlier session."""

    # The device's own word, where a wish stands over it.
    overruled_departure_ms: Ints = _wish(0, STORED | RESET)
    overruled_target: Floats = _wish(-1.0, STORED | RESET)
    overruled_reserve_kwh: Floats = _wish(-1.0, STORED | RESET)

    # Energy drawn: `metered_kwh` up to the last reading, and what was asked for since.
    metered_kwh: Floats = _energy(0.0, STORED | RESET | COPIED)
    asked_kwh: Floats = _energy(0.0, STORED | RESET | COPIED)
    asked_h: Floats = _energy(0.0, STORED | RESET)
    counted_ms: Ints = _energy(0, STORED | COPIED)
    booked_kwh: Floats = _energy(0.0, RESET)
    """How much of the session is in the month's ledger."""
    drift_kwh: Floats = _energy(0.0, RESET)
    """How much more the meter has counted than the latest plan expected."""

    # The meter.
    read_ms: Ints = _meter(0, STORED | RESET | COPIED)
    """When its last reading was taken, on our clock."""
    cadence_ms: Ints = _meter(0, STORED | RESET | BATTERY)
    quiet_ms: Ints = _meter(FOREVER, RESET)
    """When the device will count as silent."""

    # The meter's clock.
    stamp_ms: Ints = _clock(0, RESET)
    stamp_heard_ms: Ints = _clock(0, RESET)
    skew_ms: Ints = _clock(0, STORED | RESET)
    """What to add to its stamps."""

    # The meter's power and state of charge.
    measured_kw: Floats = _reading(-1.0, STORED | RESET)
    power_distrusted: Flags = _reading(False, STORED | RESET)
    seen_offer_milliwatt: Ints = _reading(0, RESET)
    seen_offer_ms: Ints = _reading(0, RESET)
    """Since when readings have found about that offer in force."""
    read_soc_percent: Floats = _reading(-1.0, STORED | RESET)
    soc_gap_kwh: Floats = _reading(0.0, STORED | RESET | COPIED)
    """What the state of charge adds to the registered energy."""

    # The meter's register.
    register_state: NDArray[np.int8] = _register(np.int8(0), STORED | RESET)
    register_kwh: Floats = _register(0.0, STORED | RESET)
    lacks_register: Flags = _register(False, STORED | RESET)
    counts_charge: Flags = _register(False, STORED | RESET)
    """Its register is the state of charge, as energy drawn."""
    stray_kwh: Floats = _register(-1.0, STORED | RESET)
    """A reading out of line with the register: a glitch, or the first of a new count."""
    leap_kwh: Floats = _register(0.0, STORED | RESET)
    """The register's last step, if it was more than the device can draw between two readings."""
    step_kwh: Floats = _register(0.0, STORED | RESET)
    """The largest of those leaps."""
    moved_ms: Ints = _register(0, STORED | RESET)
    owed_kwh: Floats = _register(0.0, STORED | RESET)
    """The most that setpoints or power suggest for the time since the register moved."""
    bridged_kwh: Floats = _register(0.0, STORED | RESET)
    """The part of `metered_kwh` that the register has yet to confirm."""

    # How the car really behaves.
    car_state: NDArray[np.int8] = _car(np.int8(0), STORED | RESET | COPIED)
    cap_milliwatt: Ints = _car(0, STORED | RESET | COPIED, "cap_mw")
    """The most that a slow car is offered; zero for none."""
    uptake: Floats = _car(1.0, STORED | RESET | COPIED)
    """The share of its setpoint that the car really draws."""
    wakes_milliwatt: Ints = _car(0, STORED | RESET | COPIED)
    """The least that it is offered, since it has ignored less."""
    drew_milliwatt: Ints = _car(0, STORED | RESET)
    """The lowest offer under which it has drawn."""
    held_kw: Floats = _car(0.0, STORED | RESET)
    held_offer_kw: Floats = _car(0.0, STORED | RESET)
    """What it took and was offered in the trial that showed it to take less."""
    idle_h: Floats = _car(0.0, STORED | RESET)
    running: Flags = _car(False, RESET)
    """It has drawn since it was last without an offer."""
    due_again_ms: Ints = _car(0, STORED | RESET)
    lost_kwh: Floats = _car(0.0, STORED | RESET)
    """What it left of its offers while it was drawing."""
    trial_h: Floats = _car(0.0, RESET)
    trial_asked_kwh: Floats = _car(0.0, RESET)
    trial_drawn_kwh: Floats = _car(0.0, RESET)
    trial_measured_kwh: Floats = _car(0.0, RESET)

    # The margin that earlier sessions suggest, and how many of those there were.
    early_ms: Ints = _habit(0, STORED | COPIED)
    slowness: Floats = _habit(0.0, STORED | COPIED)
    driver_sessions: Ints = _habit(0, STORED)
    site_sessions: Ints = _habit(0, STORED)

    # What the latest plan wants.
    target: Ints = _plan(0, RESET | COPIED | PIECES)
    expiry_milliwatt: Ints = _plan(0, COPIED)
    shortfall_kwh: Floats = _plan(0.0, RESET | COPIED)
    pressed: Flags = _plan(False, RESET | COPIED)
    """Others' plans keep it short, or from being full by its margin."""
    threshold: Floats = _plan(np.nan, COPIED)
    excess: Floats = _plan(np.nan, COPIED)
    denied_kwh: Floats = _plan(0.0, COPIED)
    """Its part of what its circuit's plans may cost more, and give less, than the best. The
    `excess` is NaN where that is not known."""
    usual_excess: Floats = _plan(0.0, COPIED)
    """Its `excess` when its circuit was last planned whole."""
    plan_id: Ints = _plan(0, STORED)

    # What the device has been told, and so may be doing.
    untold: Flags = _published(False, STORED)
    """It has had no setpoint for its present registration."""
    held: Ints = _published(0, STORED | COPIED | PIECES)
    same_until_ms: Ints = _published(FOREVER)
    """Until then, what the device holds is its target."""
    valid_ms: Ints = _published(0, STORED | COPIED)
    held_expiry_milliwatt: Ints = _published(0, STORED | COPIED, "held_fallback_mw")
    told_milliwatt: Ints = _published(0, STORED | COPIED, "told_mw")
    told_shortfall_kwh: Floats = _published(0.0, STORED)
    steady_ms: Ints = _published(FOREVER, STORED | COPIED)
    """Until then, what the device holds is `told_milliwatt`."""
    switched_ms: Ints = _published(0, STORED | COPIED)
    stepped_ms: Ints = _published(0, STORED | RESET | COPIED)
    """When `told_milliwatt` last changed."""
    term_ms: Ints = _published(0)
    """The expiry that its setpoint shares with others; `valid_ms` may be a little later."""
    silent: Flags = _published(False, STORED | COPIED)
    """Its readings have stopped, so it may not be hearing its setpoints either."""
    superseded: Ints = _published(0, STORED | COPIED | PIECES, "doubt")
    """The most that the setpoints replaced since the last reading allowed."""
    batch: Ints = _published(0, STORED)
    due_ms: Ints = _published(FOREVER)
    urgency: NDArray[np.int8] = _published(np.int8(0))

    # What the device may still be doing by earlier setpoints.
    fading: Ints = _reaction(0, STORED | COPIED | PIECES)
    """What it may draw where that is more than it now holds."""
    fades_ms: Ints = _reaction(0, STORED | COPIED)
    """When that ends."""
    overdraw_milliwatt: Ints = _reaction(0, STORED | COPIED)
    """What its meter shows, while that is far above its setpoint."""
    faulted: Flags = _reaction(False, STORED | COPIED)
    """By its gateway's word, it does not follow."""
    fault: NDArray[np.object_] = _reaction(np.array("", dtype=object), STORED)
    sequence: Ints = _reaction(0, STORED)
    confirm_by_ms: Ints = _reaction(FOREVER, STORED)
    """FOREVER unless a confirmation is awaited."""

    # What a battery holds at `charge_ms`, what it first held, and what it has drawn less fed.
    stored_kwh: Floats = _charge(np.nan, STORED | RESET | BATTERY)
    first_kwh: Floats = _charge(np.nan, STORED | RESET | BATTERY)
    net_kwh: Floats = _charge(0.0, STORED | RESET | BATTERY)
    charge_ms: Ints = _charge(0, STORED | BATTERY)

    # A battery's readings.
    battery_kw: Floats = _battery(np.nan, RESET)
    dependable: Flags = _battery(False, STORED | RESET | BATTERY)
    """Its meter would confirm a discharge, so a plan may count on one."""
    vouched_ms: Ints = _battery(0)
    """Until then its last reading vouches for its power."""
    doubted_ms: Ints = _battery(0, RESET)
    """Until then it is not counted on, since it has not fed as it was told."""

    # A discharge is a schedule of its own, in positive numbers: as planned, as the export envelope
    # grants it, and as told. `storage/plans.py` explains the rest of a battery's plan.
    feed_plan: Ints = _plan(0, RESET | BATTERY | PIECES)
    intent: Ints = _plan(0, RESET | BATTERY | PIECES)
    """The charging that is planned, where `target` lacks what waits for a confirmed discharge."""
    discharge_above: Floats = _plan(np.nan, BATTERY)
    leaned_on: Flags = _plan(False, RESET)
    follow_draw_milliwatt: Ints = _plan(0)
    follow_feed_milliwatt: Ints = _plan(0)
    follow_ms: Ints = _plan(0, RESET)
    feed_granted: Ints = _export(0, RESET | PIECES)
    feed_tenable: Ints = _export(0, RESET | PIECES)
    """As much of what it holds as limits on export let it keep up."""
    feed_held: Ints = _discharge(0, STORED | BATTERY | PIECES)
    told_feed_milliwatt: Ints = _discharge(0, STORED | BATTERY)
    turned_ms: Ints = _discharge(0)
    """When its signed power last changed."""
    former: Ints = _discharge(0, PIECES)
    """The signed powers that it was told before, each until it has had its time to react."""
    support: Ints = _discharge(0, BATTERY | PIECES)
    """The part of its discharge that is confirmed, and is room for charging."""

    pieces: PieceStore
    has_batteries = False
    """Whether any device has ever been one. A fleet without does none of their work."""

    def live(self) -> Flags:
        return self.stage >= UNPLANNED

    def frozen(self, tree: SiteTree, rows: Ints | slice = slice(None)) -> Flags:
        """Under a limit, a device that may not follow keeps what it holds, and is not planned."""
        astray = self.silent[rows] | self.faulted[rows]
        return np.asarray(
            astray & (self.stage[rows] >= UNPLANNED) & tree.under_limit[self.node[rows]]
        )

    def connections(self, tree: SiteTree, rows: Ints) -> Connections:
        return Connections.of(tree, self.node[rows], self.wiring[rows], self.rated_milliwatt[rows])

    def usable_milliwatt(self, rows: Ints) -> Ints:
        cap = self.cap_milliwatt[rows]
        return np.where(cap > 0, cap, self.rated_milliwatt[rows])


COLUMNS = {name: column for name, column in vars(Columns).items() if isinstance(column, Column)}


def columns_with(use: Use) -> dict[str, Column]:
    return {name: column for name, column in COLUMNS.items() if use in column.use}
