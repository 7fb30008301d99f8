"""A `Loop` and a simulated plant on a simulated clock."""

import json

import numpy as np

from estimators import Model, ModelMatrix
from service.config.loop import LoopSettings
from service.loop.checkpoint import restore_checkpoint, save_checkpoint
from service.loop.inputs import Reading, Request, Start, Tick
from service.loop.loop import Loop
from service.loop.state import describe
from service.plants.lags import Dynamics, LagPlant
from service.storage import checkpoint_file

OVEN = Dynamics(gain=3.0, lags=(100.0,), dead_time=10, ambient=20)
_POLE = float(np.exp(-10 / 100))
OVEN_MODEL = ModelMatrix(((Model([1, -_POLE], [3 * (1 - _POLE)], delay=2, variance=0.01, sample_time=10),),))


def oven(name="oven", measurement=None, command=None, **keys):
    """The table of a loop for `OVEN`, which rests at 170 degrees under 50%."""
    return {
        "sample_time": 10,
        "trigger": "message",
        "mode": "auto",
        "setpoint": 170,
        "measurement": {"topic": f"plant/{name}/measurement", "range": [0, 300]} | (measurement or {}),
        "command": {"topic": f"plant/{name}/command", "range": [0, 100], "initial": 50} | (command or {}),
    } | keys


def oven_plant(dynamics=OVEN, noise=0.1):
    return LagPlant(dynamics, 10, 50, noise)


class Bench:
    def __init__(self, table, model=OVEN_MODEL, plant=None, checkpoint=None, now=0.0):
        self.loop = Loop("oven", LoopSettings.model_validate(table), model)
        if checkpoint is not None:
            restore_checkpoint(self.loop, checkpoint)
        self.plant, self.now = plant or oven_plant(), now
        self.sent, self.events = [], []
        self.actuator = 50.0
        self.feed(Start())

    def feed(self, event):
        """Return the values that it made the loop send."""
        commands = self.step(event)
        self.events += self.loop.event_log.drain()
        self.sent += [(self.now, value) for _, value in commands]
        if commands:
            self.actuator = commands[0][1]
        return [value for _, value in commands]

    def step(self, event):
        return self.loop.step(self.now, event)

    def request(self, name, text):
        self.feed(Request(name, str(text)))
        return self.events[-1]

    def wait(self, seconds):
        """Let time pass, with every tick that falls due. Return the values sent."""
        end, values = self.now + seconds, []
        while self.loop.deadline <= end:
            self.now = max(self.now, self.loop.deadline)
            values += self.feed(Tick())
        self.now = end
        return values

    def run(self, samples, read=True):
        """Close the loop; return the plant's outputs."""
        outputs = []
        for _ in range(samples):
            if read:
                self.feed(Reading(0, self.plant.measure()))
            self.wait(self.loop.sample_time)
            self.plant.advance(self.actuator)
            outputs.append(self.plant.output)
        return np.array(outputs)

    def checkpoint(self):
        """As it comes back from a file."""
        return checkpoint_file.decode(checkpoint_file.encode(save_checkpoint(self.loop)))

    def restarted(self, table, model=OVEN_MODEL):
        """The same plant under a new process, whose clock starts elsewhere."""
        bench = Bench(table, model, self.plant, self.checkpoint(), now=-5000.0)
        bench.actuator = self.actuator
        return bench

    @property
    def state(self):
        return json.loads(json.dumps(describe(self.loop), allow_nan=False))

    @property
    def kinds(self):
        return [kind for kind, _ in self.events]
