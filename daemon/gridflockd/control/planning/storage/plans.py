"""What a plan says of batteries beyond their charging."""

from dataclasses import dataclass

from gridflockd.control.base.curves import Flags, Floats, Ints, Pieces


@dataclass(frozen=True, slots=True)
class Following:
    """How much each device may draw or feed to bring its main meter to zero, up to `until_ms`."""

    draw_milliwatt: Ints
    """Negative for one that is to sell, whatever the load."""
    feed_milliwatt: Ints
    until_ms: Ints


@dataclass(frozen=True, slots=True)
class BatteryPlans:
    """For each row of a proposal."""

    feed: Pieces
    intent: Pieces
    """The whole charging of those that get only a part of it until a discharge is confirmed."""
    discharge_above: Floats
    leaned_on: Flags
    """Devices under its limits are planned on room that only a discharge makes."""
    following: Following
