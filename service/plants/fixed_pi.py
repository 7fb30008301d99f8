"""A PI controller that is tuned once and left alone."""

from service.plants.lags import Dynamics


class FixedPi:
    """Tuned for `dynamics` by the SIMC rule with its usual, tight setting."""

    def __init__(
        self, dynamics: Dynamics, sample_time: float, limits: tuple[float, float], command: float
    ) -> None:
        first, second, *rest = [*sorted(dynamics.lags, reverse=True), 0.0]
        # The half rule: the second lag is shared between the first and the dead time.
        lag = first + second / 2
        dead_time = dynamics.dead_time + second / 2 + sum(rest) + sample_time / 2
        self.gain = lag / (2 * dead_time * dynamics.gain)
        self.reset_time = min(lag, 8 * dead_time)
        self._sample_time, self._limits, self._integral = sample_time, limits, command

    def step(self, measurement: float, setpoint: float) -> float:
        low, high = self._limits
        command = min(max(self._integral + self.gain * (setpoint - measurement), low), high)
        # The integral follows the limited command, so it cannot wind up.
        self._integral += (command - self._integral) * self._sample_time / self.reset_time
        return command
