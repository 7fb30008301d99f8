"""The models of a split range's sides. Each has its own command first, and the other's last."""

from dataclasses import replace

import numpy as np

from estimators import Model, ModelMatrix
from estimators.models.process import Process
from service.loop.tuner import SelfTuner
from service.loop.tuner.model_estimate import ModelEstimate, process_model
from service.loop.tuner.validation import PRESUMED

# By side, raising and lowering: which way it moves the measurement.
WAYS = (1, -1)
# A fit that makes one side this many times the other has not seen enough of it.
MOST_UNEQUAL = 16.0

Columns = tuple[int, int]


def of_side(model: ModelMatrix, columns: Columns, side: int, name: str) -> ModelMatrix | None:
    """From the loop's model, in which a side that has not been learned is zero."""
    row = model.channels[0]
    own, other = row[columns[side]], row[columns[1 - side]]
    if not own.b.any():
        return None
    if Process.resembling(own).gain * WAYS[side] < 0:
        raise ValueError(f"by the model, {name} does not {'lower' if side else 'raise'} the measurement")
    # It hears of the other's command a sample after it was sent.
    return ModelMatrix(((own, *row[2:], replace(other, delay=max(other.delay - 1, 1))),))


def of_loop(parts: list[ModelMatrix | None], columns: Columns) -> ModelMatrix | None:
    """Each side's own channel, or zero; then the disturbances."""
    if not (known := parts[0] or parts[1]):
        return None
    unknown = replace(known.channels[0][0], b=np.zeros(1))
    own = [_resampled(each.channels[0][0], known.sample_time) if each else unknown for each in parts]
    return ModelMatrix(((*(own[j] for j in columns), *known.channels[0][1:-1]),))


def _resampled(channel: Model, sample_time: float) -> Model:
    """The two sides may run at different decimations."""
    if channel.sample_time == sample_time:
        return channel
    return Process.resembling(channel).changed(1, channel.sample_time / sample_time).model(sample_time)


def start_from_other(tuner: SelfTuner, known: ModelEstimate) -> bool:
    """Give a side what the other's fit says of it. False if that is nothing, and it is presumed alike."""
    other, *disturbances, own = known.processes[0]
    strengths = [each.gain / (1 + each.lag / known.response_time) for each in (own, other)]
    if fitted := 1 / MOST_UNEQUAL < -strengths[0] / strengths[1] < MOST_UNEQUAL:
        _start(tuner, known, [own, *disturbances, other])
    else:
        _start(tuner, known, [other.changed(-1, 1), *disturbances, other])
    return fitted


def start_from_signed(tuner: SelfTuner, known: ModelEstimate, side: int) -> None:
    """Give a side its half of a model of the signed command."""
    signed, *disturbances = known.processes[0]
    own = signed.changed(WAYS[side] / 2, 1)
    _start(tuner, known, [own, *disturbances, own.changed(-1, 1)])


def _start(tuner: SelfTuner, known: ModelEstimate, processes: list[Process]) -> None:
    history = tuner.history
    while history.decimation < known.decimation:
        history.merge_rows()
    row = [each.changed(1, known.decimation / history.decimation) for each in processes]
    estimate = known.with_model(process_model([row], tuner.setup.sample_time * history.decimation), [row])
    tuner.start_on(replace(estimate, decimation=history.decimation, uncertainty=PRESUMED).with_noise_model())
