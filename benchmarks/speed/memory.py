"""The service's resident memory: `python -m benchmarks.speed.memory`.

It is read after every loop has worked, been scraped and been checkpointed.
"""

import os
import time

from benchmarks.speed.fleet import Plants, fleet, verdict
from benchmarks.speed.throughput import saturate

FEW, MANY = 1, 1001
# Bytes.
BASE, A_LOOP = 300e6, 200e3


def resident(count: int) -> int:
    with fleet(count, "aiomqtt") as rig:
        rig.start_service()
        plants = Plants(rig, "plant", rig.service)
        while saturate(plants, 1.0) and rig.totals()["checkpoints_total"] < count:
            time.sleep(4)
        rig.check_controlling()
        return plants.process.memory_info().rss


if __name__ == "__main__":
    os.environ["SELFTUNE_STATE__INTERVAL"] = "5s"
    base = resident(FEW)
    print(f"One loop: {base / 1e6:.0f} MB, target {BASE / 1e6:.0f}: {verdict(base <= BASE)}")
    each = (resident(MANY) - base) / (MANY - FEW)
    print(f"Each further loop: {each / 1e3:.0f} kB, target {A_LOOP / 1e3:.0f}: {verdict(each <= A_LOOP)}")
