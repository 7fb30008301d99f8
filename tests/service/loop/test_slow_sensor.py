import pytest

from tests.support.bench import Bench, oven


def test_a_sensor_that_is_four_times_slower_than_configured_still_closes_the_loop():
    bench = Bench(oven(setpoint=190, trigger="message"))
    for _ in range(100):
        bench.run(1)
        outputs = bench.run(3, read=False)
    assert outputs[-1] == pytest.approx(190, abs=1)
    assert "much less often" in bench.state["reason"]
