"""What recording costs a sample, in time and on disk, and how fast it replays."""

import json
import tempfile
import time
from pathlib import Path

from service.config.loop import LoopSettings
from service.loop.inputs import Input, Reading, Request, Start
from service.loop.loop import Loop
from service.offline.replay.exact import Replay
from service.plants.catalogue import EXAMPLES
from service.runtime.build import compile_kernels
from service.runtime.recording_buffer import RecordingBuffer
from service.storage.recording_folder import RecordingFolder, open_recording

SAMPLES, STEP_EVERY, WRITE_EVERY = 100_000, 500, 200
TABLE = {
    "sample_time": 10,
    "trigger": "message",
    "mode": "auto",
    "setpoint": 160,
    "measurement": {"topic": "temperature", "range": [0, 300]},
    "command": {"topic": "heater", "range": [0, 100], "initial": EXAMPLES["oven"].initial},
}


def measure(folder: Path) -> dict[str, float]:
    loop, plant = Loop("oven", LoopSettings.model_validate(TABLE)), EXAMPLES["oven"].plant()
    compile_kernels([loop])
    buffer = RecordingBuffer(RecordingFolder(folder, 50_000_000), flush_soon=lambda: None, alarm=print)
    seconds = dict.fromkeys(("loop", "append", "write", "replay"), 0.0)

    def feed(now: float, event: Input) -> None:
        began = time.perf_counter()
        commands = loop.step(now, event)
        stepped = time.perf_counter()
        buffer.record(now, event, commands)
        seconds["append"] += time.perf_counter() - stepped
        seconds["loop"] += stepped - began
        loop.event_log.drain()
        for _, command in commands:
            plant.advance(command)

    buffer.begin(loop, 0.0, time.time())
    feed(0.0, Start())
    for sample in range(1, SAMPLES + 1):
        if sample % STEP_EVERY == 0:
            feed(10.0 * sample, Request("setpoint", str(160 + 20 * (sample // STEP_EVERY % 2))))
        feed(10.0 * sample, Reading(0, plant.measure()))
        if sample % WRITE_EVERY == 0:
            began = time.perf_counter()
            buffer.write(buffer.take())
            seconds["write"] += time.perf_counter() - began

    began = time.perf_counter()
    replay = Replay(open_recording(folder, print), [], tracing=False)
    replay.run()
    seconds["replay"] = time.perf_counter() - began
    return {f"{name}, us a sample": round(1e6 * spent / SAMPLES, 1) for name, spent in seconds.items()} | {
        "bytes a sample": round(sum(path.stat().st_size for path in folder.iterdir()) / SAMPLES),
        "commands reproduced": replay.matched,
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(measure(Path(scratch)), indent=2))
