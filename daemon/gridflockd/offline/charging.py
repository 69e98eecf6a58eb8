"""Who drew how much power when: what every planner and policy produces."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridflockd.files.numbers import Floats

_SAME_POWER_KW = 1e-9


class Charging(NamedTuple):
    """Stretches of constant power, ordered by session and time. Times are Unix seconds."""

    session: NDArray[np.int64]
    start_s: Floats
    end_s: Floats
    power_kw: Floats

    @classmethod
    def of(cls, stretches: Iterable[tuple[int, float, float, float]] | Floats) -> "Charging":
        """Sort rows of (session, start, end, power), and join those that continue each other.

        Times are rounded to the millisecond, as on the wire, which keeps hand-overs hand-overs.
        """
        rows = stretches if isinstance(stretches, np.ndarray) else list(stretches)
        table = np.array(rows, dtype=np.float64).reshape(-1, 4)
        table[:, 1:3] = np.round(table[:, 1:3] * 1000) / 1000
        table = table[(table[:, 2] > table[:, 1]) & (table[:, 3] > _SAME_POWER_KW)]
        session, start_s, end_s, power_kw = table[np.lexsort((table[:, 1], table[:, 0]))].T
        opens = np.ones(len(session), dtype=np.bool_)
        opens[1:] = (
            (session[1:] != session[:-1])
            | (start_s[1:] != end_s[:-1])
            | (np.abs(np.diff(power_kw)) > _SAME_POWER_KW)
        )
        closes = np.roll(opens, -1)
        return cls(session[opens].astype(np.int64), start_s[opens], end_s[closes], power_kw[opens])

    def weighted(self, shares: ArrayLike) -> "Charging":
        """Each session's power times its share, without those that have none."""
        share = np.asarray(shares, dtype=np.float64)[self.session]
        kept, power_kw = share > 0, self.power_kw * share
        return Charging(self.session[kept], self.start_s[kept], self.end_s[kept], power_kw[kept])

    def drawn_kwh(self, sessions: int) -> Floats:
        energy_kwh = self.power_kw * (self.end_s - self.start_s) / 3600
        return np.bincount(self.session, energy_kwh, minlength=sessions).astype(np.float64)

    def starts(self) -> int:
        """How often a charger goes from off to on."""
        continues = (self.session[1:] == self.session[:-1]) & (self.start_s[1:] == self.end_s[:-1])
        return len(self.session) - int(continues.sum())

    def load(self, edges_s: Floats) -> tuple[Floats, Floats]:
        """Every instant at which a slot or a stretch begins or ends, and the power in between."""
        times_s = np.unique(np.concatenate([edges_s, self.start_s, self.end_s]))
        rises, falls = (
            np.bincount(times_s.searchsorted(moments), self.power_kw, minlength=len(times_s))
            for moments in (self.start_s, self.end_s)
        )
        return times_s, np.maximum(np.cumsum(rises - falls)[:-1], 0.0)

    def mean_kw(self, edges_s: Floats) -> Floats:
        times_s, power_kw = self.load(edges_s)
        return means(times_s, power_kw, edges_s)


class Storing(NamedTuple):
    """What batteries drew and fed. Their `session` is their place in the configuration."""

    drawn: Charging
    fed: Charging

    @classmethod
    def of(cls, stretches: Floats) -> "Storing":
        """From rows as for `Charging.of`, in which a discharge is negative."""
        return cls(Charging.of(stretches), Charging.of(stretches * [1, 1, 1, -1]))

    def behind(self, cars: Charging, sessions: int) -> Charging:
        """The cars' stretches, and then the batteries' signed ones as further sessions."""
        own = np.vstack([np.column_stack(self.drawn), np.column_stack(self.fed) * [1, 1, 1, -1]])
        own = own[np.lexsort((own[:, 1], own[:, 0]))] + [sessions, 0, 0, 0]
        session, start_s, end_s, power_kw = np.vstack([np.column_stack(cars), own]).T
        return Charging(session.astype(np.int64), start_s, end_s, power_kw)


NO_STORING = Storing.of(np.zeros((0, 4)))


def means(times_s: Floats, values: Floats, edges_s: Floats) -> Floats:
    """The mean of a step function between each pair of edges."""
    so_far = np.append(0.0, np.cumsum(values * np.diff(times_s)))
    within: Floats = np.diff(np.interp(edges_s, times_s, so_far))
    return within / np.diff(edges_s)
