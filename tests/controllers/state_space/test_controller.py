import numpy as np
import pytest

from benchmarks.known_plants import Lags, braking, column, matrix_of
from controllers import MultivariableController
from controllers.state_space import predictive
from estimators import Model

RANGES = [(-10, 10)] * 2


def run(controller, plant, setpoint, samples=200, load=0.0, disturbance=()):
    y, u, ys, us = np.zeros(len(setpoint)), np.zeros(len(plant.gains[0]) - len(disturbance)), [], []
    for k in range(samples):
        measured = np.array(disturbance) * (k >= 5)
        u = controller.step(y, setpoint, u, measured)
        y = plant.advance([*(u + load), *measured])
        ys.append(y)
        us.append(u)
    return np.array(ys), np.array(us)


def on_column(commands, setpoint, **options):
    return run(MultivariableController(matrix_of(column()), RANGES, commands, **options), column(), setpoint)


def test_it_holds_setpoints_against_a_load_and_a_wrong_gain():
    plant = column()
    controller = MultivariableController(matrix_of(plant), RANGES, [(-1, 1)] * 2)
    plant.gains = plant.gains * 1.2
    y, _ = run(controller, plant, [1, -1], 500, load=0.05)
    assert y[-1] == pytest.approx([1, -1], abs=1e-4)


def test_an_integrator_is_held_without_offset():
    controller, y, u = (
        MultivariableController(Model([1, -1], [0.05], delay=3), (0, 1), (0, 1)),
        0.5,
        [0.5] * 3,
    )
    for _ in range(400):
        u.append(controller.step(y, 0.7, u[-1]).item())
        y += 0.05 * (u[-3] - 0.4)
    assert y == pytest.approx(0.7, abs=1e-6)


def test_spare_commands_share_the_work():
    plant = Lags([[1, 1]], [[10, 10]], [[1, 1]])
    y, u = run(MultivariableController(matrix_of(plant), (-1, 1), [(-1, 1)] * 2), plant, [0.4])
    assert (y[-1], u[-1]) == (pytest.approx([0.4]), pytest.approx([0.2, 0.2]))


def test_a_measured_disturbance_is_cancelled():
    def plant():
        return Lags([[1, 1]], [[10, 10]], [[2, 4]])

    def error(model, disturbance):
        controller = MultivariableController(matrix_of(model), (-1, 1), (-1, 1))
        return np.abs(run(controller, plant(), [0], disturbance=disturbance)[0]).sum()

    assert error(plant(), [0.2]) < 0.1 * error(Lags([[1, 1e-9]], [[10, 10]], [[2, 4]]), [0.2])


class TestPredictive:
    def test_it_equals_lq_when_no_limit_is_active(self):
        wide = [(-1, 1)] * 2
        clipped, planned = (on_column(wide, [0.05, -0.02], predictive=each)[1] for each in (False, True))
        assert 0.01 < np.abs(clipped).max() < 0.9
        assert planned == pytest.approx(clipped, abs=1e-12)

    @pytest.mark.parametrize(("half_range", "rate"), [(0.45, None), (1, [0.05, 0.05])])
    def test_it_beats_clipped_lq_when_limits_bind(self, half_range, rate):
        commands, setpoint, errors = [(-half_range, half_range)] * 2, [2, 0], []
        for each in (False, True):
            y, u = on_column(commands, setpoint, rate=rate, predictive=each)
            errors.append(((y - setpoint) ** 2).sum())
        assert errors[1] < 0.95 * errors[0], errors
        assert np.abs(u).max() <= half_range + 1e-12
        assert np.abs(np.diff(u, axis=0)).max() <= (rate or [2])[0] + 1e-12

    def test_it_brakes_an_integrator_that_clipped_lq_overshoots(self):
        overshoot = braking()
        assert overshoot["clipped LQ"] > 0.2
        assert 0 < overshoot["predictive"] < 0.05

    def test_it_keeps_an_output_within_its_soft_limit(self):
        commands, soft = [(-1, 1)] * 2, [(-np.inf, np.inf), (-0.05, 0.05)]
        free, _ = on_column(commands, [3, 0], predictive=True)
        held, _ = on_column(commands, [3, 0], predictive=True, soft_limits=soft)
        assert np.abs(free[:, 1]).max() > 0.1
        assert np.abs(held[:, 1]).max() < 0.06
        assert held[-1] == pytest.approx([3, 0], abs=1e-3)

    def test_a_failed_solve_falls_back_to_clipped_lq(self, monkeypatch):
        monkeypatch.setattr(predictive, "ITERATIONS", 0)
        commands, rate = [(-1, 1)] * 2, [0.01, 0.01]
        clipped, failed = (
            on_column(commands, [1, -1], rate=rate, predictive=each)[1] for each in (False, True)
        )
        assert failed[:20] == pytest.approx(clipped[:20], abs=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"output_ranges": (0, 1)}, "do not fit a model of 2 output"),
        ({"command_ranges": [(1, 0), (0, 1)]}, "command_ranges must be"),
        ({"rate": [0.1]}, "rate must be 2 finite"),
        ({"soft_limits": RANGES}, "predictive=True"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        MultivariableController(
            matrix_of(column()), **{"output_ranges": RANGES, "command_ranges": RANGES} | arguments
        )
