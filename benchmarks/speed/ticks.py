"""Clock-triggered loops at 1 Hz, with no missed tick: `python -m benchmarks.speed.ticks`.

Each plant answers a command with its next measurement. The run covers two checkpoints of every loop and a
scrape every 15 s. Missed ticks are counted by the service from its start; the plants time the commands.
"""

import argparse
import threading
import time
from contextlib import suppress

from benchmarks.speed.fleet import CLIENTS, Fleet, Plants, fleet, print_load, verdict

TARGETS = {"aiomqtt": 1000, "mqttium": 5000}
SCRAPE_EVERY, CHECKPOINT_EVERY = 15.0, 30.0


def drive(plants: Plants, seconds: float) -> list[float]:
    """Returns the seconds between each plant's commands."""
    for topic in plants.by_command:
        plants.measure(topic)
    last: dict[str, float] = {}
    waits, end = [], time.monotonic() + seconds
    while time.monotonic() < end:
        topic, now = plants.handle_request(), time.monotonic()
        plants.measure(topic)
        if topic in last:
            waits.append(now - last[topic])
        last[topic] = now
    return waits


def scrape(rig: Fleet, done: threading.Event, durations: list[float]) -> None:
    while not done.wait(SCRAPE_EVERY - sum(durations[-1:])):
        asked = time.monotonic()
        with suppress(TimeoutError):
            rig.get("/metrics")
        durations.append(time.monotonic() - asked)


def run(rig: Fleet, client: str, seconds: float) -> None:
    rig.start_service()
    plants, done, scrapes = Plants(rig, "plant", rig.service), threading.Event(), list[float]()
    threading.Thread(target=scrape, args=(rig, done, scrapes), daemon=True).start()
    used, count = plants.cpu_seconds(), len(rig.names)
    waits = drive(plants, seconds)
    share, took = (plants.cpu_seconds() - used) / seconds, ", ".join(f"{each:.1f}" for each in scrapes)
    done.set()
    # Without a broker the ticks stop, so the counts stand still while they are read.
    rig.broker.kill()
    totals = rig.totals()
    missed, samples = totals["missed_ticks_total"], totals["sample_latency_seconds_count"]
    late = totals["sample_latency_seconds_sum"] / samples
    # A safe command is no sample. A plant's first command ends no wait, and its last may be on its way.
    met = missed == 0 and samples >= len(waits) >= count * (seconds - 3) and count >= TARGETS[client]
    # Ticks that were kept by putting off the checkpoints or the scrapes do not count.
    met = met and totals["checkpoints_total"] >= count * (seconds - 5) / CHECKPOINT_EVERY and len(scrapes) > 1
    print(
        f"{count:,} loops on {client} for {seconds:.0f} s: {missed:.0f} missed ticks, "
        f"target none with {TARGETS[client]:,}: {verdict(met)}\n"
        f"  {samples:,.0f} samples, {1e3 * late:.0f} ms after their "
        f"ticks on average; commands at most {max(waits):.2f} s apart\n"
        f"  {totals['checkpoints_total']:,.0f} checkpoints; scrapes took [{took}] s; "
        f"{share:.0%} of a core; {plants.process.memory_info().rss / 1e6:,.0f} MB"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--client", choices=CLIENTS, help="default: both")
    parser.add_argument("--loops", type=int, help="default: the client's target")
    parser.add_argument("--seconds", type=float, default=60)
    options = parser.parse_args()
    for client in [options.client] if options.client else CLIENTS:
        with fleet(options.loops or TARGETS[client], client, sample_time=1.0, trigger="clock") as rig:
            run(rig, client, options.seconds)
    print_load()
