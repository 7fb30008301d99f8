"""The metrics of each loop, read when scraped."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from operator import attrgetter
from typing import NamedTuple, get_args

from estimators import Model
from service.config.loop import Mode
from service.loop.state import activity
from service.runtime.runner import Runner

PREFIX = "selftune_"
# Counted from 0, since Prometheus sees no increase in a series that appears at 1.
WATCHED_EVENTS = dict.fromkeys(
    (
        "model_adopted",
        "model_refused",
        "rolled_back",
        "fallback",
        "guard_engaged",
        "no_effect",
        "solver_failed",
    ),
    0,
)
WATCHED_CAUSES = dict.fromkeys(("bad_payload", "out_of_range"), 0)

Series = Iterable[tuple[float, *tuple[str | None, ...]]]
"""Values, each followed by its labels."""

_NAME = attrgetter("name")
_MODES = get_args(Mode)


class LoopMetric(NamedTuple):
    name: str
    """A counter ends in `_total`."""
    meaning: str
    labels: tuple[str, ...]
    read: Callable[[Runner], Series]


def _single(name: str, meaning: str, read: Callable[[Runner], float]) -> LoopMetric:
    return LoopMetric(name, meaning, (), lambda runner: [(read(runner),)])


def _by_channel(role: str, name: str, meaning: str, read: Callable[[Runner], Iterable[float]]) -> LoopMetric:
    def series(runner: Runner) -> Series:
        return zip(read(runner), map(_NAME, getattr(runner.loop.settings, role)), strict=True)

    return LoopMetric(name, meaning, ("channel",), series)


_by_output, _by_command = partial(_by_channel, "measurement"), partial(_by_channel, "command")


def _innovations(runner: Runner) -> list[float]:
    pairs = zip(runner.loop.tuner.innovation.tolist(), runner.loop.measurements, strict=True)
    return [share * sensor.span for share, sensor in pairs]


def _by_path(name: str, meaning: str, read: Callable[[Model], float | None]) -> LoopMetric:
    def series(runner: Runner) -> Series:
        for model, output, source in _paths(runner):
            if (value := read(model)) is not None:
                yield value, output, source

    return LoopMetric(name, meaning, ("channel", "input"), series)


def _margin(name: str, meaning: str, field: str) -> LoopMetric:
    return LoopMetric(name, meaning, (), lambda r: [(getattr(m, field),)] if (m := r.health.margins) else [])


def _paths(runner: Runner) -> Iterator[tuple[Model, str, str]]:
    """The model from each input to each measurement, with their names."""
    model, settings = runner.loop.model, runner.loop.settings
    if model is None:
        return
    inputs = [each.name or "" for each in settings.command]
    inputs += [f"disturbance/{each.name}" if each.name else "disturbance" for each in settings.disturbance]
    for row, output in zip(model.channels, settings.measurement, strict=True):
        for channel, source in zip(row, inputs, strict=True):
            yield channel, output.name or "", source


def _coefficients(runner: Runner) -> Series:
    for model, output, source in _paths(runner):
        for polynomial in "abcd":
            for power, value in enumerate(getattr(model, polynomial).tolist()):
                yield value, output, source, polynomial, str(power)


def _counts(counts: dict[str, int]) -> Series:
    return zip(counts.values(), counts, strict=True)


MARGINS = (
    _margin("gain_margin_ratio", "Factor by which the plant's gain may rise.", "gain"),
    _margin("phase_margin_degrees", "Phase margin.", "phase"),
    _margin("delay_margin_seconds", "Dead time that may be added.", "delay"),
    _margin("sensitivity_peak", "Largest gain of the sensitivity function.", "peak"),
)
LOOP_METRICS = (
    _by_output("setpoint", "The setpoint.", lambda r: r.loop.operator.setpoint),
    _by_output("measurement", "The last good reading.", lambda r: [s.value for s in r.loop.measurements]),
    _by_output(
        "measurement_span", "Width of the sensor's range.", lambda r: [s.span for s in r.loop.measurements]
    ),
    _by_command("command", "The last command.", lambda r: [each.command for each in r.loop.actuators]),
    LoopMetric(
        "mode",
        "1 for the present mode.",
        ("mode",),
        lambda r: [(mode == r.loop.operator.mode, mode) for mode in _MODES],
    ),
    LoopMetric("phase", "1, labelled with the phase.", ("phase",), lambda r: [(1, activity(r.loop)[0])]),
    _single("has_model", "1 once there is a model.", lambda r: r.loop.model is not None),
    _single("sensor_lost", "1 while a sensor is lost.", lambda r: r.loop.interlock.lost),
    _single("tripped", "1 while a trip limit holds.", lambda r: r.loop.interlock.tripped),
    _single("faulted", "1 after an internal error.", lambda r: bool(r.loop.interlock.fault)),
    _single(
        "checkpoint_failing",
        "1 while the checkpoint cannot be written.",
        lambda r: "checkpoint_failed" in r.alarms,
    ),
    LoopMetric(
        "alarm",
        "1, labelled with each alarm that stands.",
        ("kind",),
        lambda r: [(1, kind) for kind in r.alarms],
    ),
    _single("samples_total", "Samples taken.", lambda r: r.loop.event_log.samples),
    _single("gaps_total", "Breaks in the run of samples.", lambda r: r.loop.event_log.gaps),
    _single("missed_ticks_total", "Clock ticks missed.", lambda r: r.loop.event_log.missed_ticks),
    _single("dropped_total", "Messages shed under overload.", lambda r: r.loop.event_log.dropped),
    _single("spikes_total", "Readings screened as spikes.", lambda r: r.loop.tuner.spikes),
    LoopMetric(
        "bad_readings_total",
        "Messages that gave no usable value.",
        ("cause",),
        lambda r: _counts(WATCHED_CAUSES | r.loop.event_log.refused),
    ),
    LoopMetric(
        "events_total",
        "Events, by kind.",
        ("kind",),
        lambda r: _counts(WATCHED_EVENTS | r.loop.event_log.totals),
    ),
    _by_output(
        "tracking_error_rms", "Recent setpoint less measurement.", lambda r: r.health.recent.tracking_error
    ),
    _by_command(
        "saturation_ratio", "Recent share of time at a command limit.", lambda r: r.health.recent.saturation
    ),
    _by_output("innovation_rms", "Recent measurement less prediction.", lambda r: r.health.recent.innovation),
    _by_output(
        "innovation_ratio",
        "Recent innovation over what the model expects.",
        lambda r: r.health.recent.innovation_ratio,
    ),
    _by_output("estimator_innovation", "The recursive estimator's last prediction error.", _innovations),
    _by_output(
        "oscillation_index",
        "Decay ratio of the error's autocorrelation; above 0.5 the loop oscillates.",
        lambda r: [each.oscillation for each in r.health.indices],
    ),
    _by_output(
        "oscillation_period_seconds",
        "Period, while the loop oscillates.",
        lambda r: [each.period for each in r.health.indices],
    ),
    _by_output(
        "minimum_variance_index",
        "Least variance of the error that the delay allows, over the actual one.",
        lambda r: [each.minimum_variance for each in r.health.indices],
    ),
    _by_path("model_gain", "Static gain, in engineering units.", lambda model: model.gain),
    _by_path("model_delay_seconds", "The model's delay.", lambda model: model.delay * model.sample_time),
    *MARGINS,
)
COEFFICIENTS = LoopMetric(
    "model_coefficient",
    "A coefficient of the model.",
    ("channel", "input", "polynomial", "power"),
    _coefficients,
)
