"""The start of a connection: wait for the boot, ask little, and set the default profile."""

import logging
from collections import deque
from enum import Enum, auto
from functools import partial

from gridflockd.ocpp.station.context import NEVER, Context, Request
from gridflockd.ocpp.station.profiles import Profiles, fit
from gridflockd.ocpp.wire.frames import Answer, Result
from gridflockd.ocpp.wire.samples import CURRENT, ENERGY, POWER, STATE_OF_CHARGE

log = logging.getLogger(__name__)

BOOT_WAIT_S = 5.0
READING_INTERVAL_S = 60
DEFAULT_RETRY_S = 300.0
# Profiles queue behind these questions, which some stations never answer.
QUESTION_TIMEOUT_S = 5.0


class Stage(Enum):
    AWAITING_BOOT = auto()
    """Some stations hang up if they are asked anything first."""
    ASKING = auto()
    READY = auto()


class Setup:
    def __init__(self, context: Context, now: float) -> None:
        self._context = context
        self._stage = Stage.AWAITING_BOOT
        self._boot_due = now + BOOT_WAIT_S
        self._questions: deque[Request] = deque()
        self._chores: deque[Request] = deque()
        self._default_set: float | None = None
        self._default_due = now
        self.profiles = Profiles(context)
        self.default_refusal: str | None = None

    @property
    def is_ready(self) -> bool:
        return self._stage is Stage.READY

    def proceed(self) -> None:
        """The station has booted, or shows by a transaction that it will not."""
        if self._stage is Stage.AWAITING_BOOT:
            self._stage = Stage.ASKING
            self._questions += [
                Request(order, self._learn, QUESTION_TIMEOUT_S)
                for order in self._context.dialect.ask_abilities()
            ]

    def due(self, now: float) -> float:
        due = self._boot_due if self._stage is Stage.AWAITING_BOOT else self._default_due
        return due if due > now else NEVER

    def request(self, now: float) -> Request | None:
        """What must be done before any transaction gets a profile."""
        context = self._context
        if self._stage is Stage.AWAITING_BOOT:
            if now < self._boot_due:
                return None
            if context.state.nameplate is None:
                order = context.dialect.trigger_boot()
                self._questions.append(Request(order, timeout_s=QUESTION_TIMEOUT_S))
            self.proceed()
        if self._questions:
            return self._questions.popleft()
        if self._stage is Stage.ASKING:
            self._stage = Stage.READY
            self._chores += self._metering()
        default_kw = self._default_kw()
        if default_kw == self._default_set or now < self._default_due:
            return None
        limits = fit(context, [(now, default_kw)], context.kw_per_a, None)
        then = partial(self._default_answered, default_kw, limits.in_kw(0.0)[0][1])
        return self.profiles.offer(limits, None, then, now)

    def chore(self) -> Request | None:
        """What can wait until nothing else is due."""
        return self._chores.popleft() if self._chores else None

    def _learn(self, answer: Answer | None, now: float) -> None:
        if isinstance(answer, Result):
            self._context.dialect.read_abilities(answer.payload, self._context.state.abilities)
            self._context.dirty = True

    def _default_kw(self) -> float:
        """What a car may draw before it has a plan: under any limit, nothing."""
        context, state = self._context, self._context.state
        if state.upstream.caps or state.abilities.periods == 1:
            return 0.0
        if context.config.default_a is not None:
            return context.config.default_a * context.kw_per_a
        bounded = context.under_limit or context.settings.fallback == "zero"
        return 0.0 if bounded else context.rated_kw

    def _default_answered(
        self, wanted_kw: float, held_kw: float, refusal: str | None, now: float
    ) -> None:
        context = self._context
        if refusal is None:
            self._default_set, context.state.default_kw = wanted_kw, held_kw
        else:
            self._default_due, context.state.default_kw = now + DEFAULT_RETRY_S, None
            if self.default_refusal is None:
                facts = {"station": context.id, "reason": refusal}
                log.warning("default profile not taken", extra=facts)
        self.default_refusal, context.dirty = refusal, True

    def _metering(self) -> list[Request]:
        """Few measurands, and only where needed: some stations accept any list and then reboot."""
        context, requests = self._context, []
        dialect, abilities = context.dialect, context.state.abilities
        present = [name.strip() for name in (abilities.measurands or "").split(",") if name.strip()]
        needed = [ENERGY, POWER, *([STATE_OF_CHARGE] if context.config.dc_kw else [])]

        def listing(names: list[str]) -> str:
            return ",".join(dict.fromkeys([*present, *names]))

        def settle_for_less(answer: Answer | None, now: float) -> Request | None:
            refused = answer is not None and not dialect.is_accepted(answer)
            order = dialect.set_measurands(listing([ENERGY, POWER]))
            return Request(order, timeout_s=QUESTION_TIMEOUT_S) if refused else None

        if not set(needed) <= set(present):
            wanted = listing(needed if context.config.dc_kw else [*needed, CURRENT])
            requests.append(
                Request(dialect.set_measurands(wanted), settle_for_less, QUESTION_TIMEOUT_S)
            )
        if not 0 < (abilities.interval_s or 0) <= READING_INTERVAL_S:
            order = dialect.set_interval(READING_INTERVAL_S)
            requests.append(Request(order, timeout_s=QUESTION_TIMEOUT_S))
        return requests
