"""The plant for a simulation: a model file, or a built-in one, and where it is in balance."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.signal import cont2discrete

from estimators import Model, ModelMatrix
from estimators.jit import Matrix, Vector
from service.config.loop import LoopSettings
from service.errors import InputError
from service.offline.identify.features import gain_or_slope, settling_samples
from service.offline.words import plain, quoted
from service.plants.catalogue import EXAMPLES
from service.plants.linear import LinearPlant, settles
from service.runtime.build import fitting_model

# Kinds that fit any loop: lags and dead time in samples. An infinite lag is an integrator.
KINDS = {"lag": ((20.0, 4.0), 2), "dead-time": ((5.0,), 15), "integrator": ((np.inf, 4.0), 2)}
# Samples in which the integrator crosses its range, for a command of a whole range.
_FILLING = 100
# Of a fitted plant's main gain: what reaches the other outputs, and what a disturbance has.
_COUPLING = 0.3
# A share of the measurement's range, as from a 10-bit converter.
_NOISE = 0.001
# A share of a range. This near its end, a signal has no room to move both ways.
_EDGE = 0.1
# Samples of dead time beyond which a loop's sample time is plainly not meant for the plant.
_LONGEST_DELAY = 10_000


@dataclass(frozen=True, eq=False)
class Plant:
    """The inputs are the commands, then the disturbances."""

    source: str
    model: ModelMatrix
    balance: tuple[list[float], list[float]]
    start: list[float]
    noise: list[float]

    def build(self, sample_time: float, spare_delay: int = 0) -> LinearPlant:
        return LinearPlant(self.model, sample_time, self.balance, self.start, spare_delay)

    @property
    def settling_time(self) -> float:
        """Seconds, of the slowest channel. One that never settles gets time for its lags and to move."""
        channels = [each for row in self.model.channels for each in row]
        slowest = max(max(settling_samples(each), 0 if settles(each) else _FILLING) for each in channels)
        return slowest * self.model.sample_time

    @property
    def reach(self) -> Matrix:
        """The gains; for an integrator, how far it moves in the settling time."""
        rows, seconds = self.model.channels, self.settling_time
        return np.array(
            [[gain_or_slope(m) * (seconds if m.gain is None else 1) for m in row] for row in rows]
        )


def out_of_reach(plant: Plant, settings: LoopSettings) -> Iterator[str]:
    """The setpoints that no commands within their ranges would hold."""
    ends = np.array([each.range for each in settings.command])
    moves = ends - np.array(plant.balance[0])[: len(ends), None]
    for row, level, setpoint in zip(
        plant.model.channels, plant.balance[1], settings.setpoint or (), strict=True
    ):
        if all(map(settles, row)):
            effects = np.array([each.gain for each in row[: len(ends)]])[:, None] * moves
            low, high = level + np.sort(effects, axis=1).sum(axis=0)
            if not low <= setpoint <= high:
                yield f"The setpoint {setpoint:g} is out of this plant's reach, {low:.4g} to {high:.4g}."


def choose_plant(choice: str | None, settings: LoopSettings, rest: list[float] | None) -> Plant:
    """`settings` have a setpoint and initial commands. `rest` are the measurements under those."""
    ranges = np.array(
        [each.range for each in settings.command] + [each.range for each in settings.disturbance]
    )
    start = [each.initial or 0.0 for each in settings.command] + ranges[len(settings.command) :].mean(
        1
    ).tolist()
    noise = [_NOISE * (each.range[1] - each.range[0]) for each in settings.measurement]
    if choice in EXAMPLES:
        if len(start) > 1 or len(noise) > 1:
            raise InputError(
                f"--plant {choice} has one input and one output; {', '.join(KINDS)} fit any loop"
            )
        example = EXAMPLES[choice]
        real = example.before
        model = ModelMatrix(((_sampled(real.gain, real.lags, real.dead_time, settings.sample_time),),))
        rest, noise = rest or [real.ambient + real.gain * start[0]], [example.noise]
        source = f"the built-in {choice}"
    elif choice in KINDS or (choice is None and settings.model is None):
        model = _fitted(choice or "lag", settings, ranges)
        source = (
            f"the built-in {choice or 'lag'}, fitted to the loop's ranges and sample time; not your plant"
        )
    else:
        path = Path(choice or settings.model or "")
        if not path.exists():
            names = ", ".join([*KINDS, *EXAMPLES])
            raise InputError(f"--plant: {quoted(str(path))} is neither a model file nor one of {names}")
        model = fitting_model(path, settings, "--plant")
        memory = max(each.delay + len(each.a) + len(each.b) for row in model.channels for each in row)
        if memory * model.sample_time / settings.sample_time > _LONGEST_DELAY:
            raise InputError(
                f"{path}: its delay and order span over {_LONGEST_DELAY:,} of the loop's samples"
            )
        noise = [row[0].variance ** 0.5 or usual for row, usual in zip(model.channels, noise, strict=True)]
        source = f"the model in {plain(path.name)}" + ("" if choice else ", which the loop starts from too")
    balance = (start, rest) if rest else _balance(model, settings, np.array(start), ranges)
    return Plant(source, model, balance, start, noise)


def _sampled(gain: float, lags: tuple[float, ...], dead_time: float, sample_time: float) -> Model:
    delay = 1 + round(dead_time / sample_time)
    if delay > _LONGEST_DELAY:
        raise InputError(f"--plant: its dead time of {dead_time:g} s is too long for this sample time")
    denominator: Vector = np.ones(1)
    for lag in lags:
        denominator = np.convolve(denominator, [_FILLING, 0.0] if lag == np.inf else [lag / sample_time, 1.0])
    b, a, _ = cont2discrete((np.ones(1), denominator), 1.0)
    return Model(a, gain * b[0, 1:], delay=delay, sample_time=sample_time)


def _fitted(kind: str, settings: LoopSettings, ranges: Matrix) -> ModelMatrix:
    """A command's whole range moves its measurement over its whole range."""
    period, (lags, dead_time) = settings.sample_time, KINDS[kind]
    sign = -1.0 if settings.tuning.direction == "negative" else 1.0

    def channel(gain: float, main: bool) -> Model:
        share, slower = (1.0, 1.0) if main else (_COUPLING, 1.5)
        return _sampled(
            share * gain, tuple(lag * slower * period for lag in lags), dead_time * period, period
        )

    commands, signs = len(settings.command), [sign] * len(ranges)
    if settings.sides:
        signs[settings.sides[1]] = -1.0
    return ModelMatrix(
        tuple(
            tuple(
                channel(
                    signs[j] * np.ptp(each.range) / np.ptp(ends),
                    i == j < commands or j in (settings.sides or ()),
                )
                for j, ends in enumerate(ranges)
            )
            for i, each in enumerate(settings.measurement)
        )
    )


def _balance(
    model: ModelMatrix, settings: LoopSettings, start: Vector, ranges: Matrix
) -> tuple[list[float], list[float]]:
    """A model says how a plant moves, not where it rests. The initial commands are taken to hold the
    setpoints. One at the end of its range cannot, so the plant then starts away from them, as from cold.
    A split range can, as it acts both ways."""
    setpoints = np.array(settings.setpoint)
    if settings.sides:
        return start.tolist(), setpoints.tolist()
    middle, span = ranges.mean(axis=1), np.ptp(ranges, axis=1)
    move = np.where(np.abs(start - middle) > (0.5 - _EDGE) * span, middle - start, 0.0)
    gains = np.array([[each.gain if settles(each) else 0.0 for each in row] for row in model.channels])
    low, high = np.array([each.setpoint_range for each in settings.measurement]).T
    fall = gains @ move
    room = (1 - _EDGE) * np.where(fall > 0, setpoints - low, high - setpoints)
    share = min([1.0, *(space / abs(drop) for space, drop in zip(room, fall, strict=True) if drop)])
    return (start + share * move).tolist(), setpoints.tolist()
