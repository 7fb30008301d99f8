"""Decides when a loop's checkpoint is worth storing, and when its learning state is. No I/O and no clock.

The two allowances below come to under 20 MB on the worst day at the default interval, for an SD card.
"""

import secrets
import weakref
from math import ceil, inf
from typing import NamedTuple, Self

from service.loop.checkpoint import Checkpoint
from service.runtime.runner import Runner

# Bytes. A disk writes no less.
BLOCK = 4096
# For checkpoints: blocks an interval, which leaves one in five for requests, and blocks in a burst.
CHECKPOINT_RATE, CHECKPOINT_BURST = 1.25, 16
# For the learning state, in blocks an interval.
LEARNING_RATE = 0.25
# Blocks by which it may run ahead of that: for a new model, and for anything else, which must leave some.
MODEL_BURST, OTHER_BURST = 256, 128
# Intervals after which it is stored again: half an hour by default, and two minutes while there is no model,
# when the data are all that the loop has.
REFRESH, REFRESH_WITHOUT_MODEL = 60, 4


class Fingerprint(NamedTuple):
    """Enough of a loop to tell whether it has changed. Its clocks and counters move on regardless."""

    facts: str
    samples: int
    inputs: int
    basis: tuple[object, ...]
    """What a learning state must share with the checkpoint that it completes."""
    phase: tuple[object, ...]
    has_model: bool
    faulted: bool
    """Then it has no learning state."""

    @classmethod
    def of(cls, runner: Runner, checkpoint: Checkpoint) -> Self:
        loop, facts = runner.loop, checkpoint["facts"]
        totals = loop.event_log.totals
        # As text, in which one NaN equals another.
        text = repr((facts | {"samples": 0, "edition": 0}, loop.event_log.revision))
        # A runner keeps its settings for life. In standby, the owner may have replaced what we stored.
        basis = weakref.ref(runner), totals.get("resumed"), repr(facts["model"]), totals.get("fault")
        phase = loop.tuner.phase, totals.get("fallback")
        has_model, faulted = facts["model"] is not None, bool(loop.interlock.fault)
        return cls(text, facts["samples"], runner.inputs, basis, phase, has_model, faulted)

    def differs_from(self, old: "Fingerprint") -> bool:
        # Samples of a held value, with no message behind them, are not news.
        sampled = self.samples != old.samples and self.inputs != old.inputs
        return sampled or (self.facts, self.basis, self.phase) != (old.facts, old.basis, old.phase)


class Save(NamedTuple):
    fingerprint: Fingerprint
    learning: bool
    """Whether the learning state is stored first."""
    tag: str | None
    """Of the learning state that the checkpoint is to name."""


class Allowance:
    """A leaky bucket."""

    def __init__(self, per_second: float) -> None:
        self._per_second, self._paid_off = per_second, -inf

    def debt(self, now: float) -> float:
        return max(self._paid_off - now, 0.0) * self._per_second

    def spend(self, now: float, amount: int, most: float = inf) -> None:
        self._paid_off = now + min(self.debt(now) + amount, most) / self._per_second


class SavePlan:
    """For one loop, and one place that it is stored in."""

    def __init__(self, interval: float) -> None:
        self._checkpoints = Allowance(CHECKPOINT_RATE / interval)
        self._learning = Allowance(LEARNING_RATE / interval)
        self._saved: Fingerprint | None = None
        self._learned: Save | None = None
        self._interval, self._learned_at = interval, -inf

    def forget(self) -> None:
        """What was stored may be gone."""
        self._saved = self._learned = None

    def is_current(self, fingerprint: Fingerprint) -> bool:
        return self._saved is not None and not fingerprint.differs_from(self._saved)

    def decide(self, now: float, fingerprint: Fingerprint, urgent: bool, busy: bool = False) -> Save | None:
        """What to store now. An `urgent` change is stored whatever has been spent. While the writer is
        `busy`, the learning state waits for a later turn."""
        if self.is_current(fingerprint) or (not urgent and self._checkpoints.debt(now) > CHECKPOINT_BURST):
            return None
        if fingerprint.faulted:
            return Save(fingerprint, False, None)
        learned = self._learned
        if learned is None or learned.fingerprint.basis != fingerprint.basis:
            tag, wanted, burst = None, True, MODEL_BURST
        else:
            refresh = self._interval * (REFRESH if fingerprint.has_model else REFRESH_WITHOUT_MODEL)
            wanted = learned.fingerprint.phase != fingerprint.phase or now >= self._learned_at + refresh
            tag, burst = learned.tag, OTHER_BURST
        if wanted and (urgent or not busy) and self._learning.debt(now) <= burst:
            return Save(fingerprint, True, secrets.token_hex(8))
        return Save(fingerprint, False, tag)

    def record(self, now: float, save: Save, size: int, learning_size: int) -> None:
        """`save` is done, in so many bytes."""
        blocks = ceil(size / BLOCK)
        # Bounded, so that a run of urgent saves does not hold back the periodic ones for long.
        self._checkpoints.spend(now, blocks, most=CHECKPOINT_BURST + 2 * blocks)
        self._learning.spend(now, ceil(learning_size / BLOCK))
        self._saved = save.fingerprint
        if save.learning:
            self._learned, self._learned_at = save, now
        elif save.tag is None:
            self._learned = None
