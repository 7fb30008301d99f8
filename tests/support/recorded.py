"""A `Bench` whose loop is recorded, on its simulated clock."""

import pytest

from service.runtime.recording_buffer import RecordingBuffer
from service.storage.recording_folder import RecordingFolder
from tests.support.bench import Bench


class TapedBench(Bench):
    def __init__(self, folder, table, *arguments, limit=10**7, **keys):
        self.buffer = RecordingBuffer(
            RecordingFolder(folder, limit), flush_soon=lambda: None, alarm=pytest.fail
        )
        super().__init__(table, *arguments, **keys)

    def step(self, event):
        if not self.buffer.running:
            self.rotate()
        commands = super().step(event)
        self.buffer.record(self.now, event, commands)
        return commands

    def flush(self):
        self.buffer.write(self.buffer.take())

    def rotate(self):
        self.flush()
        self.buffer.begin(self.loop, self.now, 1.8e9 + self.now)

    def work(self, setpoints, samples=60):
        """A segment for each setpoint."""
        for place, setpoint in enumerate(setpoints):
            if place:
                self.rotate()
            self.request("setpoint", setpoint)
            self.run(samples)
        self.flush()
        return self
