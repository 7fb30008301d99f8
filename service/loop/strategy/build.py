"""From a loop's settings to its strategy."""

from math import inf

from controllers import PidGains
from estimators import ModelMatrix
from service.config.loop import LoopSettings
from service.loop.scaling import in_shares, tuner_setup
from service.loop.strategy.base import Strategy
from service.loop.strategy.own_pid import OwnPid
from service.loop.strategy.pid import DERIVATIVE_FILTER
from service.loop.strategy.split_range import SplitRange
from service.loop.strategy.tolerance import Tolerance
from service.loop.tuner import SelfTuner, Source


def build_strategy(settings: LoopSettings, model: ModelMatrix | None, source: Source = "file") -> Strategy:
    """`model` is in engineering units."""
    tuning, period = settings.tuning, settings.sample_time
    setup = tuner_setup(settings, None if settings.sides else model, source)
    if settings.sides and settings.split_range:
        strategy: Strategy = SplitRange(
            setup, settings.sides, settings.split_range, model and in_shares(model, settings)
        )
    else:
        strategy = Strategy(SelfTuner(setup))
    if tuning.tolerance:
        low, high = settings.measurement[0].range
        least = max(each.min_change / (each.range[1] - each.range[0]) for each in settings.command)
        strategy = Tolerance(strategy, tuning.tolerance / (high - low), least / len(settings.command))
    if pid := tuning.pid:
        integral, derivative = pid.integral / period or inf, pid.derivative / period
        gains = PidGains(pid.gain * setup.gain_unit, integral, derivative, DERIVATIVE_FILTER, 1.0)
        strategy = OwnPid(strategy, gains)
    return strategy
