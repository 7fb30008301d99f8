from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pydantic import TypeAdapter

from estimators import Model, ModelMatrix
from service.config.estimators import EstimatorSettings
from service.loop.estimator_table import BUILDERS, build_estimator
from tests.support.series import record

settings = TypeAdapter(EstimatorSettings).validate_python
KINDS = [
    kind
    for table in get_args(get_args(EstimatorSettings)[0])
    for kind in get_args(table.model_fields["kind"].annotation)
]
FORGETTING = [
    {"kind": "bounded"},
    {"kind": "exponential", "time_constant": 400},
    {"kind": "directional", "factor": 0.98},
    {"kind": "window", "length": 200},
    {"kind": "start_up", "final": 0.99},
    {"kind": "adaptive", "memory": 50},
    {"kind": "constant_trace"},
]


def scaled(samples, gain=0.2, **plant):
    y, u = record(samples, a=[1, -0.6], b=[gain], d=[1], deviation=0.005, delay=3, **plant)
    return 0.5 + 0.2 * y, 0.4 + 0.2 * u


def test_every_kind_has_a_builder():
    assert sorted(KINDS) == sorted(BUILDERS)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_learns_a_scaled_plant_with_no_other_setting(kind):
    estimator = build_estimator(settings({"kind": kind}), 1, 1, 2.0, delay=3)
    estimator.run(*scaled(3000))
    assert estimator.model().sample_time == 2
    assert_allclose(
        estimator.model().step_response(30), Model([1, -0.6], [0.2], delay=3).step_response(30), atol=0.03
    )


@pytest.mark.parametrize("forgetting", FORGETTING, ids=lambda table: table["kind"])
@pytest.mark.parametrize("kind", ["rls", "peterka", "riv"])
def test_every_forgetting_follows_a_change(kind, forgetting):
    estimator = build_estimator(settings({"kind": kind, "delay": 3, "forgetting": forgetting}), 1, 1, 2.0)
    estimator.run(*scaled(2000))
    estimator.run(*scaled(3000, gain=0.4, seed=1))
    assert estimator.model().gain == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("kind", ["peterka", "peterka_bank"])
def test_the_dryers_gain_is_found_with_no_settings(shared_data, kind):
    u, y = np.loadtxt(shared_data("dryer.dat")).T
    estimator = build_estimator(settings({"kind": kind}), 1, 1, 0.08)
    estimator.run(y / 10, u / 10)
    assert estimator.model().gain == pytest.approx(0.94, rel=0.05)


def test_the_wood_berry_column_is_found_with_no_settings():
    gains = np.array([[12.8, -18.9], [6.6, -19.4]]) / 20
    poles = np.exp(-1 / np.array([[16.7, 21], [10.9, 14.4]]))
    rows = zip(gains, poles, [[2, 4], [8, 4]], strict=True)
    plant = ModelMatrix(
        [
            [Model([1, -p], [k * (1 - p)], d=[1], delay=n) for k, p, n in zip(*row, strict=True)]
            for row in rows
        ]
    )
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-0.05, 0.05], (100, 2)), 12, axis=0)
    estimator = build_estimator(settings({"kind": "peterka"}), 2, 2, 1.0)
    estimator.run(plant.simulate(u, 1e-3 * rng.normal(size=u.shape)) + 0.5, u + 0.4)
    assert_allclose(estimator.model().step_response(100), plant.step_response(100), atol=0.02)


@pytest.mark.parametrize(
    ("table", "shape", "message"),
    [
        ({"kind": "audix"}, (1, 2), "use peterka"),
        ({"kind": "rls"}, (2, 2), "use peterka"),
        ({"kind": "rls", "delay": [1, 2]}, (1, 1), "one number, or list 1"),
        ({"kind": "peterka", "delay": [[1, 2]]}, (2, 2), "2 such lists"),
        ({"kind": "peterka", "c": [0.9]}, (1, 1), "leading 1"),
        ({"kind": "audix", "forgetting": {"kind": "directional"}}, (1, 1), "cannot compare orders"),
        (
            {"kind": "rls", "forgetting": {"kind": "bounded", "factor": 1, "time_constant": 9}},
            (1, 1),
            "not both",
        ),
        ({"kind": "nlms", "step": 2}, (1, 1), "below 2"),
    ],
)
def test_settings_that_do_not_suit_the_loop_say_why(table, shape, message):
    with pytest.raises(ValueError, match=message):
        build_estimator(settings(table), *shape, 1.0)


def test_given_delays_are_shortened_for_a_slower_rate_of_learning():
    estimator = build_estimator(settings({"kind": "peterka", "delay": [1, 13]}), 1, 2, 4.0, decimation=4)
    assert [channel.delay for channel in estimator.model().channels[0]] == [1, 4]
