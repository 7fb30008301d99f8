import sys

import pytest

from benchmarks import endurance


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_memory_run_goes_through_every_sample(capsys):
    endurance.memory("", blocks=10)
    assert "10000 samples" in capsys.readouterr().out
