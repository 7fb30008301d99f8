"""Between a loop's engineering units and the tuner's, where every range is 0 to 1."""

from math import inf

import numpy as np

from estimators.jit import Matrix, Vector
from estimators.models.model_matrix import ModelMatrix
from service.config.loop import LoopSettings
from service.config.signals import SensorSettings
from service.loop.tuner import Setup, Source


def _spans(settings: LoopSettings) -> tuple[Vector, Vector]:
    """Of the outputs, and of the inputs: commands, then disturbances."""
    inputs = [each.range for each in settings.command] + [each.range for each in settings.disturbance]
    outputs = [each.range for each in settings.measurement]
    return np.array([high - low for low, high in outputs]), np.array([high - low for low, high in inputs])


def gain_units(settings: LoopSettings) -> Matrix:
    """What turns each scaled gain into engineering units."""
    units: Matrix = np.divide.outer(*_spans(settings))
    return units


def in_units(model: ModelMatrix, settings: LoopSettings) -> ModelMatrix:
    return model.rescaled(*_spans(settings))


def in_shares(model: ModelMatrix, settings: LoopSettings) -> ModelMatrix:
    outputs, inputs = _spans(settings)
    return model.rescaled(1 / outputs, 1 / inputs)


def as_controlled(settings: LoopSettings) -> LoopSettings:
    """With the direction where another key implies it, and a split range as the output guard sees it: one
    signed command, in the raising side's units."""
    sign, commands = settings.tuning.direction, settings.command
    if settings.sides:
        raising, lowering = safe_commands(settings)[list(settings.sides)].tolist()
        span = float(np.ptp(commands[settings.sides[0]].range))
        rate = min((c.rate * span / float(np.ptp(c.range)) for c in commands if c.rate), default=None)
        signed = {"range": (-span, span), "safe": span * (raising - lowering), "rate": rate}
        sign, commands = "positive", (commands[0].model_copy(update=signed),)
    tuning = settings.tuning.model_copy(update={"sign": sign})
    return settings.model_copy(update={"tuning": tuning, "command": commands, "split_range": None})


def one_side(settings: LoopSettings, command: int) -> LoopSettings:
    """A side of a split range as a loop of its own, with the other's command as a last disturbance."""
    own, other, tuning = settings.command[command], settings.command[1 - command], settings.tuning
    lowers = settings.sides == (1 - command, command)
    pid = tuning.pid
    if pid and lowers:
        pid = pid.model_copy(update={"gain": -pid.gain * float(np.ptp(own.range) / np.ptp(other.range))})
    return settings.model_copy(
        update={
            "tuning": tuning.model_copy(update={"sign": "negative" if lowers else "positive", "pid": pid}),
            "command": (own,),
            "disturbance": (*settings.disturbance, SensorSettings.model_construct(range=other.range)),
            "split_range": None,
        }
    )


def _scaled_bounds(settings: LoopSettings, key: str) -> Matrix:
    ends = [np.subtract(getattr(each, key).ends, each.range[0]) for each in settings.measurement]
    scaled: Matrix = np.array(ends) / _spans(settings)[0][:, None]
    return scaled


def soft_limits(settings: LoopSettings) -> Matrix:
    return _scaled_bounds(settings, "soft")


def safe_commands(settings: LoopSettings) -> Vector:
    """Where the safe command is to hold, the starting one stands in."""
    values = [
        next(value for value in (each.safe_value, each.initial, each.range[0]) if value is not None)
        for each in settings.command
    ]
    low, high = np.transpose([each.range for each in settings.command])
    scaled: Vector = (values - low) / (high - low)
    return scaled


def tuner_setup(settings: LoopSettings, model: ModelMatrix | None, source: Source = "file") -> Setup:
    """`model` is in engineering units."""
    settings = as_controlled(settings)
    outputs, inputs = _spans(settings)
    moves = np.array([(each.rate or inf) * settings.sample_time for each in settings.command])
    soft, trips = soft_limits(settings), _scaled_bounds(settings, "trip")
    return Setup(
        outputs=len(settings.measurement),
        commands=len(settings.command),
        disturbances=len(settings.disturbance),
        sample_time=settings.sample_time,
        tuning=settings.tuning,
        estimator=settings.estimator,
        controller=settings.controller,
        rates=moves / inputs[: len(moves)],
        soft_limits=soft,
        model=None if model is None else in_shares(model, settings),
        gain_unit=float(outputs[0] / inputs[0]),
        test_limits=np.column_stack((np.maximum(soft, trips)[:, 0], np.minimum(soft, trips)[:, 1])),
        safe_commands=safe_commands(settings),
        model_source=source,
        relay_periods=tuple(
            c.relay.period / settings.sample_time if c.relay else 0.0 for c in settings.command
        ),
    )
