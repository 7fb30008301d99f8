"""Rewrites the fixture of the present checkpoint format. Never run it on a format that was released.

python -m tests.service.storage.write_checkpoint_fixture
"""

from pathlib import Path

from service.loop.checkpoint import save_checkpoint
from service.storage.checkpoint_file import VERSION, encode
from tests.support.bench import Bench, oven

FIXTURES = Path(__file__).parent / "checkpoints"
TABLE = oven(mode="observe")

if __name__ == "__main__":
    bench = Bench(TABLE, model=None)
    bench.request("mode", "auto")
    bench.run(300)
    bench.request("setpoint", 200)
    bench.run(200)
    (FIXTURES / f"version-{VERSION}.checkpoint").write_bytes(encode(save_checkpoint(bench.loop)))
