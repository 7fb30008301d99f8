"""From a loop's settings to a `Loop`, with its model file and its checkpoint."""

from math import isclose
from pathlib import Path

from estimators.models.model_matrix import ModelMatrix
from service.config.loop import LoopSettings
from service.errors import InputError
from service.loop.checkpoint import restore_checkpoint
from service.loop.loop import Loop
from service.loop.scaling import one_side, tuner_setup
from service.loop.tuner import warm_up
from service.monitor.health import warm_up_health
from service.storage import checkpoint_message
from service.storage.checkpoint_file import CheckpointFiles, lacks_learning
from service.storage.model_file import ModelFileError, for_a_loop, load_model, load_warning

# A log's sample time is an estimate from jittery stamps; an error this small changes no design.
SAMPLE_TIME_TOLERANCE = 0.02


def build_loop(name: str, settings: LoopSettings) -> Loop:
    """Raises InputError for what validation of the file alone cannot see."""
    model = fitting_model(settings.model, settings, f"loops.{name}.model") if settings.model else None
    warning = load_warning(settings.model) if settings.model else None
    try:
        loop = Loop(name, settings, model)
    except ValueError as error:
        raise InputError(f"loops.{name}: {error}") from None
    if model is not None and loop.model is None:
        why = " ".join(reason for _, reason in loop.strategy.events)
        raise InputError(
            f"loops.{name}.model: no controller can be designed on it. {why} {warning or ''}".rstrip()
        )
    if warning:
        loop.event_log.add("model_warning", warning)
    return loop


def fitting_model(path: Path, settings: LoopSettings, key: str) -> ModelMatrix:
    """A model file, if it fits the loop. `key` starts each error."""
    try:
        model = load_model(path)
    except ModelFileError as error:
        raise InputError(f"{key}: {error}") from None
    shape = len(settings.measurement), len(settings.command) + len(settings.disturbance)
    if model.shape != shape:
        raise InputError(
            f"{key}: it has {model.shape[0]} outputs and {model.shape[1]} inputs, but the loop has "
            f"{shape[0]} and {shape[1]}, counting commands and then disturbances"
        )
    period = max(round(model.sample_time / settings.sample_time), 1) * settings.sample_time
    if not isclose(model.sample_time, period, rel_tol=SAMPLE_TIME_TOLERANCE):
        raise InputError(
            f"{key}: its sample time, {model.sample_time:g} s, must be the loop's, "
            f"{settings.sample_time:g} s, or a whole multiple of it"
        )
    return for_a_loop(model, period)


def compile_kernels(loops: list[Loop]) -> None:
    """Once for each kind of loop, so that nothing compiles while a plant waits."""
    kinds = {}
    for loop in loops:
        each = one_side(loop.settings, 0) if loop.settings.sides else loop.settings
        shape = len(each.measurement), len(each.command), len(each.disturbance)
        kinds[shape, repr(each.estimator), repr(each.controller)] = each
    for settings in kinds.values():
        warm_up(tuner_setup(settings, None))
    warm_up_health()


def resume(loop: Loop, files: CheckpointFiles) -> Loop:
    """The loop as its newest usable checkpoint left it. No checkpoint can stop it from starting."""
    trouble, pending = [], loop.event_log.events.copy()
    try:
        paths = list(files.generations())
    except OSError as error:
        paths, trouble = [], [f"The checkpoints cannot be read: {error}."]
    for path in paths:
        try:
            checkpoint = checkpoint_message.with_learning(files.read(path), files.learning.contents())
            if not restore_checkpoint(loop, checkpoint):
                for outdated in (path, files.previous, *files.learning.generations()):
                    files.set_aside(outdated, "outdated")
            elif lacks_learning(checkpoint):
                why = f"{files.learning.current.name} is missing or damaged"
                loop.event_log.add("checkpoint_partial", f"The loop resumes on the saved model: {why}.")
            break
        except Exception as error:
            trouble.append(f"The checkpoint {path.name} is not used: {error}.")
            files.set_aside(path, "damaged")
            loop = Loop(loop.name, loop.settings, loop.given_model)
            for event in pending:
                loop.event_log.add(*event)
    for reason in trouble:
        loop.event_log.add("checkpoint_damaged", reason)
    return loop
