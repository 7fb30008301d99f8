"""The timing and size of the steps that seek a first answer from an unknown plant. Times are samples."""

from dataclasses import dataclass

# The command is left alone for the first, to show the drift. Then each step lasts longer than the one before.
BASELINE, FIRST_DWELL, DWELL_GROWTH, LONGEST_DWELL = 8, 12.0, 1.4, 4000.0
# A step is rounded off over this share of its dwell, so that a delay need not be known exactly.
ROUNDING = 1 / 6
# Silence after which the user is told.
WORRYING_SILENCE = 192
# Steps double after each of the first far from the setpoint, and once after the second on a plant at rest.
FAR_SILENCE, NEAR_SILENCE = 192, 1200
# An output that drifts by this share of its range during the baseline cannot wait for small steps to show.
CLEAR_DRIFT, URGENT_GROWTH = 0.007, 3
# A slow answer hardly shows from one sample to the next. From each silence on, so many are averaged.
DECIMATIONS = ((2400, 64), (384, 16), (96, 4), (0, 1))
# An output that moves within one round is restless, and long steps would be lost in its drift. It gets this
# many rounds of short steps, each larger, at the start of each cycle.
ROUND, SHORT_ROUNDS, CYCLE = 384, 3, 3600


@dataclass(eq=False)
class StepSearch:
    origin: float
    """The first reading."""
    moved_at: int | None = None
    dwell: float = BASELINE
    silence: int = 0
    far_silence: int = 0
    urgent: bool = False
    """Before any step, the output was leaving its setpoint under a command at its limit."""

    @property
    def reason(self) -> str:
        if self.silence >= WORRYING_SILENCE:
            return "there is no response to the command yet; check the actuator"
        return "stepping the command to find how it acts"

    @property
    def restless(self) -> bool:
        return self.moved_at is not None and self.moved_at < ROUND

    @property
    def dead_time(self) -> float:
        """At most: how long the output took to move at all."""
        return min(max((self.moved_at or 0) - BASELINE, 2), ROUND)

    @property
    def _round(self) -> int | None:
        """Which round of short steps this is, if it is one."""
        number = self.silence % CYCLE // ROUND
        return number if self.restless and number < SHORT_ROUNDS else None

    @property
    def waited(self) -> int:
        """Since the steps last began from their shortest."""
        return self.silence if self._round is None else self.silence % CYCLE % ROUND

    def note_movement(self, y: float, least: float, now: int) -> None:
        if self.moved_at is None and abs(y - self.origin) > least:
            self.moved_at = now

    def restart(self) -> None:
        self.dwell, self.silence, self.far_silence, self.urgent = min(self.dwell, BASELINE), 0, 0, False

    def advance(self, far: bool) -> bool:
        """One more sample with no answer. True when the user should hear of it."""
        self.silence, self.far_silence = self.silence + 1, self.far_silence + 1 if far else 0
        if not self.waited:
            self.dwell = BASELINE
        return self.silence == WORRYING_SILENCE

    def lengthen(self, decimation: int) -> None:
        self.dwell = min(max(self.dwell * DWELL_GROWTH, FIRST_DWELL, 4 * decimation), LONGEST_DWELL)

    def decimation(self, present: int) -> int:
        due = next(decimation for silence, decimation in DECIMATIONS if self.waited >= silence)
        return due if self._round else max(due, present)

    def growth(self, samples: int) -> float:
        """The steps' size, over the usual. The first are smaller, in case the plant is strong."""
        at_rest = self.moved_at is None and self.silence > NEAR_SILENCE
        factor = max(2 ** min(self.far_silence // FAR_SILENCE, 4), 1 + (self._round or 0), 1 + at_rest)
        if self.urgent:
            return float(max(factor, URGENT_GROWTH))
        return float(factor * min(samples / (3 * FIRST_DWELL) + 0.2, 1.0))

    def towards(self, level: float, last: float) -> float:
        return last + (level - last) / max(ROUNDING * self.dwell, 1.0)
