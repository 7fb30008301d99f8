"""Excites an unknown plant with several channels within bounds, one command at a time."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from estimators.jit import Matrix, Vector
from service.loop.tuner.commissioning.fence import Fence
from service.loop.tuner.commissioning.first_step import DEAD_SILENCE, FIRST_WAIT, FirstStep
from service.loop.tuner.commissioning.listening import LONGEST_LISTEN, Baseline, Listening
from service.loop.tuner.commissioning.relay import Relay
from service.loop.tuner.history import History
from service.loop.tuner.setup import Events, Setup

# As multiples of the allowed excursion: what counts as an answer, the first step, and the largest.
THRESHOLD, FIRST_STEP, LARGEST_STEP = 1 / 5, 1 / 3, 2.0
# Readings are smoothed until the threshold is this many deviations of what noise is left.
CLEARANCE = 6.0
# Samples of silence after which the user is told.
WORRYING_SILENCE = 8 * FIRST_WAIT


@dataclass(eq=False)
class OpenLoopTest:
    excursion: float
    sign: float
    """Of the gain, if the user gave it; else 0."""
    rest: Vector
    """Where each command stays while it is not being tested."""
    latest: Matrix
    """The last three readings."""
    smooth: Vector
    smoothing: float = 1.0
    stage: Listening | FirstStep | Relay = field(default_factory=Listening)
    fence: Fence | None = None
    command: int = 0
    tested: int = 0
    failures: int = 0
    breaches: int = 0
    elapsed: int = 0
    """Samples since this command's test began."""

    @classmethod
    def starting(cls, excursion: float, sign: float, y: Vector, commands: Vector) -> Self:
        return cls(excursion, sign, np.clip(commands, 0, 1), np.array([y, y, y]), y.copy())

    @property
    def complete(self) -> bool:
        """Every command has been through a whole relay test, or through failures that tell as much."""
        return self.tested + self.breaches // 2 >= len(self.rest)

    @property
    def needs_all_its_data(self) -> bool:
        return isinstance(self.stage, Relay) and not self.complete

    @property
    def reason(self) -> str:
        which = "the command" if len(self.rest) == 1 else f"command {self.command + 1}"
        stage = self.stage
        if isinstance(stage, Listening):
            doing = "waiting for the plant to settle" if stage.settling else "measuring noise and drift"
            return f"Commissioning: holding the command and {doing}."
        if isinstance(stage, Relay):
            return f"Commissioning: swinging {which} to learn the plant's response (swing {stage.legs + 1})."
        if stage.age >= WORRYING_SILENCE and not stage.faint:
            return f"Commissioning: no response to {which} after {stage.age} samples; check the actuator."
        return f"Commissioning: stepped {which} by {stage.size:.0%} of its range and waiting for a response."

    def next_commands(
        self, history: History, setpoint: Vector, _: Vector, setup: Setup, events: Events
    ) -> Vector:
        return self._step(history.held[: setup.outputs], setup.test_centre(setpoint, self.excursion), events)

    def hold(self) -> Vector:
        self._pause()
        return self.rest.copy()

    def observe(self, y: Vector, inputs: Vector, learn: bool) -> None:
        pass

    def gap(self) -> None:
        pass

    def pause(self) -> None:
        self._pause()

    def repeat(self) -> None:
        self.tested = self.breaches = 0

    def outruns(self, stride: int) -> bool:
        return False

    def overridden(self, commands: Vector) -> None:
        self.rest = commands.clip(0, 1)
        self._pause()

    def _step(self, y: Vector, setpoint: Vector, events: Events) -> Vector:
        self.latest[self.elapsed % 3] = y
        self.elapsed += 1
        # The median of three removes a spike before it can switch the relay.
        median = np.sort(self.latest, axis=0)[1]
        self.smooth = self.smooth + self.smoothing * (median - self.smooth)
        if isinstance(self.stage, Listening):
            if baseline := self.stage.step(y, setpoint, THRESHOLD * self.excursion):
                self._begin_step(baseline, setpoint)
        elif isinstance(self.stage, FirstStep):
            self._await_answer(self.stage, events)
        commands = self.rest.copy()
        if isinstance(self.stage, FirstStep):
            commands[self.command] += self.stage.direction * self.stage.size
        elif isinstance(self.stage, Relay):
            commands[self.command] = self.stage.step(self.smooth)
            self._review_relay(self.stage, events)
        return commands

    def _begin_step(self, baseline: Baseline, setpoint: Vector) -> None:
        rest, threshold = float(self.rest[self.command]), THRESHOLD * self.excursion
        direction = 1.0 if rest < 0.5 else -1.0
        if self.sign and abs(setpoint[0] - baseline.level[0]) > threshold:
            direction = self.sign * math.copysign(1, setpoint[0] - baseline.level[0])
        if self.failures % 2:
            direction = -direction
        # After each breach of the fence, the steps are half as large.
        excursion = self.excursion * (1 if baseline.slope.any() else 0.5 ** min(self.breaches, 3))
        first = FIRST_STEP * excursion * (2 if baseline.slope.any() else 1)
        if not 0 <= rest + 2 * direction * first <= 1:
            direction = 1.0 if rest < 0.5 else -1.0
        largest = min(LARGEST_STEP * excursion, 1 - rest if direction > 0 else rest)
        kept = min(threshold / (CLEARANCE * baseline.noise.max()), 1.0) ** 2
        self.smoothing = 2 * kept / (1 + kept)
        # From a limit, the only way is towards the setpoint, and the further that is the more room there is.
        room = 0.0 if 0 < rest < 1 else float(np.abs(setpoint - baseline.level).min()) / self.excursion
        usual = 2 * FIRST_STEP * excursion
        sizes = [min(size, largest) for size in (first, usual, usual * (1 + room))]
        self.fence = Fence.around(
            baseline.level, setpoint, self.excursion, float(np.abs(baseline.slope).max())
        )
        self.stage = FirstStep(
            baseline, direction, sizes[0], sizes[1], sizes[2], largest, threshold, np.zeros(len(setpoint))
        )

    def _await_answer(self, stage: FirstStep, events: Events) -> None:
        answer = stage.step(self.smooth)
        if answer and answer[1] * stage.direction * self.sign < 0:
            self._restart("The measurement moved against the configured sign", events)
        elif answer:
            rest = float(self.rest[self.command])
            self.stage = Relay.after(stage, *answer, self.smooth, rest, LARGEST_STEP * self.excursion)
        elif self._is_outside():
            self._breach(events)
        elif stage.age == WORRYING_SILENCE and not stage.faint:
            events.append(("no_response", self.reason))
        elif stage.age >= DEAD_SILENCE:
            events.append(("no_response", "The command has no visible effect, so its test starts again."))
            self.failures += 1
            self._next_command()

    def _review_relay(self, relay: Relay, events: Events) -> None:
        if self._is_outside():
            self._breach(events)
        elif relay.has_told_enough:
            self.tested += 1
            # The last command keeps swinging for a round, which gives the first model something to predict.
            if len(self.rest) > 1 and self.tested != len(self.rest):
                self.rest[self.command] = relay.bias
                self._next_command()

    def _is_outside(self) -> bool:
        return self.fence is not None and self.fence.is_breached(self.smooth)

    def _breach(self, events: Events) -> None:
        self.breaches += 1
        self._restart("The measurement went beyond the allowed excursion", events)

    def _restart(self, why: str, events: Events) -> None:
        """Go back to the starting command. A longer listen tells a slow drift from a response."""
        events.append(("commissioning_restarted", f"{why}, so the command is back at its starting value."))
        self.stage = Listening(min(self.elapsed * (1 + self.failures), LONGEST_LISTEN), self._pipeline())
        self.failures, self.smoothing, self.elapsed = self.failures + 1, 1.0, 0

    def _pipeline(self) -> int:
        """A drifting plant cannot be left to itself for that long."""
        drifting = self.fence is not None and self.fence.drift > 0
        return self.stage.patience if isinstance(self.stage, Relay) and not drifting else 0

    def _pause(self) -> None:
        """The plant is not answering its command for now, so this command's test has to begin again."""
        if not isinstance(self.stage, Listening) or self.stage.age:
            self.stage, self.smoothing = Listening(pipeline=self._pipeline()), 1.0

    def _next_command(self) -> None:
        self.command = (self.command + 1) % len(self.rest)
        self.stage, self.smoothing, self.elapsed = Listening(pipeline=self._pipeline()), 1.0, 0
