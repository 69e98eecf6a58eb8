"""The kinds of signal. Topics, feeds, validation and storage all follow this table."""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

PRICE_UNITS = ("per_kwh", "cents_per_kwh", "per_mwh")
POWER_UNITS = ("kw", "w", "mw")
CARBON_UNITS = ("g_per_kwh", "kg_per_kwh")


class Role(Enum):
    """Which part of `control/signals` a signal belongs to."""

    TARIFF = auto()
    LIMIT = auto()
    DEMAND = auto()
    TARGET = auto()
    METER = auto()
    """Readings of the moment. Only what follows from them is kept."""


class Kind(NamedTuple):
    role: Role
    units: tuple[str, ...]
    """Its own comes first."""
    of_fleet: bool = True
    of_sites: bool = True
    signed: bool = True


KINDS = {
    "price": Kind(Role.TARIFF, PRICE_UNITS),
    "export_price": Kind(Role.TARIFF, PRICE_UNITS),
    "carbon": Kind(Role.TARIFF, CARBON_UNITS, of_sites=False, signed=False),
    "demand": Kind(Role.DEMAND, POWER_UNITS),
    "limit": Kind(Role.LIMIT, POWER_UNITS, signed=False),
    "target": Kind(Role.TARGET, POWER_UNITS, of_sites=False),
    "meter": Kind(Role.METER, (*POWER_UNITS, "a")),
}


class Signal(NamedTuple):
    """Its key is `WORD` or `sites/NAME/WORD`, and then `+FEED` for a part that a feed adds."""

    word: str
    site: str | None = None
    part: str | None = None

    @staticmethod
    def of(key: str) -> Signal:
        """The word is empty if the key is no signal's."""
        name, plus, part = key.partition("+")
        match name.split("/"):
            case [word] if word in KINDS and KINDS[word].of_fleet:
                return Signal(word, None, part if plus else None)
            case ["sites", site, word] if word in KINDS and KINDS[word].of_sites:
                return Signal(word, site, part if plus else None)
        return Signal("")

    @property
    def kind(self) -> Kind:
        return KINDS[self.word]

    @property
    def key(self) -> str:
        name = self.word if self.site is None else f"sites/{self.site}/{self.word}"
        return name if self.part is None else f"{name}+{self.part}"


def signal_names() -> str:
    """All of them, for a message."""
    own = [word for word, kind in KINDS.items() if kind.of_fleet]
    return ", ".join(own + [f"sites/NAME/{word}" for word, kind in KINDS.items() if kind.of_sites])
