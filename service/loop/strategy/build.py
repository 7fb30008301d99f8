"""From a loop's settings to its strategy."""

from math import inf

from controllers import PidGains
from estimators import ModelMatrix
from service.config.loop import LoopSettings
from service.loop.scaling import tuner_setup
from service.loop.strategy.base import Strategy
from service.loop.strategy.own_pid import OwnPid
from service.loop.strategy.pid import DERIVATIVE_FILTER
from service.loop.strategy.split_range import SplitRange
from service.loop.strategy.tolerance import Tolerance
from service.loop.tuner import SelfTuner, Source


def build_strategy(settings: LoopSettings, model: ModelMatrix | None, source: Source = "file") -> Strategy:
    """`model` is in engineering units."""
    if settings.sides:
        return SplitRange(settings, model, lambda each, own: build_strategy(each, own, source))
    tuning, period, setup = settings.tuning, settings.sample_time, tuner_setup(settings, model, source)
    strategy = Strategy(SelfTuner(setup))
    if tuning.tolerance:
        (low, high), command = settings.measurement[0].range, settings.command[0]
        min_change = command.min_change / (command.range[1] - command.range[0])
        strategy = Tolerance(strategy, tuning.tolerance / (high - low), min_change)
    if pid := tuning.pid:
        integral, derivative = pid.integral / period or inf, pid.derivative / period
        gains = PidGains(pid.gain * setup.gain_unit, integral, derivative, DERIVATIVE_FILTER, 1.0)
        strategy = OwnPid(strategy, gains)
    return strategy
