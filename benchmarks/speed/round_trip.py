"""From a measurement to its command at 100 Hz, while scraped: `python -m benchmarks.speed.round_trip`.

The service and a bare echo are each sent a measurement every 10 ms, half a period apart, while another
process reads /metrics every second. With several loops, the measurements go to each in turn.
"""

import argparse
import time

import numpy as np

from benchmarks.speed import peers
from benchmarks.speed.fleet import CLIENTS, Fleet, Plants, fleet, print_load, verdict

PERIOD = 0.01
SWAP_EVERY = 50
TARGETS = {50: 1.25, 99: 2.0}
# Seconds between scrapes. Not a multiple of the period, so that they meet the samples at every phase.
SCRAPE_EVERY = 0.997
SCRAPER = f"""
import sys, time, urllib.request
while True:
    urllib.request.urlopen(sys.argv[1]).read()
    time.sleep({SCRAPE_EVERY})
"""


def round_trips(responders: list[Plants], samples: int) -> np.ndarray:
    """Microseconds: a row for each sample and a column for each responder."""
    times, due = np.empty((samples, len(responders))), time.perf_counter()
    topics = [list(each.by_command) for each in responders]
    for sample in range(samples):
        # They change places, since one half of the period can keep meeting the host's own timer.
        for column, plants in list(enumerate(responders))[:: -1 if sample // SWAP_EVERY % 2 else 1]:
            plants.measure(topics[column][sample % len(topics[column])])
            due = max(due + PERIOD / len(responders), time.perf_counter())
            time.sleep(max(due - time.perf_counter(), 0))
            start = time.perf_counter()
            plants.handle_request()
            times[sample, column] = 1e6 * (time.perf_counter() - start)
    return times


def measure(rig: Fleet, client: str, seconds: float) -> np.ndarray:
    echo = peers.echo(rig, client)
    rig.start_service()
    responders = [Plants(rig, "plant", rig.service), echo]
    scraper = rig.python("-c", SCRAPER, f"http://127.0.0.1:{rig.http}/metrics")
    round_trips(responders, 2 * max(len(rig.names), 100))
    times = round_trips(responders, round(seconds / PERIOD))
    if scraper.poll() is not None:
        raise RuntimeError(f"the scraper failed:\n{rig.log.read_text()[-2000:]}")
    rig.check_controlling()
    return times


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--client", choices=CLIENTS, help="default: both")
    parser.add_argument("--loops", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=30)
    options = parser.parse_args()
    for client in [options.client] if options.client else CLIENTS:
        with fleet(options.loops, client) as rig:
            times = measure(rig, client, options.seconds)
        for percentile, target in TARGETS.items():
            ours, theirs = np.percentile(times, percentile, axis=0)
            print(
                f"{client}, percentile {percentile}: {ours:>6.0f} us beside the echo's {theirs:>6.0f} us, "
                f"{ours / theirs:.2f} times, target {target:g}: {verdict(ours <= target * theirs)}"
            )
    print_load()
