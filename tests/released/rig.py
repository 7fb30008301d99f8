"""A loop on a simulated clock, with a plant that is plain data, so that both can be stored and continued."""

import json
import random
from math import exp

from service.loop.inputs import Reading, Request, Start, Tick
from service.loop.state import describe


def measure(plant):
    """The noise depends on the sample's number alone."""
    noise = random.Random(plant["sample"])
    return [level + plant["noise"] * (2 * noise.random() - 1) for level in levels(plant)]


def levels(plant):
    return [ambient + sum(row) for ambient, row in zip(plant["ambient"], plant["states"], strict=True)]


def advance(plant, commands, seconds):
    """One sample. Each path is a gain and a lag, and `pipe` holds the commands within the dead time."""
    plant["sample"] += 1
    plant["pipe"].append(commands)
    arrived = plant["pipe"].pop(0)
    for states, gains, lags in zip(plant["states"], plant["gains"], plant["lags"], strict=True):
        for i, command in enumerate(arrived):
            states[i] += (1 - exp(-seconds / lags[i])) * (gains[i] * command - states[i])


class Rig:
    def __init__(self, loop, plant, now=0.0):
        self.loop, self.plant, self.now = loop, plant, now
        self.kinds, self.sent = [], []
        self.feed(Start())

    def feed(self, event):
        commands = self.loop.step(self.now, event)
        self.kinds += [kind for kind, _ in self.loop.event_log.drain()]
        for index, value in commands:
            self.plant["actuators"][index] = value
            self.sent.append(value)
        return commands

    def request(self, name, value):
        """Whether it was accepted."""
        before = len(self.kinds)
        self.feed(Request(name, value if isinstance(value, str) else json.dumps(value)))
        return "request_accepted" in self.kinds[before:]

    def run(self, samples):
        """Gives the plant's true outputs after each sample."""
        return [self._sample() for _ in range(samples)]

    def _sample(self):
        for index, value in enumerate(measure(self.plant)):
            self.feed(Reading(index, value))
        period = self.loop.settings.sample_time
        end, means = self.now + period, [0.0] * len(self.plant["actuators"])
        while self.now < end:
            until = min(max(self.loop.deadline, self.now), end)
            for index, value in enumerate(self.plant["actuators"]):
                means[index] += value * (until - self.now) / period
            self.now = until
            if self.loop.deadline <= until:
                self.feed(Tick())
        advance(self.plant, means, period)
        return levels(self.plant)

    @property
    def state(self):
        return json.loads(json.dumps(describe(self.loop)))
