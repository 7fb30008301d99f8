import control
import numpy as np
import pytest
from scipy.signal import lfilter

from controllers import DesignError, Limits
from controllers.state_space.closed_loop import ClosedLoop
from controllers.state_space.design import WEIGHTS, Design, WeightSearch
from controllers.state_space.gains import feedback, kalman
from controllers.state_space.margins import design_margins
from controllers.state_space.nmss import Nmss
from estimators import Model, ModelMatrix
from estimators.models.process import Process


def random_matrix(seed, outputs, inputs):
    rng = np.random.default_rng(seed)

    def channel(i, j):
        gain = rng.choice([-1, 1]) * (rng.uniform(1, 2) if i == j else rng.uniform(0.1, 0.3))
        return Process(
            gain, rng.uniform(2, 20), rng.uniform(0.3, 3), rng.uniform(0.5, 2), 0, rng.uniform(0, 5)
        ).model()

    return ModelMatrix(tuple(tuple(channel(i, j) for j in range(inputs)) for i in range(outputs)))


def searched(model, commands, limits=None):
    job = WeightSearch(
        model, commands, 20, limits or Limits(), np.ones(model.shape[0]), 1.0, np.ones(commands)
    )
    while (design := job.advance()) is None:
        pass
    return design


def sensitivity(design):
    """By python-control, from the plant's and the controller's state-space forms."""
    plant, k, observer = design.plant, design.feedback.state, design.observer
    n, m = plant.dynamic, plant.commands
    own = (np.eye(len(plant.f)) - observer @ plant.h) @ (plant.f - plant.g[:, :m] @ k)
    controller = control.ss(own, observer, k @ own, k @ observer, 1)
    system = control.ss(plant.f[:n, :n], plant.g[:n, :m], plant.h[:, :n], 0, 1)
    identity = control.ss([], [], [], np.eye(plant.outputs), 1)
    return control.feedback(identity, system * controller), system * controller


SHAPES = [(1, 1, 1), (1, 1, 2), (2, 2, 2), (2, 3, 4), (4, 4, 4)]


@pytest.mark.parametrize(("outputs", "commands", "inputs"), SHAPES)
def test_the_state_space_form_is_the_model(outputs, commands, inputs):
    model = random_matrix(1, outputs, inputs)
    plant, u = Nmss(model, commands, 20), np.random.default_rng(0).normal(size=(inputs, 80))
    expected = [
        sum(lfilter(c.delayed_b, c.a, each) for c, each in zip(row, u, strict=True)) for row in model.channels
    ]
    found = control.forced_response(control.ss(plant.f, plant.g, plant.h, 0, 1), U=u, squeeze=False).outputs
    assert found == pytest.approx(np.array(expected), abs=1e-10)


@pytest.mark.parametrize(("outputs", "commands", "inputs"), SHAPES)
def test_gains_equal_dlqr(outputs, commands, inputs):
    plant, weight = Nmss(random_matrix(2, outputs, inputs), commands, 20), 0.01
    n, scale = plant.dynamic, plant.strength.max(axis=1, keepdims=True)
    h, previous = plant.h[:, :n] / scale, np.eye(n)[plant.last_input[:commands]]
    size = weight * np.diag(np.maximum((plant.strength / scale).max(axis=0), 0.1) ** 2)
    q, cross = h.T @ h + previous.T @ size @ previous, -previous.T @ size
    expected, _, _ = control.dlqr(plant.f[:n, :n], plant.g[:n, :commands], (q + q.T) / 2, 2 * size, cross)
    assert feedback(plant, weight).state[:, :n] == pytest.approx(expected, rel=1e-6, abs=1e-7)


def test_the_observer_equals_dlqe():
    plant = Nmss(random_matrix(3, 2, 2), 2, 20)
    loads = np.eye(len(plant.f))[:, plant.dynamic :]
    predicting, _, _ = control.dlqe(plant.f, loads, plant.h, 0.3 * np.eye(2), np.eye(2))
    assert plant.f @ kalman(plant, 0.3) == pytest.approx(predicting, abs=1e-8)


@pytest.mark.parametrize("peak", [1.3, 1.6])
@pytest.mark.parametrize(("seed", "size"), [(4, 1), (5, 1), (6, 2), (7, 3)])
def test_a_searched_design_is_stable_and_within_its_limits(seed, size, peak):
    design = searched(random_matrix(seed, size, size), size, Limits(peak, 8.0))
    scale = design.plant.strength.max(axis=1)
    response = sensitivity(design)[0](np.exp(1j * np.geomspace(1e-3, np.pi, 600)), squeeze=False)
    found = np.linalg.norm((response * scale[None, :, None] / scale[:, None, None]).T, 2, axis=(1, 2)).max()
    behaviour = ClosedLoop(design.plant, 512, np.ones(size)).measure(design.observer, design.feedback.state)
    assert design_margins(design).stable
    assert found == pytest.approx(design_margins(design).peak, rel=0.01)
    assert found < peak * 1.01
    assert behaviour.noise_gain < 8.01
    # One of the limits binds, or the design would be slower than it need be.
    assert found > 0.97 * peak or behaviour.noise_gain > 7.5


def test_margins_equal_python_controls():
    design = searched(random_matrix(8, 1, 1), 1)
    frequencies = np.geomspace(1e-3, 3.1, 3000)
    gain, phase, *_ = control.stability_margins(control.frd(sensitivity(design)[1], frequencies, smooth=True))
    assert (design_margins(design).gain, design_margins(design).phase) == pytest.approx(
        (gain, phase), rel=1e-3
    )


def test_outputs_that_move_together_are_refused():
    lag = Model([1, -0.9], [0.1])
    with pytest.raises(DesignError, match="cannot be set independently"):
        Nmss(ModelMatrix(((lag, lag.rescaled(2, 1)), (lag.rescaled(3, 1), lag.rescaled(6.1, 1)))), 2, 20)
    with pytest.raises(DesignError, match="cannot set 2 outputs"):
        Nmss(ModelMatrix(((lag,), (lag,))), 1, 20)


def test_the_setpoint_lag_is_the_standing_error_on_a_ramp():
    model = ModelMatrix(((Process(1.2, 12, 1.5, 1, 0, 2.5).model(),),))
    design = Design(model, 1, 20, 0.01, 0.1, 0.03)
    plant, feedforward = design.plant, design.feedforward
    x = np.zeros(len(plant.f))
    for k in range(300):
        x = plant.f @ x + plant.g @ (feedforward.setpoint[:, 0] * k - feedforward.state @ x)
    assert design.setpoint_lag == pytest.approx(300 - plant.h @ x, rel=1e-6)


@pytest.mark.parametrize("limits", [Limits(), Limits(peak=1.05, noise_gain=0.02)])
@pytest.mark.parametrize("seed", range(4))
def test_leaving_out_the_gentlest_weights_costs_no_design_its_error(seed, limits):
    jobs = [
        WeightSearch(random_matrix(seed, 1, 1), 1, 20, limits, np.ones(1), 1.0, np.ones(1), **options)
        for options in ({}, {"gentlest": WEIGHTS[0]})
    ]
    for job in jobs:
        while job.advance() is None:
            pass
    assert jobs[0].load[0] <= 1.03 * jobs[1].load[0]
