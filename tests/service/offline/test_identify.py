import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.signal import cont2discrete, lfilter

from estimators.batch.log_search import FixedOrders
from estimators.batch.prediction_error import BoxJenkins, Branch, Problem
from service.errors import InputError
from service.offline.identify import methods
from service.offline.identify.decimation import suitable_factor
from service.offline.identify.features import gain_or_slope, oscillation, response_time, time_constants
from service.offline.identify.fitting import SEARCH_ROWS, FitOptions
from service.offline.identify.procedure import identify
from service.offline.logs import Label, Log, Remarks, read_log

FIRST_ORDER = FixedOrders(na=1, nb=1, nc=0, nd=0, delays=(3,))


def steps(rows, seed=0, hold=6):
    return np.repeat(np.random.default_rng(seed).choice([-1.0, 1.0], rows), hold)[:rows]


def noise(rows, size, seed=1):
    return np.random.default_rng(seed).normal(0, size, rows)


def respond(u, a=(1, -0.9), b=(0.2,), delay=3):
    return lfilter([0] * delay + list(b), a, u)


def log_of(u, y):
    u, y = np.reshape(u, (len(y), -1)) + 50, np.reshape(y, (len(y), -1)) + 20
    inputs = [Label(f"u{n}") for n in range(u.shape[1])]
    return Log(u, y, inputs, [Label("y")], 2.0, True, Remarks())


def run(u, y, **options):
    return identify(log_of(u, y), FitOptions(**options))


def only_model(found):
    return found.model.channels[0][0]


def warnings(found):
    return " ".join(found.log.remarks.warnings)


def test_the_jacobian_matches_finite_differences():
    used = np.ones(80, dtype=bool)
    used[30:36] = False
    problem = Problem(np.array([steps(80), steps(80, seed=2)]), noise(80, 1), used)
    branches = (
        Branch(np.array([1, -1.2, 0.4]), np.array([0.5, 0.2]), 2, lead_in=0.3),
        Branch(np.array([1, -0.5]), np.array([0.1]), 0, lead_in=-0.2, integrating=True),
    )
    candidate = BoxJenkins(branches, 0.4, np.array([1, 0.5]), np.array([1, -0.7, 0.1]))
    expected = approx_fprime(
        candidate.parameters, lambda values: problem.errors(candidate.with_parameters(values))
    )
    np.testing.assert_allclose(problem.jacobian(candidate), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("a", "b", "delay"),
    [
        ([1, -0.9], [0.2], 3),
        ([1, -0.3], [-0.7], 40),
        ([1, -1.6, 0.63], [-0.1, 0.16], 2),
        ([1, -1.85, 0.96], [0.11], 4),
        ([1, -1.7, 0.7], [0.02], 2),
    ],
    ids=["lag", "long delay", "inverse response", "resonance", "integrator"],
)
def test_the_search_finds_the_plant_from_a_moving_start(a, b, delay):
    u = steps(800)
    found = run(u[100:], (respond(u, a, b, delay) + noise(800, 0.03))[100:])
    model = only_model(found)
    assert model.delay == delay
    np.testing.assert_allclose(model.a, a, atol=0.03)
    np.testing.assert_allclose(model.b, b, rtol=0.1)
    assert (model.gain is None) == (abs(sum(a)) < 1e-9)
    assert warnings(found) == ""


def test_plain_words_match_the_continuous_plant():
    u = steps(400)
    model = only_model(run(u, respond(u, [1, -np.exp(-2 / 30)], [3 * (1 - np.exp(-2 / 30))])))
    assert gain_or_slope(model) == pytest.approx(3)
    assert time_constants(model) == pytest.approx([30])
    assert response_time(model) == pytest.approx(30 + 2 * 2, abs=0.05)
    assert oscillation(model) is None


