import os
import subprocess
import sys
from pathlib import Path

INNER = "from estimators.jit import kernel\nOFFSET = {}\n@kernel\ndef inner(x):\n    return {} * x\n"
OUTER = """
from estimators.jit import kernel
import inner as module
from inner import OFFSET, inner
@kernel
def outer(x):
    return inner(x) + OFFSET
@kernel
def dotted(x):
    return module.inner(x)
print(outer(1), dotted(1), sum(outer.stats.cache_hits.values()))
"""


def test_a_cached_kernel_follows_changes_in_other_files(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2]), "PYTHONDONTWRITEBYTECODE": "1"}
    (tmp_path / "outer.py").write_text(OUTER)

    def run(offset, factor):
        (tmp_path / "inner.py").write_text(INNER.format(offset, factor))
        command = [sys.executable, tmp_path / "outer.py"]
        return subprocess.run(
            command, env=environment, capture_output=True, text=True, check=True
        ).stdout.split()

    assert [run(0, 2), run(0, 2), run(0, 30)] == [["2", "2", "0"], ["2", "2", "1"], ["30", "30", "0"]]
