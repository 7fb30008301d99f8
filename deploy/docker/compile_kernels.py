"""Fills numba's cache with the kernels of every estimator and controller, for one channel and for several."""

from collections.abc import Iterator
from typing import Any, get_args

from service.config.controllers import ControllerSettings
from service.config.loop import MULTIVARIABLE_CONTROLLERS, LoopSettings
from service.loop.estimator_table import BUILDERS
from service.loop.scaling import tuner_setup
from service.loop.tuner import warm_up
from service.monitor.health import warm_up_health

CONTROLLERS = [table.model_fields["kind"].default for table in get_args(get_args(ControllerSettings)[0])]


def loop(channels: int, disturbances: int, **methods: Any) -> LoopSettings:
    def signals(role: str, count: int) -> list[dict[str, Any]]:
        return [{"name": f"{role}{i}", "topic": f"{role}/{i}", "range": [0, 1]} for i in range(count)]

    counts = {"measurement": channels, "command": channels, "disturbance": disturbances}
    tables = {role: signals(role, count) for role, count in counts.items()}
    return LoopSettings.model_validate({"sample_time": 1, **tables, **methods})


def every_kind_of_loop() -> Iterator[LoopSettings]:
    for channels, disturbances in ((1, 0), (1, 1), (2, 0)):
        yield loop(channels, disturbances)
        for kind in CONTROLLERS if channels == 1 else MULTIVARIABLE_CONTROLLERS:
            yield loop(channels, disturbances, controller={"kind": kind})
        for kind in BUILDERS:
            try:
                yield loop(channels, disturbances, estimator={"kind": kind})
            except ValueError:
                # Every estimator takes one channel, but only some take more.
                if (channels, disturbances) == (1, 0):
                    raise


if __name__ == "__main__":
    for settings in every_kind_of_loop():
        warm_up(tuner_setup(settings, None))
    warm_up_health()
