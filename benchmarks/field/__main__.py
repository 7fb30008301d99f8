"""Scores the service on physical plants, from switch-on, beside a PI and a PID.

python -m benchmarks.field [SCENARIO ...] [--utilities | --held-out] [--seeds 0,1,2] [--cli selftune]
"""

import argparse
import json

from benchmarks.field import held_out, utilities
from benchmarks.field.scoring import SCENARIOS, trial


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="scenarios; all by default")
    parser.add_argument("--utilities", action="store_true", help="the six of water, air and drying, instead")
    parser.add_argument("--held-out", action="store_true", help="the six that nothing was tuned on, instead")
    parser.add_argument("--cli", help="the service's executable, to run through Mosquitto and not in process")
    parser.add_argument("--seeds", type=lambda text: list(map(int, text.split(","))), default=[0])
    parser.add_argument("--set", type=json.loads, default={}, metavar="JSON", help="more keys for every loop")
    parser.add_argument("--plot", metavar="FOLDER", help="a picture of each run")
    parser.add_argument("--events", action="store_true", help="list the loop's events; in process only")
    args = parser.parse_args()
    known = {kind.__name__: kind for kind in (*SCENARIOS, *utilities.SCENARIOS, *held_out.SCENARIOS)}
    group = held_out.SCENARIOS if args.held_out else utilities.SCENARIOS if args.utilities else SCENARIOS
    chosen = [known[name] for name in args.names] or group
    print(json.dumps(trial(chosen, args.seeds, args.cli, args.set, args.plot, args.events)))


if __name__ == "__main__":
    main()
