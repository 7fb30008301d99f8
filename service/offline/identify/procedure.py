"""The whole identification of a log."""

import itertools
from collections.abc import Callable, Iterable

from service.errors import InputError
from service.offline.identify import diagnostics, methods
from service.offline.identify.decimation import decimated, suitable_factor
from service.offline.identify.fitting import FitOptions, OutputFitter
from service.offline.identify.preparation import FEWEST_SAMPLES, as_logged, from_rest, moves, rows_to_fit
from service.offline.identify.result import Identification, LeftOut
from service.offline.identify.screening import screened
from service.offline.logs import Log
from service.offline.words import count, quoted

Progress = Callable[[int, int], None]
"""Called with the output being fitted and the structures tried for it so far."""


def check_options(options: FitOptions, inputs: int) -> None:
    if options.estimator not in methods.names():
        raise InputError(
            f"--estimator {quoted(options.estimator)} is unknown; choose from {', '.join(methods.names())}"
        )
    if len(options.structure.delays) not in (0, 1, inputs):
        raise InputError(f"give --delay once, or once for each of the {inputs} inputs")
    if len(options.before) not in (0, inputs):
        raise InputError(f"give --before once for each input, in their order: {count(inputs, 'time')} in all")


def identify(
    log: Log, options: FitOptions | None = None, progress: Progress = lambda *_: None
) -> Identification:
    """Warnings are added to the remarks of `log`. The result holds the log as it was fitted."""
    options = options or FitOptions()
    check_options(options, len(log.inputs))
    log, left_out = _prepared(log, options)
    active = [position for position, column in enumerate(log.u.T) if moves(column)]
    if not _supports_a_model(log) or not active:
        return Identification(log, options.estimator, len(log.y), (), left_out)

    rows, obstacle = rows_to_fit(log, active, options.validate)
    if obstacle:
        log.remarks.warn(
            f"No rows are held out for validation: {obstacle}. The fit is on the rows that were fitted."
        )
    _check_size(options, rows, len(active))

    def ticker(output: int) -> Callable[[], None]:
        tried = itertools.count(1)
        return lambda: progress(output, next(tried))

    outputs = tuple(
        OutputFitter(log, output, active, rows, options).fit(ticker(output))
        for output in range(len(log.outputs))
    )
    found = Identification(log, options.estimator, rows, outputs, left_out)
    _report(log, diagnostics.about_model(found))
    if any(channel.model.delay == 0 for output in outputs for channel in output.channels):
        log.remarks.note(
            "A delay of 0 means that the output answers in the same row: the logger probably wrote each "
            "input at the end of its sample. A loop takes it as 1."
        )
    return found


def _prepared(log: Log, options: FitOptions) -> tuple[Log, tuple[LeftOut, ...]]:
    """Without its bad stretches, at a pace that suits the plant, and from rest if that was stated."""
    _check_length(log)
    if options.before:
        log = from_rest(log, options.before)
        levels = ", ".join(f"{value:g}" for value in options.before)
        log.remarks.note(f"Before the log the plant was at rest under {levels}.")
    log, bad = screened(log) if options.screen else (log, [])
    left_out = tuple(LeftOut.of(each, log.timeline) for each in bad)
    # A delay or a sample time that the user chose holds at this pace only.
    factor = options.decimate or (1 if log.resampled or options.structure.delays else suitable_factor(log))
    log = decimated(as_logged(log), factor, asked=bool(options.decimate))
    _check_length(log)
    return from_rest(log, options.before) if options.before else log, left_out


def _report(log: Log, found: Iterable[str]) -> None:
    for diagnostic in found:
        (log.remarks.warn_against if isinstance(diagnostic, diagnostics.Objection) else log.remarks.warn)(
            str(diagnostic)
        )


def _check_length(log: Log) -> None:
    if (usable := log.samples - log.rejected) < FEWEST_SAMPLES:
        raise InputError(
            f"the log has {count(usable, 'complete sample')}, and a model needs {FEWEST_SAMPLES}"
        )


def _supports_a_model(log: Log) -> bool:
    _report(log, diagnostics.about_inputs(log))
    still = [label for label, column in zip(log.outputs, log.y.T, strict=True) if not moves(column)]
    for label in still:
        log.remarks.warn(
            f"{quoted(label.name)} is constant, so there is nothing to model. Is the sensor stuck?"
        )
    return not still


def _check_size(options: FitOptions, rows: int, inputs: int) -> None:
    fixed = options.structure
    unknowns = inputs * ((fixed.na or 0) + (fixed.nb or 1)) + (fixed.nc or 0) + (fixed.nd or 0) + 1
    if rows < (needed := 3 * unknowns + max(fixed.delays, default=0)):
        raise InputError(f"these orders and delays need {needed:,} rows to fit, and the log gives {rows:,}")