def test_intervals_cover_the_true_gain():
    covered = 0
    for seed in range(60):
        u = steps(300, seed)
        y = respond(u) + lfilter([1], [1, -0.7], noise(300, 0.1, seed + 100))
        channel = run(u, y, structure=FixedOrders(1, 1, 0, 1, (3,)), validate=0).outputs[0].channels[0]
        covered += abs(channel.model.gain - 2) < channel.margin(gain_or_slope)
    assert 51 <= covered < 60


def regulated(load=0.0):
    """Setpoint steps under a PI, then 400 rows at one setpoint. `load` acts on the last 200."""
    setpoint, sensor = np.r_[steps(600, hold=60), np.zeros(400)], noise(1000, 0.1)
    u, y, level, integral = np.zeros(1000), np.zeros(1000), 0.0, 0.0
    for row in range(1000):
        level = 0.9 * level + 0.2 * (u[row - 3] + load * (row >= 800))
        y[row] = level + sensor[row]
        integral += 0.08 * (setpoint[row] - y[row])
        u[row] = integral + 0.8 * (setpoint[row] - y[row])
    return run(u, y, structure=FIRST_ORDER)


def test_rows_of_regulation_noise_do_not_condemn_a_correct_model():
    found = regulated()
    assert only_model(found).gain == pytest.approx(2, rel=0.05)
    assert found.validated
    assert found.outputs[0].fit is None
    assert "too little movement" in warnings(found)
    assert "Poor fit" not in warnings(found)


def test_a_load_that_the_controller_hides_is_still_a_poor_fit():
    found = regulated(load=0.5)
    assert found.outputs[0].fit < 0
    assert "Poor fit" in warnings(found)
    assert "too little movement" not in warnings(found)


def test_held_out_rows_do_not_touch_the_model():
    u = steps(500)
    y = respond(u) + noise(500, 0.05)
    same, spoilt = run(u, y), run(u, np.where(np.arange(500) < 350, y, -y))
    np.testing.assert_allclose(only_model(spoilt).b, only_model(same).b, rtol=1e-4)
    miss = (y + 20 - same.outputs[0].simulated)[350:]
    assert same.outputs[0].fit == pytest.approx(100 * (1 - np.sqrt(np.mean(miss**2)) / y[350:].std()))
    assert "Poor fit" in warnings(spoilt)


def test_gaps_and_spikes_do_not_bias_the_model():
    u = steps(900)
    y = respond(u) + noise(900, 0.01)
    u[200:260] = y[200:260] = y[400::17] = np.nan
    y[333] = 500
    found = run(u, y)
    assert only_model(found).gain == pytest.approx(2, rel=0.005)
    assert found.outputs[0].fit > 97
    assert "at sample 334" in warnings(found)


def test_each_input_gets_its_own_dynamics():
    u = np.column_stack([steps(700), np.full(700, 4.0), steps(700, seed=5)])
    found = run(u, respond(u[:, 0]) + respond(u[:, 2], [1, -0.6], [-0.4], 9) + noise(700, 0.05))
    (row,) = found.model.channels
    assert [row[0].delay, row[2].delay] == [3, 9]
    assert [channel.gain for channel in row] == pytest.approx([2, 0, -1], abs=0.04)
    assert 'No excitation: "u1"' in warnings(found)


def test_a_long_log_is_searched_where_the_input_moves():
    rows = 3 * SEARCH_ROWS
    u = steps(rows) * (np.arange(rows) > 1.2 * SEARCH_ROWS)
    model = only_model(run(u, respond(u) + noise(rows, 0.1), structure=FixedOrders(na=1, nc=0, nd=0)))
    assert (model.delay, model.gain) == (3, pytest.approx(2, rel=0.01))


def test_a_fast_log_is_decimated_unless_that_would_lose_a_quick_path():
    u = steps(6000, seed=2, hold=750)
    slow = respond(u, [1, -0.998], [0.004], 400) + noise(6000, 0.05)
    model = only_model(run(u, slow))
    assert model.sample_time > 2
    assert (model.gain, response_time(model)) == pytest.approx((2, 2 * 900), rel=0.03)
    quick = slow + respond(u, [1, -0.7], [0.3], 400)
    assert suitable_factor(log_of(u, quick)) == 1


