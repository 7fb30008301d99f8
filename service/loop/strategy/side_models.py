"""The models of a split range's sides. Each has its own command first, and the other's last."""

from dataclasses import replace

import numpy as np

from estimators import Model, ModelMatrix
from estimators.models.process import Process
from service.loop.tuner import SelfTuner
from service.loop.tuner.model_estimate import ModelEstimate, process_model
from service.loop.tuner.validation import PRESUMED, is_presumed

# By side, raising and lowering: which way it moves the measurement.
WAYS = (1, -1)
# A fit that makes one side this many times the other has not seen enough of it.
MOST_UNEQUAL = 16.0
# A presumed side that overshoots is taken to be this many times as strong.
STRONGER = 2.5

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
    if fitted := 1 / MOST_UNEQUAL < _ratio(own, other, known.response_time) < MOST_UNEQUAL:
        _start(tuner, known, [own, *disturbances, other])
    else:
        _start(tuner, known, [other.changed(-1, 1), *disturbances, other])
    return fitted


def start_from_signed(tuner: SelfTuner, known: ModelEstimate, side: int) -> None:
    """Give a side its half of a model of the signed command."""
    signed, *disturbances = known.processes[0]
    own = signed.changed(WAYS[side] / 2, 1)
    _start(tuner, known, [own, *disturbances, own.changed(-1, 1)])


def presume_stronger(tuner: SelfTuner, other: SelfTuner) -> None:
    """Calm a side whose model is only presumed. It takes the other's shape, which is better known."""
    ours, theirs = tuner.supervisor.estimate, other.supervisor.estimate
    if not (ours and theirs and is_presumed(ours)) or tuner.retuning:
        return
    own, *disturbances, _ = ours.processes[0]
    shape = theirs.processes[0][0].changed(1, theirs.decimation / ours.decimation)
    if (ratio := STRONGER * _ratio(own, shape, ours.response_time)) < MOST_UNEQUAL:
        _start(tuner, ours, [shape.changed(-max(ratio, 1.0), 1), *disturbances, shape])


def _ratio(own: Process, other: Process, response_time: int) -> float:
    """How many times as strong, and the other way."""
    return -own.gain / other.gain * (response_time + other.lag) / (response_time + own.lag)


def _start(tuner: SelfTuner, known: ModelEstimate, processes: list[Process]) -> None:
    history = tuner.history
    while history.decimation < known.decimation:
        history.merge_rows()
    row = [each.changed(1, known.decimation / history.decimation) for each in processes]
    estimate = known.with_model(process_model([row], tuner.setup.sample_time * history.decimation), [row])
    tuner.start_on(replace(estimate, decimation=history.decimation, uncertainty=PRESUMED).with_noise_model())
