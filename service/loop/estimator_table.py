"""From a loop's `estimator` table to the estimator."""

from collections.abc import Callable
from typing import Any, NamedTuple

import estimators
from estimators import Estimator, forgetting
from service.config import estimators as config

# Delays tried when nothing is known. Gaps are safe, since a longer B spans them.
USUAL_DELAYS = (1, 2, 3, 4, 5, 7, 9, 12)
# Multiples of the loop's own estimate that are tried beside it and its two neighbours.
DELAY_MULTIPLES = (0.5, 0.75, 1.25, 1.5)
# Samples below and above the loop's estimate over which Peterka's filter looks for each channel's delay,
# and the delay that it always reaches. Channels of one plant differ, and each sample costs a parameter.
SPREAD_BELOW, SPREAD_ABOVE, SPREAD_REACH = 7, 2, 8
# Samples that a time constant is raised to. The loop may learn at a slower rate than it was configured for.
LEAST_MEMORY = 2.0


class _Loop(NamedTuple):
    outputs: int
    inputs: int
    sample_time: float
    delay: int | None

    def candidate_delays(self) -> list[int]:
        if self.delay is None:
            return list(USUAL_DELAYS)
        near = {self.delay - 1, self.delay + 1, *(round(self.delay * each) for each in DELAY_MULTIPLES)}
        # The estimate comes first, so that it wins until the data say otherwise.
        return [self.delay, *sorted(near - {0, self.delay})]


_CONSTANT: dict[str, type[forgetting.Bounded | forgetting.Exponential | forgetting.Directional]] = {
    "bounded": forgetting.Bounded,
    "exponential": forgetting.Exponential,
    "directional": forgetting.Directional,
}
_VARIABLE: dict[str, Callable[..., forgetting.Forgetting]] = {
    "window": forgetting.Window,
    "start_up": forgetting.StartUp,
    "adaptive": forgetting.Adaptive,
    "constant_trace": forgetting.ConstantTrace,
}


def _forgetting(settings: config.ForgettingSettings | None, loop: _Loop) -> forgetting.Forgetting | None:
    if settings is None:
        return None
    if not isinstance(settings, config.ConstantForgetting):
        return _VARIABLE[settings.kind](**settings.model_dump(exclude={"kind"}))
    kind = _CONSTANT[settings.kind]
    if settings.time_constant is not None:
        shortest = LEAST_MEMORY * loop.sample_time
        return kind.from_time_constant(max(settings.time_constant, shortest), loop.sample_time)
    return kind() if settings.factor is None else kind(settings.factor)


def _audix(settings: config.AudixSettings, loop: _Loop) -> Estimator:
    return (estimators.Audix if settings.kind == "audix" else estimators.Audi)(
        settings.order,
        settings.delay or loop.candidate_delays(),
        forgetting=_forgetting(settings.forgetting, loop),
        sample_time=loop.sample_time,
    )


def _bank(
    settings: config.PeterkaSettings | config.PeterkaBankSettings,
    loop: _Loop,
    delays: list[Any],
    polynomials: list[list[float]] | None,
    spread: int,
) -> Estimator:
    return estimators.PeterkaBank(
        settings.order,
        delays,
        polynomials and [estimators.moving_average_covariances(c) for c in polynomials],
        outputs=loop.outputs,
        inputs=loop.inputs,
        # One more coefficient than the order covers a delay that is not a whole number of samples.
        nb=settings.nb or settings.order + 1,
        spread=spread,
        coupled=settings.coupled,
        transform=settings.transform,
        estimate_scale=True,
        forgetting=_forgetting(settings.forgetting, loop),
        sample_time=loop.sample_time,
    )


def _peterka(settings: config.PeterkaSettings, loop: _Loop) -> Estimator:
    polynomials = None if settings.c is None else [settings.c]
    if settings.delay is not None:
        return _bank(settings, loop, [settings.delay], polynomials, spread=0)
    estimate = loop.delay or 1
    least, most = max(estimate - SPREAD_BELOW, 1), max(estimate + SPREAD_ABOVE, SPREAD_REACH)
    return _bank(settings, loop, [least], polynomials, spread=most - least)


def _peterka_bank(settings: config.PeterkaBankSettings, loop: _Loop) -> Estimator:
    return _bank(settings, loop, settings.delays or loop.candidate_delays(), settings.c, spread=0)


def _equation(settings: config.EquationSettings, loop: _Loop) -> dict[str, Any]:
    return {
        "na": settings.na,
        "nb": settings.nb,
        "delay": settings.delay or loop.delay or 1,
        "inputs": loop.inputs,
        "sample_time": loop.sample_time,
    }


def _rls(settings: config.RlsSettings, loop: _Loop) -> Estimator:
    return estimators.Rls(**_equation(settings, loop), forgetting=_forgetting(settings.forgetting, loop))


def _lms(settings: config.LmsSettings, loop: _Loop) -> Estimator:
    return estimators.Lms(**_equation(settings, loop), step=settings.step, normalised=settings.kind == "nlms")


def _riv(settings: config.RivSettings, loop: _Loop) -> Estimator:
    memory = _forgetting(settings.forgetting, loop)
    return estimators.RecursiveRiv(
        **_equation(settings, loop), nc=settings.nc, nd=settings.nd, forgetting=memory
    )


def _dynamic(settings: config.DynamicSettings, loop: _Loop) -> Estimator:
    method = estimators.Darx if settings.kind == "darx" else estimators.Dtf
    return method(**_equation(settings, loop), nvr=settings.nvr, walk=settings.walk)


def _ekf(settings: config.EkfSettings, loop: _Loop) -> Estimator:
    return estimators.Ekf(**_equation(settings, loop), process_noise=settings.process_noise, nvr=settings.nvr)


BUILDERS: dict[str, Callable[[Any, _Loop], Estimator]] = {
    "audix": _audix,
    "audi": _audix,
    "peterka": _peterka,
    "peterka_bank": _peterka_bank,
    "rls": _rls,
    "lms": _lms,
    "nlms": _lms,
    "riv": _riv,
    "darx": _dynamic,
    "dtf": _dynamic,
    "ekf": _ekf,
}


def _decimated(delays: Any, decimation: int) -> Any:
    if isinstance(delays, list):
        return [_decimated(each, decimation) for each in delays]
    return 1 + (delays - 1) // decimation  # the first sample is the hold's, whatever its length


def build_estimator(
    settings: config.EstimatorSettings,
    outputs: int,
    inputs: int,
    sample_time: float,
    delay: int | None = None,
    decimation: int = 1,
) -> Estimator:
    """`delay` is the loop's own estimate, used where the settings give none. Raises ValueError for settings
    that do not suit the loop. If one sample of `sample_time` stands for `decimation` of the loop's, the
    delays in the settings are shortened to match.
    """
    settings.check_channels(outputs, inputs)
    given = settings.model_dump(include={"delay", "delays"}, exclude_none=True)
    settings = settings.model_copy(
        update={key: _decimated(value, decimation) for key, value in given.items()}
    )
    return BUILDERS[settings.kind](settings, _Loop(outputs, inputs, sample_time, delay))