def test_a_test_from_cold_survives_a_sensor_that_starts_at_85():
    y = respond(np.ones(200), [1, -0.98], [0.6]) + noise(200, 0.05)
    y[:2] = 85 - 20
    found = run(np.ones(200), y, before=(50,), structure=FixedOrders(nc=0, nd=0))
    # The delay lies in the rows that were lost, so only the response as a whole is known.
    model = only_model(found)
    assert (model.gain, response_time(model)) == pytest.approx((30, 2 * (2 - 1 / np.log(0.98))), rel=0.01)
    assert [each.numbers for each in found.left_out] == [(1, 2)]


def test_an_integrator_from_rest():
    y = respond(np.ones(200), [1, -1], [0.2], 9) + noise(200, 0.05)
    model = only_model(run(np.ones(200), y, before=(50,), structure=FixedOrders(nc=0, nd=0)))
    assert (model.gain, gain_or_slope(model)) == (None, pytest.approx(0.1, rel=0.01))


def test_a_delay_at_the_limit_of_the_search_is_an_objection():
    u = 1.0 * (np.arange(200) > 20)
    found = run(u, respond(u, delay=60) + noise(200, 0.01), structure=FixedOrders(1, 1, 0, 0))
    assert "search's limit of 50 samples" in found.log.remarks.objections[0]


def test_a_flexible_arm_gets_the_orders_that_it_needs():
    u = np.sin(0.45 * np.pi * (np.arange(768) % 256) ** 2 / 256)
    modes = (cont2discrete(([1, 0, 0], [1, 0.02 * rate, rate**2]), 1) for rate in (0.25, 0.85))
    y = sum(lfilter(b[0], a, u) for b, a, _ in modes)
    found = run(u, y + 0.03 * y**2 / y.std() + lfilter([1], [1, -1.2, 0.8], noise(768, 0.02 * y.std())))
    assert found.outputs[0].fit > 88
    assert sorted(np.angle(only_model(found).poles))[-2:] == pytest.approx([0.25, 0.85], rel=0.01)


def test_closed_loop_is_noticed_and_still_gives_the_plant():
    setpoint, load = steps(900, hold=100), lfilter([1], [1, -0.8], noise(900, 0.03))
    x, u = np.zeros(900), np.zeros(900)
    for t in range(3, 900):
        x[t] = 0.9 * x[t - 1] + 0.2 * u[t - 3]
        u[t] = 0.6 * (setpoint[t] - x[t] - load[t])
    found = run(u, x + load)
    assert "closed loop" in warnings(found)
    assert (only_model(found).delay, only_model(found).gain) == (3, pytest.approx(2, rel=0.05))


