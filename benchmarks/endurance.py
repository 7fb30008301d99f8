"""Long runs. Each exits with 1 if it fails. Memory is read from /proc, so they need Linux.

python -m benchmarks.endurance memory    # five million samples, with steps, junk and checkpoints
python -m benchmarks.endurance flat      # ten million identical samples, then a setpoint step
python -m benchmarks.endurance flood [--client mqttium]    # the daemon at ten times its capacity
"""

import argparse
import socket
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from service.loop.inputs import BadPayload, Reading
from service.storage.model_file import save_model
from tests.support.bench import OVEN_MODEL, Bench, oven
from tests.support.broker import Broker
from tests.support.rig import Daemon, Peer
from tests.support.waiting import wait_until

# Megabytes of growth, after the first tenth of a run, that the allocator's own slack explains.
FLAT = 5.0
FLOOD_SECONDS = 60
BURST = 10_000


def megabytes(process: int | str = "self") -> float:
    status = Path(f"/proc/{process}/status").read_text()
    return int(status.partition("VmRSS:")[2].split()[0]) / 1024


def is_flat(sizes: list[float]) -> bool:
    print("resident MB by tenths:", " ".join(f"{size:.1f}" for size in sizes))
    return max(sizes) - sizes[0] < FLAT


def memory(_: str, blocks: int = 5000) -> bool:
    bench, sizes = Bench(oven(), model=None), []
    for block in range(1, blocks + 1):
        bench.run(1000)
        bench.request("setpoint", 160 + 20 * (block % 2))
        bench.feed(BadPayload(0, "junk"))
        if block % max(blocks // 100, 1) == 0:
            bench.checkpoint()
        bench.sent.clear()
        bench.events.clear()
        if block % (blocks // 10) == 0:
            sizes.append(megabytes())
    print(f"{bench.state['samples']} samples; phase {bench.state['phase']}")
    return is_flat(sizes) and bench.state["phase"] != "fault"


def flat(_: str) -> bool:
    bench = Bench(oven(), model=None)
    bench.run(600)
    gain, reading, step = bench.state["model"]["gain"], Reading(0, 170.0), bench.loop.step
    start = time.process_time()
    for _sample in range(10_000_000):
        step(bench.now, reading)
    print(f"{(time.process_time() - start) / 10:.1f} us of CPU a sample")
    bench.request("setpoint", 190)
    outputs = bench.run(300)
    print(f"gain {gain:.3f} before and {bench.state['model']['gain']:.3f} after")
    print(f"a step from 170 to 190 peaks at {outputs.max():.1f} and ends at {outputs[-1]:.1f}")
    return bool(outputs.max() < 195 and np.abs(outputs[-100:] - 190).max() < 1)


def _packet(head: int, *fields: bytes) -> bytes:
    """A raw socket, since no Python client can send fast enough."""
    body = b"".join(fields)
    return bytes([head, len(body)]) + body


def _text(value: bytes) -> bytes:
    return len(value).to_bytes(2, "big") + value


def flood(client: str) -> bool:
    reading = _packet(0x30, _text(b"plant/oven/measurement"), b"170.0")
    with (
        tempfile.TemporaryDirectory() as name,
        Broker(folder := Path(name), "max_queued_messages 0\n") as broker,
    ):
        save_model(folder / "model.json", OVEN_MODEL)
        daemon = Daemon(folder, broker, {"oven": oven(model="model.json")}, mqtt={"client": client})
        with daemon, socket.create_connection(("127.0.0.1", broker.port)) as source:
            source.sendall(_packet(0x10, _text(b"MQTT"), b"\x04\x02\x00\x00", _text(b"flood")))
            start = time.monotonic()
            source.sendall(reading * BURST)
            wait_until(lambda: daemon.state()["samples"] == BURST)
            capacity = BURST / (time.monotonic() - start)
            sizes, sent, start = [], 0, time.monotonic()
            while (elapsed := time.monotonic() - start) < FLOOD_SECONDS:
                due = min(int(10 * capacity * elapsed) - sent, BURST)
                source.sendall(reading * due)
                sent += due
                if elapsed > FLOOD_SECONDS * (len(sizes) + 0.9) / 10:
                    sizes.append(megabytes(daemon.process.pid))
                time.sleep(0.005)
            print(f"capacity {capacity:.0f} a second; offered {sent / elapsed / capacity:.1f} times that")
            wait_until(lambda: daemon.ready() and not daemon.metric("selftune_messages_waiting"))
            for series in ("messages_received_total", "messages_dropped_total", "mqtt_unanswered_total"):
                print(f"{series}: {daemon.metric('selftune_' + series):.0f}")
            peer = Peer(broker.port, ["plant/oven/command"])
            wait_until(
                lambda: peer.publish("plant/oven/measurement", "170") and peer.pending("plant/oven/command")
            )
            print(f"afterwards: phase {daemon.state()['phase']}, command {peer.command():.1f}")
            # A broker that is itself too slow makes the run no test of tenfold overload.
            return is_flat(sizes) and sent / elapsed > 9.5 * capacity


if __name__ == "__main__":
    runs = {run.__name__: run for run in (memory, flat, flood)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", choices=runs)
    parser.add_argument("--client", default="aiomqtt")
    options = parser.parse_args()
    sys.exit(not runs[options.run](options.client))
