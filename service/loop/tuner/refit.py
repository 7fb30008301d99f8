"""Finds a structure by a batch fit of every output from a few starting points, a bounded slice each row."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from estimators.batch.process_coordinates import WIDTH, coordinates, prior_precision
from estimators.batch.process_fit import ProcessFit
from estimators.batch.process_guess import FAMILIES, guess
from estimators.batch.process_likelihood import Record
from estimators.jit import Vector
from estimators.models.process import Process, loaded_channel
from service.loop.tuner.model_estimate import ModelEstimate, process_model
from service.loop.tuner.noise import noise_level

# Rows put through the filter in one slice: about a millisecond.
SLICE = 11_000
# Starting points other than the families of `guess`, which count from 0.
PRESENT, UNBROKEN, NEARBY, PLAINER = range(-4, 0)
GUESSES = tuple(range(len(FAMILIES)))
# For each purpose of a fit: how far each number may move on its own, and where the fit starts from.
Purpose = Literal["initial", "first", "change", "transient", "renewal"]
PLANS: dict[Purpose, tuple[float, tuple[int, ...]]] = {
    "initial": (2.0, GUESSES),
    "first": (2.0, (UNBROKEN, PLAINER)),
    "change": (0.12, (NEARBY, UNBROKEN)),
    "transient": (0.12, (PRESENT,)),
    "renewal": (0.5, (PRESENT,)),
}
# Changes of gain and pace that are tried as starting points. A fit finds its own way between them.
NEARBY_CHANGES = [(gain, pace) for gain in (0.4, 1.0, 2.2) for pace in (0.5, 0.7, 1.0, 1.4, 2.0)]
# A fit has news if it moved this many standard errors, in all. Chance alone moves it about two.
NEWS = 3.5
# While a disturbance is first being learned, the commands' channels are held this much more firmly. Feedback
# makes the commands mirror the disturbance, so the data fix little more than the ratio of their effects.
FIRMER = 1000.0
# An input that varies by this share of its range is moving, even if it switches as fast as noise.
CLEARLY_MOVING = 0.01


def has_moved(signal: Vector) -> bool:
    """Whether an input did more than its own noise."""
    return bool(signal.std() > min(2 * noise_level(signal), CLEARLY_MOVING))


@dataclass(eq=False)
class Refit:
    purpose: Purpose
    records: list[Record]
    start: ModelEstimate
    """A channel with no gain is one of which nothing is known."""
    sign: float
    tried: int = 0
    fit: ProcessFit | None = None
    best: ProcessFit | None = None
    finished: list[ProcessFit] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._moved = [j < self.start.commands or has_moved(u) for j, u in enumerate(self.records[0].u)]
        self._looseness, self._starts = PLANS[self.purpose]
        if GUESSES[0] not in self._starts and any(self._unknown(row) for row in self.start.processes):
            self._starts += GUESSES

    def _unknown(self, row: list[Process]) -> list[int]:
        return [j for j, process in enumerate(row) if self._moved[j] and not process.gain]

    @property
    def is_done(self) -> bool:
        return len(self.finished) == len(self.records)

    @property
    def has_news(self) -> bool:
        return any(self._unknown(row) for row in self.start.processes) or any(
            f.distance() > NEWS for f in self.finished
        )

    @property
    def result(self) -> ModelEstimate:
        start, processes = self.start, [fit.processes for fit in self.finished]
        drift, noise = np.array([[fit.drift, fit.noise] for fit in self.finished]).T.copy()
        uncertainty = max(float(fit.uncertainty(start.commands).max()) for fit in self.finished)
        found = start.with_model(process_model(processes, start.model.sample_time), processes)
        return replace(found, drift=drift, noise=noise, uncertainty=uncertainty, source="batch")

    def advance(self) -> None:
        spent = 0
        while spent < SLICE and not self.is_done:
            record = self.records[len(self.finished)]
            if self.fit is None:
                start = self._starts[self.tried]
                self.fit = self._start(start)
                spent += (30 if start == NEARBY or start in GUESSES else 4) * (record.u.size + 100)
                continue
            self.fit.advance()
            spent += (len(self.fit.x) + 3) * (len(record.y) + 100)
            if self.fit.done:
                self._conclude(self.fit)

    def _conclude(self, fit: ProcessFit) -> None:
        if self.best is None or fit.cost < self.best.cost:
            self.best = fit
        self.fit, self.tried = None, self.tried + 1
        if self.tried == len(self._starts):
            self.finished.append(self.best)
            self.best, self.tried = None, 0

    def _start(self, start: int) -> ProcessFit:
        row = len(self.finished)
        record, present = self.records[row], self.start.processes[row]
        if start in GUESSES:
            return self._fit(guess(record, present, self._unknown(present), start, self.sign), False)
        if start == PLAINER:
            # A short inverse response can stand in for a delay, and no small step leads to the delay.
            return self._fit([p._replace(lead=0.0, delay=max(p.delay - p.lead, 0.1)) for p in present], True)
        if start in (PRESENT, UNBROKEN):
            return self._fit(present, start == PRESENT)
        options = [[p.changed(*change) for p in present] for change in NEARBY_CHANGES]
        fit = self._fit(present, True)
        fit.start_from_best(
            [coordinates(option, self.start.drift[row], record.response_time) for option in options]
        )
        return fit

    def _fit(self, start: list[Process], with_breaks: bool) -> ProcessFit:
        """Without breaks at first, an upset is read as the plant's own doing if it can be."""
        row = len(self.finished)
        record, present = self.records[row], self.start.processes[row]
        prior = [old if old.gain else new for old, new in zip(present, start, strict=True)]
        if self.purpose in ("initial", "first"):
            prior = [process._replace(lead=0.0) for process in prior]
        centre = coordinates(prior, self.start.drift[row], record.response_time)
        looseness = np.array(
            [self._looseness if process.gain else PLANS["initial"][0] for process in present]
        )
        precision = prior_precision(centre, record.response_time, looseness)
        if self.purpose in ("change", "transient") and self._unknown(present):
            precision[: WIDTH * self.start.commands, : WIDTH * self.start.commands] *= FIRMER
        return ProcessFit(
            record=record,
            x=coordinates(start, self.start.drift[row], record.response_time),
            centre=centre,
            precision=precision,
            free=np.array([moved for moved in self._moved for _ in range(WIDTH)] + [True]),
            loaded=loaded_channel(prior, self.start.commands),
            least_noise=float(self.start.noise[row]),
            noise=0.0 if with_breaks else math.inf,
            wary=with_breaks,
        )