@pytest.mark.parametrize(
    ("u", "y", "warning", "has_model"),
    [
        (np.zeros(200), noise(200, 1), "No excitation", False),
        (steps(200), np.zeros(200), "nothing to model", False),
        (steps(200), noise(200, 1), "Poor fit", True),
        (np.sin(np.arange(200) / 9), respond(np.sin(np.arange(200) / 9)), "one sine", True),
        (np.arange(200) > 9, respond(np.arange(200) > 9), "single step", True),
        (np.column_stack([steps(200), -steps(200)]), respond(steps(200)), "move together", True),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_data_that_cannot_support_a_model_is_called_out(u, y, warning, has_model):
    found = run(u, y, structure=FIRST_ORDER)
    assert warning in warnings(found)
    assert (found.model is not None) == has_model


def test_too_few_rows_are_refused():
    with pytest.raises(InputError, match="10 complete samples"):
        run(steps(10), noise(10, 1))
    with pytest.raises(InputError, match="orders and delays need"):
        run(steps(50), noise(50, 1), structure=FixedOrders(delays=(60,)))


def test_tracking_follows_a_changing_gain():
    u = steps(1500)
    found = run(
        u, respond(u * np.linspace(1, 2, 1500)) + noise(1500, 0.05), structure=FIRST_ORDER, track=True
    )
    for stretch in found.outputs[0].drift:
        assert stretch.channels[0].model.gain == pytest.approx(
            2 + (stretch.start + stretch.end) / 1500, rel=0.06
        )
    assert "drifts" in warnings(found)
    assert warnings(run(u, respond(u) + noise(1500, 0.05), structure=FIRST_ORDER, track=True)) == ""


@pytest.mark.parametrize("name", methods.names())
def test_every_estimator_finds_a_simple_plant(name):
    u = steps(2000, hold=3)
    found = run(
        u, respond(u, [1, -0.6], [0.8]) + noise(2000, 0.01), estimator=name, structure=FixedOrders(1, 1)
    )
    assert (only_model(found).delay, only_model(found).gain) == (3, pytest.approx(2, rel=0.05))
    assert found.outputs[0].fit > 90


def test_audix_finds_the_order_and_delay_of_its_example():
    u = steps(2000, hold=1)
    y = respond(u, [1, -1.5, 0.7], [1, 0.5], 1) + lfilter([1, -1.4, -0.48], [1, -1.5, 0.7], noise(2000, 0.14))
    model = only_model(run(u, y, estimator="audix"))
    assert model.delay == 1
    np.testing.assert_allclose([*model.a, *model.b], [1, -1.5, 0.7, 1, 0.5], atol=0.02)


@pytest.fixture
def real(shared_data):
    def run_on(name, inputs, outputs, **options):
        return identify(read_log([shared_data(name)], inputs, outputs), FitOptions(**options))

    return run_on


@pytest.mark.parametrize(("name", "columns", "fit"), [("dryer.dat", "12", 85), ("exchanger.dat", "23", 55)])
def test_real_plants_fit_on_the_last_30_percent(real, name, columns, fit):
    found = real(name, [columns[0]], [columns[1]])
    assert found.fitted_rows == 0.7 * found.log.samples
    assert found.outputs[0].fit >= fit
    assert warnings(found) == ""


def test_the_step_test_gives_its_published_gain_and_time(real):
    model = only_model(real("step-test-data.csv", ["Q1"], ["T1"]))
    assert (model.gain, response_time(model)) == pytest.approx((0.697, 163), rel=0.05)


def test_the_gas_furnace(real):
    assert only_model(real("gas_furnace.csv", ["1"], ["2"])).delay == 3
    for name in ("pem", "riv"):
        options = {"estimator": name, "structure": FixedOrders(1, 3, 0, 2, (3,)), "validate": 0}
        model = only_model(real("gas_furnace.csv", ["1"], ["2"], **options))
        published = [1, -0.56, -0.53, -0.37, -0.51, 1, -1.53, 0.63]
        np.testing.assert_allclose([*model.a, *model.b, *model.d], published, atol=0.05)


def test_rls_gives_the_least_squares_model_of_the_dryer(shared_data):
    u, y = np.loadtxt(shared_data("dryer.dat"))[:300].T
    model = only_model(run(u, y, estimator="rls", structure=FixedOrders(2, 2, delays=(3,)), validate=0))
    np.testing.assert_allclose([*model.a, *model.b], [1, -1.27374, 0.39355, 0.06662, 0.04448], atol=1e-4)


def test_rls_keeps_its_constant_for_a_step():
    u = 1.0 * (np.arange(60) > 3)
    model = only_model(run(u, respond(u), estimator="rls", structure=FIRST_ORDER))
    assert model.gain == pytest.approx(2, rel=1e-3)


def test_two_heaters_and_two_sensors(real):
    found = real("tclab-2x2.txt", ["2", "3"], ["4", "5"], validate=0)
    assert found.model.shape == (2, 2)
    assert min(output.fit for output in found.outputs) >= 90


def test_a_real_flow_loop_is_seen_to_be_closed(real):
    assert "closed loop" in warnings(real("dcs-flow-loop.txt", ["MV"], ["PV"]))
